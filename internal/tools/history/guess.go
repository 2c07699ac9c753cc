package history

import (
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/txbus/txbus/bus"
)

// Each unknown outcome and each revocable commit at least doubles the search. The first usually had no effect and the
// second usually stood, so a long search is worth guesses with a few surprises.
const mostSurprises = 3

// doubt is a transaction that may or may not have taken effect.
type doubt struct {
	txn    Txn
	likely bool // that it has
}

// fitsAGuess reports whether it has found an order with at most mostSurprises among the doubts. False proves nothing.
func fitsAGuess(txns []Txn, deadline time.Time) bool {
	var doubts []doubt
	for i := range txns {
		if t := &txns[i]; t.doubtful() {
			d := doubt{txn: *t, likely: t.Standing == bus.Committed}
			d.txn.Revocable = false
			doubts = append(doubts, d)
		}
	}
	sure := slices.DeleteFunc(slices.Clone(txns), func(t Txn) bool { return t.doubtful() })
	for surprises := range mostSurprises + 1 {
		if fitsWith(sure, doubts, surprises, deadline) {
			return true
		}
	}
	return false
}

func (t *Txn) doubtful() bool {
	return t.Standing == bus.Unknown || t.Standing == bus.Committed && t.Revocable
}

// fitsWith reports whether the transactions have an order if just so many of the doubts end in the unlikely way.
func fitsWith(txns []Txn, doubts []doubt, surprises int, deadline time.Time) bool {
	left := time.Until(deadline)
	switch {
	case left <= 0 || surprises < 0 || surprises > len(doubts):
		return false
	case len(doubts) == 0:
		return porcupine.CheckOperationsTimeout(model, operations(txns), left) == porcupine.Ok
	}
	unlikely, likely := append(slices.Clip(txns), doubts[0].txn), txns
	if doubts[0].likely {
		unlikely, likely = likely, unlikely
	}
	return fitsWith(unlikely, doubts[1:], surprises-1, deadline) || fitsWith(likely, doubts[1:], surprises, deadline)
}
