package scheduler

import (
	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
)

// perform performs the next operation. Unless that is Done or Failed, it has parked the transaction, and seen to it that run is
// called again.
func (x *Scheduler) perform(t *txn.Txn) (executor.Progress, *bus.Failure) {
	op := &t.Request.Ops[t.Request.Done]
	if op.Verb == bus.Restore {
		return endsIn(x.Gate.Enter(t, op))
	}
	if f := x.Gate.CheckOp(t, op); f != nil {
		return executor.Failed, f
	}
	switch op.Verb {
	case bus.Publish, bus.KeepEvent, bus.Memo, bus.Renumber, bus.Load:
		return endsIn(x.Streams.Carry(t, op))
	case bus.History:
		return x.readHistory(t, op)
	case bus.Position, bus.ScanEvents:
		return x.readPosition(t, op)
	default:
		return x.performOnKeys(t, op, &t.Reads)
	}
}

// endsIn returns the result of an operation that has failed, or with nil of one that is done.
func endsIn(f *bus.Failure) (executor.Progress, *bus.Failure) {
	if f != nil {
		return executor.Failed, f
	}
	return executor.Done, nil
}

func (x *Scheduler) performOnKeys(t *txn.Txn, op *bus.Op, reads *executor.Reads) (executor.Progress, *bus.Failure) {
	if t.Snapshot != nil {
		return x.afterSnapshotRead(t, t.Snapshot.Perform(x.Proc.Now.Mono, op, reads))
	}
	r := x.Exec.Perform(&t.WriteSet, op, x.Proc.Now.Wall, reads)
	switch r.Progress {
	case executor.Waiting:
		if x.Conflicts.Wait(t, txn.Wait{Request: r.Awaited, Since: x.Proc.Now.Mono, Waiter: x}) {
			x.Reply.Answer(t)
		}
	case executor.Yielded:
		x.yield(t)
	default:
	}
	return r.Progress, r.Failure
}

// Granted is part of txn.Waiter.
func (x *Scheduler) Granted(t *txn.Txn) { x.run(t) }

// Refused is part of txn.Waiter.
func (x *Scheduler) Refused(t *txn.Txn, why *bus.Failure) { x.Reply.Refuse(t, why) }
