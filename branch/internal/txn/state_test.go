package txn

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
)

// reachable returns the states that a transaction can come to from one.
func reachable(from State) (states []State) {
	seen := successors[from]
	for range stateNames {
		for s := range successors {
			if seen&(1<<s) != 0 {
				seen |= successors[s]
			}
		}
	}
	for s := range State(len(stateNames)) {
		if seen&(1<<s) != 0 {
			states = append(states, s)
		}
	}
	return states
}

func TestNoTransitionTakesBackAPromise(t *testing.T) {
	for from, never := range map[State][]State{
		Failed:    {Active, Voting, Committed, Confirmed},
		Voting:    {Active, Failed, Confirmed},
		Committed: {Prepared, Aborted, Lost},
		Confirmed: {Active, Voting, Committed},
		Aborted:   {Active, Voting, Committed, Confirmed},
		Lost:      {Prepared, Committed, Aborted},
		Forgotten: {Active, Committed, Aborted},
	} {
		for _, to := range reachable(from) {
			if slices.Contains(never, to) {
				t.Errorf("%s can lead to %s", from, to)
			}
		}
	}
	if got := reachable(Active); len(got) != len(stateNames)-1 || slices.Contains(got, Forgotten) {
		t.Errorf("Active leads to %v", got)
	}
}

func TestATransitionThatIsNotListedStopsTheProcess(t *testing.T) {
	defer func() {
		if text := fmt.Sprint(recover()); !strings.HasSuffix(text, "tx7@c is Failed, and cannot become Voting") {
			t.Errorf("it ends with %s", text)
		}
	}()
	txn := &Txn{ID: bus.TxnID{Coord: "c", N: 7}}
	txn.Fail(&bus.Failure{Cause: bus.Negative})
	txn.BeginVote()
}
