package txn

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// RepeatInterval is how often a branch repeats a message that has had no effect, since it may have been lost.
const RepeatInterval = 250 * time.Millisecond

// Watchlist is the transactions that have such a message, a WOUND or a RESOLVE, for as long as they hold locks.
type Watchlist struct {
	txns    []*Txn
	timer   node.Timer
	repeats node.ResendLimiter
}

// Add puts a transaction on the list, unless it is there.
func (w *Watchlist) Add(now node.Now, t *Txn) {
	if len(w.txns) == 0 {
		w.timer.At = now.Mono + RepeatInterval
	}
	if !t.watched {
		t.watched = true
		t.Retain()
		w.txns = append(w.txns, t)
	}
}

// Review calls repeat for those whose turn it is.
func (w *Watchlist) Review(now node.Now, thresholds threshold.Set, repeat func(*Txn)) {
	if len(w.txns) == 0 || !w.timer.Due(now, RepeatInterval) {
		return
	}
	w.txns = slices.DeleteFunc(w.txns, func(t *Txn) bool { return !t.HoldsLocks() })
	w.repeats.Round(len(w.txns), thresholds, func(i int) bool {
		repeat(w.txns[i])
		return true
	})
}

// Wake returns when to call Review again.
func (w *Watchlist) Wake() time.Duration {
	if len(w.txns) == 0 {
		return node.Never
	}
	return w.timer.At
}
