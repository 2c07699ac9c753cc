package cluster

import (
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// rig is a Cluster that started at wall time 100, with what it has told its coordinator.
type rig struct {
	*Cluster
	t    *testing.T
	now  node.Now
	seq  uint64
	told []string
}

func newRig(t *testing.T, expected ...string) *rig {
	r := &rig{t: t, now: node.Now{Wall: 100}}
	r.Cluster = New(Config{
		Name: "c", Expected: expected,
		Changed: func(l *Link) { r.told = append(r.told, strings.TrimSpace(l.Branch+" changed "+l.Down())) },
		Dropped: func(l *Link) { r.told = append(r.told, l.Branch+" dropped") },
	}, node.Env{Port: node.NewPort(1<<20, func(*node.Packet) {}), Start: r.now, Logger: slog.New(slog.DiscardHandler)})
	return r
}

func durable(epoch, link, log uint64) bus.Node {
	return bus.Node{FencingToken: bus.FencingToken{Branch: "A", Epoch: epoch, Link: link, Log: log}, Role: bus.Owner, Durable: true, Instance: epoch}
}

func (r *rig) status(n bus.Node) *Link {
	r.seq++
	return r.OnStatus(r.now, n.Branch, &bus.Message{Kind: bus.KindStatus, Seq: r.seq, Nodes: []bus.Node{n}})
}

func (r *rig) ticks(n int) {
	for range n {
		r.now.Mono += node.Tick
		r.Tick(r.now)
	}
}

func (r *rig) hasTold(want ...string) {
	r.t.Helper()
	if !slices.Equal(r.told, want) {
		r.t.Errorf("the coordinator was told %q, want %q", r.told, want)
	}
	r.told = nil
}

func TestLinkFollowsTheOwner(t *testing.T) {
	r := newRig(t)
	l := r.status(durable(2, 1, 7))
	r.hasTold("A changed")
	known := r.ViewNumber()
	r.status(durable(2, 1, 7))
	if r.status(durable(1, 9, 7)) != nil || r.status(durable(3, 1, 8)) != nil {
		t.Error("a former owner, or one with another log, has displaced a live one")
	}
	r.ticks(node.Patience)
	r.hasTold()
	r.ticks(2)
	r.hasTold("A changed it does not answer")
	r.status(durable(2, 1, 7))
	r.hasTold("A changed")
	if l.NewerThan(known) {
		t.Error("the same fencing token counts as new after a silence")
	}
	known = r.ViewNumber()
	r.status(durable(2, 2, 7))
	r.hasTold("A changed")
	if !l.NewerThan(known) || l.NewerThan(r.ViewNumber()) {
		t.Error("a new fencing token must be newer than the last view, and in the next")
	}
}

func TestOnlyASilentBranchIsDropped(t *testing.T) {
	r := newRig(t)
	l := r.status(durable(1, 1, 7))
	forget := &bus.Message{Kind: bus.KindForget, Tokens: []bus.FencingToken{{Branch: "A", Log: 7}}}
	r.OnPeer(r.now, "operator", forget)
	r.hasTold("A changed")
	r.ticks(2)
	r.OnPeer(r.now, "operator", forget)
	r.hasTold("A changed it does not answer", "A dropped")
	if !l.Forgotten() || r.Link("A") != nil || r.MayExist("A") {
		t.Error("the branch is still known")
	}
}

func TestViewHasBranchesThatHaveNotAnswered(t *testing.T) {
	r := newRig(t, "B")
	r.unread = errUnread
	r.OnRegister(node.RegisterResult{Err: errors.New("no quorum")})
	if f := r.View().Failure; f == nil || !strings.HasSuffix(f.Detail, "no quorum") {
		t.Errorf("without the register, the view says %v", f)
	}
	r.OnRegister(node.RegisterResult{Roster: node.Roster{Members: []string{"A"}}})
	r.OnRegister(node.RegisterResult{Err: errors.New("later")})
	r.OnPeer(r.now, "other", &bus.Message{Kind: bus.KindBeat, Nodes: []bus.Node{{Rank: 1}}, Tokens: []bus.FencingToken{{Branch: "C"}}})
	shows := func(want ...string) {
		t.Helper()
		var got []string
		view := r.View()
		for _, n := range view.Nodes {
			got = append(got, strings.TrimSpace(n.Branch+" "+n.Via))
		}
		if !slices.Equal(got, want) || view.Failure != nil {
			t.Errorf("the view has %q and %v, want %q", got, view.Failure, want)
		}
	}
	shows("A", "B", "C other", "other")
	r.ticks(2)
	shows("A", "B")
}

func TestOnlyANewcomerStopsOverThePolicy(t *testing.T) {
	for _, c := range []struct {
		branchStarted int64
		ticks         int
		stops         bool
	}{{99, 0, true}, {101, 0, false}, {99, int(node.StartupPeriod / node.Tick), false}} {
		r, n := newRig(t), durable(1, 0, 7)
		n.Policy, n.Started = bus.Detect, c.branchStarted
		r.ticks(c.ticks)
		if l := r.status(n); (r.Err() != nil) != c.stops || !strings.HasPrefix(l.Down(), "it runs with --deadlock detect, but coordinator c") {
			t.Errorf("%+v: the coordinator has error %v, and the branch trouble %q", c, r.Err(), l.Down())
		}
	}
}

func TestALateStatusDoesNotCount(t *testing.T) {
	r := newRig(t)
	r.seq = 5
	l := r.status(durable(1, 2, 7))
	r.seq = 0
	if r.status(durable(1, 1, 7)) != nil || l.Link != 2 {
		t.Error("a late status has brought an old link back")
	}
}

func TestForgetIsNoReadingOfTheRegister(t *testing.T) {
	r := newRig(t)
	r.unread = errUnread
	r.OnPeer(r.now, "operator", &bus.Message{Kind: bus.KindForget, Tokens: []bus.FencingToken{{Branch: "A", Log: 7}}})
	if r.View().Failure == nil {
		t.Error("the view says that it is complete")
	}
}

func TestABranchIsKnownWhileItSaysThatItLoads(t *testing.T) {
	r := newRig(t)
	for range 3 {
		r.OnAnnouncement(r.now, "A", &bus.Message{Kind: bus.KindStatus, Nodes: []bus.Node{{Role: bus.Loading}}})
		r.ticks(node.Patience)
		if !r.MayExist("A") || !slices.Equal(r.Branches(), []string{"A"}) {
			t.Fatalf("the branches are %q", r.Branches())
		}
	}
	known := r.ViewNumber()
	r.ticks(1)
	if r.MayExist("A") || r.ViewNumber() == known {
		t.Error("a branch that has ended before it had a log is still known")
	}
}
