package history

import (
	"cmp"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/txbus/txbus/bus"
)

// Each unknown outcome, revocable commit and overlapping transaction may double the search. But the first usually had no effect
// unless it has a Hint, the second usually stood, and the third may have a Hint. A guess only rules orders out, so one that it finds
// is an order of the history too.
const (
	mostSurprises = 3
	// reach is how many places a transaction may come before that of its Hint.
	reach = 4
)

// guess is one round of searches.
type guess struct {
	hinted   bool // it goes by the hints
	deadline time.Time
}

// doubt is a transaction that may or may not have taken effect.
type doubt struct {
	txn    Txn
	likely bool // that it has
}

// fitsAGuess reports whether it has found an order in time. False proves nothing.
func fitsAGuess(txns []Txn, timeout time.Duration) bool {
	var sure []Txn
	var doubts []doubt
	for _, t := range txns {
		if t.Standing == bus.Unknown || t.Standing == bus.Committed && t.Revocable {
			t.Revocable = false
			doubts = append(doubts, doubt{txn: t, likely: t.Standing == bus.Committed || hasHint(t)})
		} else {
			sure = append(sure, t)
		}
	}
	began := time.Now()
	rounds := []guess{{true, began.Add(timeout / 2)}, {false, began.Add(timeout)}}
	if !slices.ContainsFunc(txns, hasHint) {
		rounds = rounds[1:]
	}
	for _, g := range rounds {
		for surprises := range mostSurprises + 1 {
			if g.fits(sure, doubts, surprises) {
				return true
			}
		}
	}
	return false
}

// fits reports whether the transactions have an order if just so many of the doubts end in the unlikely way.
func (g guess) fits(txns []Txn, doubts []doubt, surprises int) bool {
	left := time.Until(g.deadline)
	switch {
	case left <= 0 || surprises < 0 || surprises > len(doubts):
		return false
	case len(doubts) == 0:
		ops := operations(txns)
		if g.hinted {
			narrow(ops)
		}
		return porcupine.CheckOperationsTimeout(model, ops, left) == porcupine.Ok
	}
	unlikely, likely := append(slices.Clip(txns), doubts[0].txn), txns
	if doubts[0].likely {
		unlikely, likely = likely, unlikely
	}
	return g.fits(unlikely, doubts[1:], surprises-1) || g.fits(likely, doubts[1:], surprises)
}

func hasHint(t Txn) bool { return t.Hint > t.Call }

// narrow shortens the operations that have a hint.
func narrow(ops []porcupine.Operation) {
	var hinted []*porcupine.Operation
	for i := range ops {
		if t, ok := ops[i].Input.(*Txn); ok && hasHint(*t) {
			ops[i].Return = min(ops[i].Return, t.Hint)
			hinted = append(hinted, &ops[i])
		}
	}
	slices.SortStableFunc(hinted, func(a, b *porcupine.Operation) int { return cmp.Compare(a.Return, b.Return) })
	for i := reach; i < len(hinted); i++ {
		hinted[i].Call = max(hinted[i].Call, hinted[i-reach].Return)
	}
}
