// Package waitlist keeps the attempts whose request cannot go out until a branch has been heard from.
//
// It owns those lists, and decides nothing: whoever takes an attempt off them looks again at whether it can go. It imports
// cluster and txn.
package waitlist

import (
	"slices"

	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/txn"
)

// List is the attempts in state txn.AwaitingBranch. One that is aborted meanwhile stays listed, and is passed over. Make a List
// with New.
type List struct {
	byLink  map[*cluster.Link][]*txn.Attempt
	woken   []*cluster.Link // those that have been heard from while attempts waited for them
	unknown []*txn.Attempt  // those that wait for a branch that has never answered, and so has no link
}

// New returns an empty List.
func New() *List { return &List{byLink: map[*cluster.Link][]*txn.Attempt{}} }

// Add has an attempt wait for news of a link.
func (w *List) Add(a *txn.Attempt, l *cluster.Link) {
	a.AwaitLink(l)
	w.byLink[l] = append(w.byLink[l], a)
}

// AddUnknown has an attempt wait for a branch that has never answered.
func (w *List) AddUnknown(a *txn.Attempt) {
	a.AwaitUnknownBranch()
	w.unknown = append(w.unknown, a)
}

// Awaits reports whether any attempt is listed for a link.
func (w *List) Awaits(l *cluster.Link) bool { return len(w.byLink[l]) > 0 }

// Wake notes news of a link, for the next ReleaseWoken.
func (w *List) Wake(l *cluster.Link) {
	if w.Awaits(l) && !slices.Contains(w.woken, l) {
		w.woken = append(w.woken, l)
	}
}

// ReleaseWoken hands launch the attempts whose link has had news. Launch may add them again.
func (w *List) ReleaseWoken(launch func(*txn.Attempt)) {
	for len(w.woken) > 0 {
		l := w.woken[0]
		w.woken = w.woken[1:]
		attempts := w.byLink[l]
		delete(w.byLink, l)
		release(attempts, launch)
	}
}

// ReleaseUnknown is the same for all the attempts of AddUnknown.
func (w *List) ReleaseUnknown(launch func(*txn.Attempt)) {
	attempts := w.unknown
	w.unknown = nil
	release(attempts, launch)
}

func release(attempts []*txn.Attempt, launch func(*txn.Attempt)) {
	for _, a := range attempts {
		if a.State() == txn.AwaitingBranch {
			launch(a)
		}
	}
}
