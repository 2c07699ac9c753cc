package verify

import (
	"slices"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/tools/history"
)

func TestOnlyACommittedWriteTestsABranch(t *testing.T) {
	var tally Tally
	tally.Add([]history.Txn{
		{State: bus.Committed, Ops: []bus.Op{{Verb: bus.Deposit, Branch: "A"}, {Verb: bus.Lookup, Branch: "B"}}},
		{State: bus.Aborted, Ops: []bus.Op{{Verb: bus.Deposit, Branch: "C"}}},
		{State: bus.Unknown, Ops: []bus.Op{{Verb: bus.Deposit, Branch: "D"}}},
	})
	if got := tally.Untested([]string{"A", "B", "C", "D", "E"}); !slices.Equal(got, []string{"B", "C", "D", "E"}) {
		t.Errorf("untested: %v", got)
	}
	if got := tally.String(); got != "1 rounds: 1 committed, 1 aborted, 1 unknown" {
		t.Error(got)
	}
}
