package inspect

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/nodereport"
)

func TestTopTellsWhatItLacks(t *testing.T) {
	owner := func(name string, epoch uint64, period time.Duration, keys ...nodereport.Contended) Node {
		return Node{Report: nodereport.Report{Name: name, Role: bus.Owner.String(), Epoch: epoch, ContendedFor: period, Contended: keys}}
	}
	slow, brief := nodereport.Contended{Name: "slow", Waits: 1, Waited: time.Second}, nodereport.Contended{Name: "brief", Waits: 9, Waited: time.Millisecond}
	s := Status{Unowned: []string{"D"}, Nodes: []Node{
		owner("A", 1, time.Minute, nodereport.Contended{Name: "of-a-former-owner", Wounds: 1}), owner("A", 2, time.Second, brief),
		owner("B", 1, time.Minute, slow), owner("C", 1, 0),
	}}
	want := &Top{
		Keys: []HotKey{{"B.slow", slow}, {"A.brief", brief}}, Unanswered: []string{"D"}, Untold: []string{"C"},
		Branches: []Coverage{{Branch: "A", Period: time.Second}, {Branch: "B", Period: time.Minute}},
	}
	if diff := cmp.Diff(want, s.Top(nil, 0)); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}
