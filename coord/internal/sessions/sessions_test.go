package sessions

import (
	"slices"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

func admits(t *testing.T, s *Session[string], n uint64, full bool, want Admission) {
	t.Helper()
	if got := s.Admit(n, full); got != want {
		t.Errorf("transaction %d gets admission %d, want %d", n, got, want)
	}
}

func TestALateCopyIsRefusedAgain(t *testing.T) {
	s := new(Table[string]).Open(1, 0, "")
	admits(t, s, 0, false, Ignore)
	admits(t, s, 5, true, Refuse)
	admits(t, s, 3, false, Refuse)
	admits(t, s, 5, false, Refuse)
	admits(t, s, 6, false, Accept)
}

func TestProgressDropsRecordsForGood(t *testing.T) {
	var all Table[string]
	s := all.Open(1, 0, "")
	for i, name := range []string{"one", "two", "three", "four"} {
		s.Add(uint64(i+1), &name)
	}
	var dropped []string
	visit := func(name *string) { dropped = append(dropped, *name) }
	s.Acknowledge(2, &bus.Progress{High: 3, Open: []bus.Span{{First: 2, Last: 2}}}, visit)
	s.Acknowledge(1, &bus.Progress{High: 4}, visit) // overtaken
	s.Acknowledge(3, nil, visit)
	if !slices.Equal(dropped, []string{"one", "three"}) || s.Txn(1) != nil || *s.Txn(2) != "two" {
		t.Errorf("it has dropped %q, and has %v and %v", dropped, s.Txn(1), s.Txn(2))
	}
	admits(t, s, 3, false, Ignore)
	if left := all.Close(s); len(left) != 2 || *left[0] != "two" || *left[1] != "four" || all.Find(1) != nil {
		t.Errorf("closing leaves %v", left)
	}
}

func TestALongListOfUnknownTransactionsIsNotKept(t *testing.T) {
	s, progress := new(Table[string]).Open(1, 0, ""), &bus.Progress{High: 4 * uint64(extraSpans.Usual)}
	for n := range uint64(extraSpans.Usual + 1) {
		progress.Keep(2*n + 1)
	}
	s.Acknowledge(1, progress, nil)
	if len(s.progress.Open) != 0 {
		t.Errorf("it keeps %d spans", len(s.progress.Open))
	}
	admits(t, s, 2, false, Refuse)
	admits(t, s, progress.High+1, false, Accept)
}

func TestSilentSessionsComeInOrder(t *testing.T) {
	var all Table[string]
	nine, alive, three := all.Open(9, 0, ""), all.Open(5, 0, ""), all.Open(3, 0, "")
	for tick := range node.Patience {
		if silent := all.Tick(node.Patience); silent != nil {
			t.Fatalf("%d are silent after %d ticks", len(silent), tick+1)
		}
	}
	alive.Hear()
	if silent := all.Tick(node.Patience); !slices.Equal(silent, []*Session[string]{three, nine}) {
		t.Errorf("silent: %v", silent)
	}
}
