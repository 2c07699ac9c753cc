// Package conflict is what becomes of a transaction that needs another's lock: it waits, it wounds the holder, or it is refused
// because the holder is in doubt. The lock table decides who waits and who is wounded, and this package acts on that. It also
// reports the waits to the deadlock detector.
//
// It imports contention, lock, process, term and txn. It reaches those who wait only through txn.Waiter.
package conflict

import (
	"slices"

	"github.com/txbus/txbus/branch/internal/contention"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
)

// Arbiter acts on the conflicts of one term. The caller sets the fields.
type Arbiter struct {
	Proc       *process.Process
	Txns       *txn.Table
	Locks      *lock.Table[*txn.Txn]
	Contention *contention.Counter
	// Preempt is shown each request that must wait, and aborts the holders that are to give way to any other.
	Preempt func(request *lock.Request[*txn.Txn])
}

// Wait parks a transaction until Settle resumes it. It reports false if the lock has been granted already, by preemption.
func (a *Arbiter) Wait(t *txn.Txn, wait txn.Wait) (queued bool) {
	t.BeginWait(wait)
	a.Preempt(wait.Request)
	if wait.Request.Wanted() == 0 {
		return false
	}
	a.Contention.BeginWait(wait.Request)
	return true
}

// Unsettled reports whether Settle has anything to do.
func (a *Arbiter) Unsettled() bool { return len(a.Locks.Granted)+len(a.Locks.Wounds) > 0 }

// Settle resumes those who have been granted a lock, and wounds those who are in the way. It must follow whatever takes or
// releases locks.
func (a *Arbiter) Settle() {
	locks := a.Locks
	for i := 0; i < len(locks.Granted); i++ { // the list grows as they go on
		t := locks.Granted[i].Owner
		if wait := t.Wait(); wait.Request == locks.Granted[i] {
			a.Contention.EndWait(t)
			t.EndWait(a.Proc.Now.Mono)
			wait.Waiter.Granted(t)
		}
	}
	clear(locks.Granted)
	locks.Granted = locks.Granted[:0]
	for _, w := range locks.Wounds {
		a.wound(w)
	}
	clear(locks.Wounds)
	locks.Wounds = locks.Wounds[:0]
}

// wound asks the victim's coordinator to abort it. The branch cannot do that itself: a prepared victim may have committed already,
// and only its coordinator can tell.
func (a *Arbiter) wound(w lock.Wound[*txn.Txn]) {
	t := w.Victim
	aboutToCommit := t.State() == txn.Voting && t.OnePhase()
	if t.Wound != nil || t.Coordinator == nil || !t.HoldsLocks() || aboutToCommit {
		return
	}
	t.Wound = &bus.Failure{Cause: bus.Wounded, Branch: a.Proc.Name, Name: w.Name, Rival: w.Rival.ID}
	a.Contention.Wounded(t, w.Name)
	a.RepeatWound(t)
	a.Txns.Watchlist.Add(a.Proc.Now, t)
}

// RepeatWound sends a transaction's wound, if it has one and its coordinator is there.
func (a *Arbiter) RepeatWound(t *txn.Txn) {
	if t.Wound != nil && t.Coordinator.Link != 0 {
		a.Proc.Port.Send(t.Coordinator.Inbox, &bus.Message{Kind: bus.KindWound, Txn: t.ID, Failure: t.Wound})
	}
}

// MarkInDoubt notes that a vote cannot be resolved until a branch is back. It does nothing if that has been decided or noted.
func (a *Arbiter) MarkInDoubt(t *txn.Txn, branch string) {
	if !t.Undecided() || t.Doubt != nil {
		return
	}
	t.MarkInDoubt(branch)
	a.Txns.Watchlist.Add(a.Proc.Now, t)
	a.RefuseWaitersOf(t)
}

// RefuseWaitersOf refuses those who wait for a transaction, if that is in doubt.
func (a *Arbiter) RefuseWaitersOf(t *txn.Txn) {
	if t.Doubt == nil {
		return
	}
	for _, held := range t.WriteSet.LockRequests() {
		for _, w := range slices.Backward(a.Locks.Waiters(held.Name)) {
			if !a.Locks.Blocks(held, w) {
				continue
			}
			w.Owner.Wait().Waiter.Refused(w.Owner, &bus.Failure{
				Cause: bus.Unavailable, Branch: a.Proc.Name, Name: w.Name,
				Detail: "it is locked by " + t.ID.String() + ", which is in doubt until branch " + t.Doubt.Branch + " is back",
			})
		}
	}
}
