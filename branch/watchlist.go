package branch

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// watchInterval is how often wounds and resolves are repeated.
const watchInterval = 250 * time.Millisecond

// watchlist is the transactions that have something to repeat, for as long as they hold locks.
type watchlist struct {
	txns    []*txn
	timer   node.Timer
	repeats node.Ration
}

func (w *watchlist) add(now node.Now, t *txn) {
	if len(w.txns) == 0 {
		w.timer.At = now.Mono + watchInterval
	}
	if !t.watched {
		t.watched = true
		w.txns = append(w.txns, t)
	}
}

// review calls remind for those whose turn it is.
func (w *watchlist) review(now node.Now, thresholds threshold.Set, remind func(*txn)) {
	if len(w.txns) == 0 || !w.timer.Due(now, watchInterval) {
		return
	}
	w.txns = slices.DeleteFunc(w.txns, func(t *txn) bool { return !t.holdsLocks() })
	w.repeats.Round(len(w.txns), thresholds, func(i int) bool {
		remind(w.txns[i])
		return true
	})
}

// wake returns when to call review again.
func (w *watchlist) wake() time.Duration {
	if len(w.txns) == 0 {
		return node.Never
	}
	return w.timer.At
}
