package txn

import (
	"github.com/txbus/txbus/internal/invariant"
)

// Open yields the transactions that hold locks, in no order, and stops the process if one's state disagrees with the rest of its
// record. It yields none unless the process is Strict.
func (all *Table) Open(yield func(*Txn) bool) {
	for t := range all.open {
		if !t.HoldsLocks() {
			delete(all.open, t)
			continue
		}
		all.check(t)
		if !yield(t) {
			return
		}
	}
}

// MostOpen returns the most that Open can yield.
func (all *Table) MostOpen() int { return len(all.open) }

func (all *Table) check(t *Txn) {
	listed := t.place < len(all.undecided) && all.undecided[t.place] == t
	invariant.Check(listed == t.Undecided(), "exactly the undecided votes are listed")
	invariant.Check(t.Undecided() || t.Resolution == nil && t.Doubt == nil, "only an undecided vote is resolved, or in doubt")
	invariant.Check(t.Coordinator == nil || t.Coordinator.Txns.Get(t.ID.N) == t, "a transaction that holds locks can be found")
	invariant.Check(t.Coordinator == nil || t.Coordinator.Link != 0 || t.Undecided(), "only votes outlast their coordinator's link")
	invariant.Check((t.state == Waiting) == (t.wait.Request != nil), "exactly the transactions that are Waiting have a wait")
	for _, request := range t.WriteSet.LockRequests() {
		invariant.Check(request.Wanted() == 0 || request == t.wait.Request, "a transaction is in a lock's queue only while it is Waiting for that")
		invariant.Check(t.Snapshot == nil || request.Held() == 0 && request.Wanted() == 0, "a snapshot's reader takes no lock")
	}
}
