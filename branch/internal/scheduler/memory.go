package scheduler

import (
	"cmp"
	"time"

	"github.com/txbus/txbus/branch/internal/budget"
	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

const (
	// entryMemory is set aside for each entry of a page of history, which the feed gathers where the budget cannot see it. A page
	// without a limit counts as usualEntries.
	entryMemory, usualEntries = 2 << 10, 20
	// idleVote stands in for limits.IdleResults once a transaction has voted, since it cannot be run again for its results.
	idleVote = 30 * time.Second
)

// performWithinBudget is perform, but that a read may have to wait for memory. See package budget.
func (x *Scheduler) performWithinBudget(t *txn.Txn) (executor.Progress, *bus.Failure) {
	op := &t.Request.Ops[t.Request.Done]
	if !op.Verb.Reads() {
		return x.perform(t)
	}
	share, reserved, havePage := x.Budget.ShareOf(t), 0, t.Request.History != nil
	if op.Verb == bus.History && !havePage {
		share, reserved = x.Budget.Join(t), entryMemory*int(cmp.Or(op.Limit, usualEntries))
	}
	if share != nil && !havePage && !x.Budget.Admits(share) {
		return x.awaitMemory(share)
	}
	before := t.Reads
	progress, f := x.perform(t)
	if share == nil && t.Reads.Memory() > x.Proc.Thresholds.Of(limits.SmallResults) {
		share = x.Budget.Join(t)
		if (progress == executor.Done || progress == executor.Yielded) && !x.Budget.Admits(share) {
			t.Reads.Undo(&before)
			if progress == executor.Done {
				return x.awaitMemory(share)
			}
		}
	}
	if share != nil {
		x.Budget.Charge(share, t.Reads.Memory()+reserved, progress == executor.Yielded)
	}
	return progress, f
}

func (x *Scheduler) awaitMemory(share *budget.Share) (executor.Progress, *bus.Failure) {
	share.Txn.Suspend()
	x.Budget.Enqueue(share)
	return executor.Waiting, nil
}

// serveBudgetQueue spends a time slice on the requests that there is memory for.
func (x *Scheduler) serveBudgetQueue() {
	if x.Budget.First() == nil {
		return
	}
	if x.evictions.Due(x.Proc.Now, node.ScanInterval) {
		x.evictIdle()
		x.refuseOverdue()
	}
	x.beginSlice()
	for s := x.Budget.First(); s != nil && x.Budget.HasRoomFor(s) && x.Exec.HasBudget(); s = x.Budget.First() {
		x.Budget.Dequeue()
		x.resume(s.Txn)
	}
}

// refuseOverdue gives the first waiter twice as long as the others. Two branches may each be full of the results of transactions
// that wait at the other, and the end of the rest then lets that one through.
func (x *Scheduler) refuseOverdue() {
	for i, s := range x.Budget.Waiters() {
		patience := limits.RoomWait
		if i == 0 {
			patience *= 2
		}
		if x.Proc.Now.Mono-s.At >= patience {
			x.Reply.Refuse(s.Txn, x.Budget.Busy())
		}
	}
}

// evictIdle takes memory from those that could keep it for ever: a request that waits for a lock, an answer that its transaction has
// left at that, and a commit whose client has gone.
func (x *Scheduler) evictIdle() {
	if first := x.Budget.First(); first == nil || x.Budget.HasRoomFor(first) {
		return
	}
	now := x.Proc.Now
	for _, s := range x.Budget.Holders() {
		t, patience := s.Txn, limits.IdleResults
		if t.Undecided() || t.HasCommitted() {
			patience = idleVote
		}
		switch {
		case s.Waits || s.Bytes == 0 || now.Mono-s.At < patience:
		case t.Running() && t.Request.Done < len(t.Request.Ops):
			x.Reply.Refuse(t, x.Budget.Busy())
		case now.Mono-t.AnsweredAt >= patience && !node.InTransit(now, t.AnsweredAt, t.Reads.Bytes, x.Proc.Thresholds):
			x.Budget.Free(t)
			t.Reads.Evicted = true
		}
	}
}
