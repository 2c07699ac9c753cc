package history

import (
	"cmp"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/txbus/txbus/bus"
)

// Each unknown outcome, revocable commit and overlapping transaction may double the search. So before a long search, Check
// guesses: a transaction of unknown outcome had no effect unless it has a Hint, a revocable commit stood, and transactions took effect
// near their Hints. A guess only rules orders out, so an order that fits one fits the history too.
const (
	// mostSurprises is how many outcomes a guess may have wrong.
	mostSurprises = 3
	// reach is how many places a transaction may come before that of its Hint.
	reach = 4
)

// guess is one round of searches.
type guess struct {
	hinted   bool // it goes by the hints
	deadline time.Time
}

// uncertain is a transaction that may or may not have taken effect.
type uncertain struct {
	txn    Txn
	likely bool // that it has
}

// fitsAGuess reports whether it has found an order in time. False says nothing of the history.
func fitsAGuess(txns []Txn, timeout time.Duration) bool {
	var sure []Txn
	var open []uncertain
	for _, t := range txns {
		if t.State == bus.Unknown || t.State == bus.Committed && t.Revocable {
			t.Revocable = false
			open = append(open, uncertain{txn: t, likely: t.State == bus.Committed || hasHint(t)})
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
			if g.fits(sure, open, surprises) {
				return true
			}
		}
	}
	return false
}

// fits reports whether the transactions have an order if just so many of the open outcomes go the unlikely way.
func (g guess) fits(txns []Txn, open []uncertain, surprises int) bool {
	left := time.Until(g.deadline)
	switch {
	case left <= 0 || surprises < 0 || surprises > len(open):
		return false
	case len(open) == 0:
		ops := operations(txns)
		if g.hinted {
			narrow(ops)
		}
		return porcupine.CheckOperationsTimeout(model, ops, left) == porcupine.Ok
	}
	unlikely, likely := append(slices.Clip(txns), open[0].txn), txns
	if open[0].likely {
		unlikely, likely = likely, unlikely
	}
	return g.fits(unlikely, open[1:], surprises-1) || g.fits(likely, open[1:], surprises)
}

func hasHint(t Txn) bool { return t.Hint > t.Call }

// narrow shortens the interval between call and return of the operations that have a hint.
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
