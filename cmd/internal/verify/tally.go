package verify

import (
	"fmt"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/tools/history"
)

// Tally is what the checked rounds have covered. The zero value is ready.
type Tally struct {
	Rounds int

	committed, aborted, unknown int
	written                     []string // branches
}

// Add counts a round.
func (t *Tally) Add(txns []history.Txn) {
	t.Rounds++
	for i := range txns {
		switch txns[i].State {
		case bus.Committed:
			t.committed++
			for _, op := range txns[i].Ops {
				if op.Verb.Writes() && !slices.Contains(t.written, op.Branch) {
					t.written = append(t.written, op.Branch)
				}
			}
		case bus.Aborted:
			t.aborted++
		default:
			t.unknown++
		}
	}
}

// Untested returns those of the branches on which no write is known to have committed. A branch that refuses every write
// passes any check.
func (t *Tally) Untested(branches []string) []string {
	return slices.DeleteFunc(slices.Clone(branches), func(name string) bool { return slices.Contains(t.written, name) })
}

func (t *Tally) String() string {
	return fmt.Sprintf("%d rounds: %d committed, %d aborted, %d unknown", t.Rounds, t.committed, t.aborted, t.unknown)
}
