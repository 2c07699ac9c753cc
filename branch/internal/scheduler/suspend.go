package scheduler

import (
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// sliceAccounts is a time slice: how many accounts are added up between two flushes. That takes about 0.1 ms.
var sliceAccounts = threshold.New("branch.sliceAccounts", 16<<10, 1, 40)

// reader is a request that waits for the outcome of a vote, to know whether that is part of its snapshot.
type reader struct {
	txn     *txn.Txn
	awaited snapshot.Voter
}

func (x *Scheduler) yield(t *txn.Txn) {
	t.Suspend()
	x.yielded = append(x.yielded, t)
}

// afterSnapshotRead parks a transaction if its operation on a snapshot is not done.
func (x *Scheduler) afterSnapshotRead(t *txn.Txn, r executor.Result[snapshot.Voter]) (executor.Progress, *bus.Failure) {
	switch r.Progress {
	case executor.Waiting:
		t.Suspend()
		x.readers = append(x.readers, reader{t, r.Awaited})
	case executor.Yielded:
		x.yield(t)
	default:
	}
	return r.Progress, r.Failure
}

func (x *Scheduler) resume(t *txn.Txn) {
	if t.Resume() {
		x.run(t)
	}
}

// Flush goes on with the requests that have yielded, and with those that wait for memory.
func (x *Scheduler) Flush() {
	x.runSlice()
	x.serveBudgetQueue()
}

// Wake returns when to call Flush again.
func (x *Scheduler) Wake() time.Duration {
	switch first := x.Budget.First(); {
	case len(x.yielded) > 0, first != nil && x.Budget.HasRoomFor(first):
		return x.Proc.Now.Mono
	case first != nil:
		return x.evictions.At
	}
	return node.Never
}

func (x *Scheduler) beginSlice() { x.Exec.SetBudget(x.Proc.Thresholds.Of(sliceAccounts)) }

// runSlice begins a time slice, and spends it on those who have waited longest. The next requests to arrive get what is left.
//
// Any part of a slice takes a transaction further. One that yields again where it was would do so for ever, and stops the process.
func (x *Scheduler) runSlice() {
	x.beginSlice()
	for len(x.yielded) > 0 && x.Exec.HasBudget() {
		t := x.yielded[0]
		x.yielded[0], x.yielded = nil, x.yielded[1:]
		done, place := t.Request.Done, t.Reads.Place()
		x.resume(t)
		yieldedAgain := len(x.yielded) > 0 && x.yielded[len(x.yielded)-1] == t
		if yieldedAgain && t.Request.Done == done && t.Reads.Place() == place {
			x.Proc.Err = fmt.Errorf("branch %s cannot go on: %s makes no progress in its %s, which is a fault in txbus", x.Proc.Name, t.ID, t.Request.Ops[done].Verb)
			return
		}
	}
}

// ResumeReaders goes on with the readers of snapshots whose wait is over.
func (x *Scheduler) ResumeReaders() {
	var ready []*txn.Txn
	x.readers = slices.DeleteFunc(x.readers, func(r reader) bool {
		fate, stuck := r.awaited.Fate(x.Proc.Now.Mono - r.txn.Snapshot.MadeAt)
		over := fate != bus.Prepared || stuck != "" || !r.txn.Running() || r.txn.Snapshot.Closed()
		if over {
			ready = append(ready, r.txn)
		}
		return over
	})
	for _, t := range ready {
		x.resume(t)
	}
}
