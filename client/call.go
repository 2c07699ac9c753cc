package client

import (
	"context"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/session"
)

// keepOps is the most operations of a call whose memory is used again.
const keepOps = 16 << 10

// call is the whole transactions that one goroutine waits for. While it waits they are the machine's.
type call struct {
	client  *Client
	flights []flight
	ops     []bus.Op // the memory of theirs

	submit       func(node.Now)
	open         int           // how many have yet to end
	canceling    bool          // the machine has been told of the interruption
	done         chan struct{} // gets a token when none has
	interruption error         // the context's error, once that has been acted on
	failure      *bus.Failure  // the last that err has seen
	failed       error

	// The memory of flights and ops for one transfer, beside the rest.
	oneFlight [1]flight
	twoOps    [2]bus.Op
}

// flight is one transaction of a call.
type flight struct {
	txn session.Txn // only ever the machine's, which may look at it for a moment after it has ended
	errand
}

// errand is what a flight is to do, and what has come of it.
type errand struct {
	call        *call
	ops         bus.Ops
	end         bus.End
	readOnly    bool
	malformed   bool
	interrupted bool // by the context, before it had ended
	due         bool // it is to be submitted
	outcome     session.Outcome
	id          bus.TxnID
}

// newCall returns a call with no transactions, which must be freed.
func (c *Client) newCall() *call {
	if k, ok := c.calls.Get().(*call); ok {
		return k
	}
	k := &call{client: c, done: make(chan struct{}, 1)}
	k.submit, k.flights, k.ops = k.submitDue, k.oneFlight[:0], k.twoOps[:0]
	return k
}

func (k *call) free() {
	if k.interruption != nil || cap(k.ops) > keepOps {
		return // in the first case the machine may have yet to cancel it
	}
	for i := range k.flights {
		k.flights[i].errand = errand{}
	}
	clear(k.ops)
	k.failure, k.failed = nil, nil
	k.flights, k.ops = k.flights[:0], k.ops[:0]
	k.client.calls.Put(k)
}

// load gives an empty call its transactions. One that is malformed has ended at once.
func (k *call) load(wholes ...Whole) {
	if len(wholes) > cap(k.flights) {
		k.flights = make([]flight, len(wholes))
	}
	k.flights = k.flights[:len(wholes)]
	for i := range wholes {
		w, e := &wholes[i], &k.flights[i].errand
		*e = errand{call: k, end: bus.EndCommit, readOnly: w.ReadOnly, due: true}
		if w.DryRun {
			e.end = bus.EndDryRun
		} else if w.Rollback {
			e.end = bus.EndAbort
		}
		from := len(k.ops)
		k.ops = slices.Grow(k.ops, len(w.Ops))[:from+len(w.Ops)]
		var err error
		if e.ops, err = w.lower(slices.Clip(k.ops[from:])); err != nil {
			e.malformed = true
			e.refuse(limits.Refusal(err))
		}
	}
}

func (e *errand) refuse(why *bus.Failure) {
	e.due, e.outcome = false, session.Outcome{Standing: bus.Aborted, Failure: why}
}

// run returns when each transaction has its outcome.
func (k *call) run(ctx context.Context) {
	if k.interruption = ctx.Err(); k.interruption != nil {
		for i := range k.flights {
			if f := &k.flights[i]; f.due {
				f.interrupted = true
				f.refuse(&bus.Failure{Cause: bus.Canceled})
			}
		}
		return
	}
	k.round(ctx)
	for try := 0; try < unknownTries && k.markUnsettled() && ctx.Err() == nil; try++ {
		k.round(ctx)
	}
}

// markUnsettled makes due those that may be sent again to learn their outcome, and reports whether there are any.
func (k *call) markUnsettled() (some bool) {
	for i := range k.flights {
		f := &k.flights[i]
		f.due = f.outcome.Standing == bus.Unknown && f.ops.IdempotencyKey() != nil
		some = some || f.due
	}
	return some
}

// round submits those that are due, and returns when they have ended.
func (k *call) round(ctx context.Context) {
	k.client.post(k.submit)
	if ctx.Done() == nil {
		<-k.done // much cheaper than a select
		return
	}
	select {
	case <-k.done:
		return
	case <-ctx.Done():
	}
	k.interruption = ctx.Err()
	machine := k.client.machine
	k.postForDue(func(now node.Now, t *session.Txn) {
		k.canceling = true
		machine.Cancel(now, t)
	})
	select {
	case <-k.done:
	case <-time.After(cancelTime):
		k.postForDue(func(now node.Now, t *session.Txn) { machine.Abandon(now, t, &bus.Failure{Cause: bus.Canceled}) })
		<-k.done
	}
}

func (k *call) postForDue(do func(node.Now, *session.Txn)) {
	k.client.post(func(now node.Now) {
		for i := 0; i < len(k.flights) && k.open > 0; i++ {
			if f := &k.flights[i]; f.due {
				do(now, &f.txn)
			}
		}
	})
}

func (k *call) submitDue(now node.Now) {
	k.open = 1 // or the caller might go on before the loop has ended
	for i := range k.flights {
		if f := &k.flights[i]; f.due {
			k.open++
			f.txn = session.Txn{Handler: f, ReadOnly: f.readOnly}
			k.client.machine.Submit(now, &f.txn, f.ops, f.end)
		}
	}
	k.countDown()
}

func (k *call) countDown() {
	k.open--
	if k.open == 0 {
		k.done <- struct{}{}
	}
}

// Replied is part of session.Handler. No request of a flight leaves it open.
func (f *flight) Replied([]bus.Value) {}

// Waiting is part of session.Handler.
func (f *flight) Waiting(blocker *bus.Failure) { f.call.client.tellWait(f.txn.ID, blocker) }

// Ended is part of session.Handler. If a repeat aborts, the first try may still commit. Only a commit settles that.
func (f *flight) Ended(o session.Outcome) {
	if f.outcome.Standing != bus.Unknown || o.Standing == bus.Committed || repeated(&o) {
		o.Failure = f.call.client.explain(o.Failure)
		f.outcome, f.id, f.interrupted = o, f.txn.ID, f.call.canceling
	}
	f.call.countDown()
}

// result is what Run returns.
func (e *errand) result() (Result, error) {
	o := &e.outcome
	switch {
	case e.malformed:
		return Result{}, e.err()
	case !repeated(o):
	case !e.ops.KeyedEverywhere():
		return firstResult(o.Failure, e.ops.Body())
	default:
		return Result{AlreadyCommitted: true}, nil
	}
	values, complete := valuesOf(e.ops[:o.Done], o.Values)
	if len(values) > 0 && e.ops.IdempotencyKey() != nil {
		values = values[1:]
	}
	result := Result{Values: values, Retries: o.Retries}
	switch {
	case o.Standing == bus.Committed && !complete:
		return Result{Txn: e.id.String()}, ErrValuesLost
	case o.Standing == bus.Committed:
		result.Txn = e.id.String()
	case e.endedAsAsked() && o.Done == len(e.ops) && complete:
		return result, nil
	}
	return result, e.err()
}

// endedAsAsked reports whether a transaction that has not committed was aborted only because it asked for that.
func (e *errand) endedAsAsked() bool {
	cause := e.outcome.Failure.Cause
	return e.end == bus.EndDryRun && cause == bus.DryRun || e.end == bus.EndAbort && cause == bus.Canceled
}

// err gives the same error for the same Failure. Under overload one stands for a great many refusals.
func (e *errand) err() error {
	k, o := e.call, &e.outcome
	switch {
	case e.interrupted:
		return errorOf(o, k.interruption)
	case o.Standing != bus.Aborted:
		return errorOf(o, nil)
	case k.failure != o.Failure:
		k.failure, k.failed = o.Failure, errorOf(o, nil)
	}
	return k.failed
}
