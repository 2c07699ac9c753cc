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

// keepOps bounds the operations of a call that goes back to the pool.
const keepOps = 16 << 10

// call is the whole transactions that one goroutine waits for, in Run or RunEach. While it waits, only the machine's goroutine may
// touch them. Calls are pooled, so that a transfer allocates none.
type call struct {
	client *Client
	txns   []wholeTxn
	ops    []bus.Op // backs the operations of all the transactions

	submit       func(node.Now) // submitDue, bound once so that posting it allocates nothing
	open         int            // how many transactions have yet to end
	canceling    bool           // the machine has been told of the interruption
	done         chan struct{}  // signaled when all have ended
	interruption error          // the context's error, once that has been acted on
	lastFailure  *bus.Failure   // the last failure that request.err has converted
	lastErr      error          // and its error

	// These back txns and ops for a single transfer, so that it needs no further allocation.
	oneTxn [1]wholeTxn
	twoOps [2]bus.Op
}

// wholeTxn is one transaction of a call, and its session.Handler.
type wholeTxn struct {
	txn session.Txn // belongs to the machine, which may read it for a moment after it has ended
	request
}

// request is the caller's side of a wholeTxn: what to run, and how that has ended.
type request struct {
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
	k.submit, k.txns, k.ops = k.submitDue, k.oneTxn[:0], k.twoOps[:0]
	return k
}

func (k *call) free() {
	if k.interruption != nil || cap(k.ops) > keepOps {
		return // after an interruption, a posted cancel may still refer to it
	}
	for i := range k.txns {
		k.txns[i].request = request{}
	}
	clear(k.ops)
	k.lastFailure, k.lastErr = nil, nil
	k.txns, k.ops = k.txns[:0], k.ops[:0]
	k.client.calls.Put(k)
}

// load gives an empty call its transactions. A malformed one is aborted at once.
func (k *call) load(wholes ...Whole) {
	if len(wholes) > cap(k.txns) {
		k.txns = make([]wholeTxn, len(wholes))
	}
	k.txns = k.txns[:len(wholes)]
	for i := range wholes {
		w, r := &wholes[i], &k.txns[i].request
		*r = request{call: k, end: bus.EndCommit, readOnly: w.ReadOnly, due: true}
		if w.DryRun {
			r.end = bus.EndDryRun
		} else if w.Rollback {
			r.end = bus.EndAbort
		}
		from := len(k.ops)
		k.ops = slices.Grow(k.ops, len(w.Ops))[:from+len(w.Ops)]
		var err error
		r.ops, err = w.toWire(slices.Clip(k.ops[from:]))
		if err != nil {
			r.malformed = true
			r.refuse(limits.Refusal(err))
		}
	}
}

func (r *request) refuse(why *bus.Failure) {
	r.due, r.outcome = false, session.Outcome{State: bus.Aborted, Failure: why}
}

// run returns when each transaction has its outcome.
func (k *call) run(ctx context.Context) {
	k.interruption = ctx.Err()
	if k.interruption != nil {
		for i := range k.txns {
			if t := &k.txns[i]; t.due {
				t.interrupted = true
				t.refuse(&bus.Failure{Cause: bus.Canceled})
			}
		}
		return
	}
	k.round(ctx)
	for try := 0; try < unknownTries && k.markUnsettled() && ctx.Err() == nil; try++ {
		k.round(ctx)
	}
}

// markUnsettled marks as due the transactions whose outcome is unknown and whose idempotency key makes a resend safe. It reports
// whether there are any.
func (k *call) markUnsettled() (some bool) {
	for i := range k.txns {
		t := &k.txns[i]
		t.due = t.outcome.State == bus.Unknown && t.ops.IdempotencyKey() != nil
		some = some || t.due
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
		for i := 0; i < len(k.txns) && k.open > 0; i++ {
			if t := &k.txns[i]; t.due {
				do(now, &t.txn)
			}
		}
	})
}

func (k *call) submitDue(now node.Now) {
	k.open = 1 // counts this loop too, or the caller might go on before it has ended
	for i := range k.txns {
		if t := &k.txns[i]; t.due {
			k.open++
			t.txn = session.Txn{Handler: t, ReadOnly: t.readOnly}
			k.client.machine.Submit(now, &t.txn, t.ops, t.end)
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

// Replied is part of session.Handler. A whole transaction never stays open, so it has nothing to do.
func (t *wholeTxn) Replied([]bus.Value) {}

// Waiting is part of session.Handler.
func (t *wholeTxn) Waiting(blocker *bus.Failure) { t.call.client.notifyWait(t.txn.ID, blocker) }

// Ended is part of session.Handler. An unknown outcome is replaced only by a commit: if a resend aborts, the first try may still
// commit.
func (t *wholeTxn) Ended(o session.Outcome) {
	if t.outcome.State != bus.Unknown || o.State == bus.Committed || repeated(&o) {
		o.Failure = t.call.client.explain(o.Failure)
		t.outcome, t.id, t.interrupted = o, t.txn.ID, t.call.canceling
	}
	t.call.countDown()
}

// result is what Run returns.
func (r *request) result() (Result, error) {
	o := &r.outcome
	switch {
	case r.malformed:
		return Result{}, r.err()
	case !repeated(o):
	case !r.ops.KeyedEverywhere():
		return firstResult(o.Failure, r.ops.Body())
	default:
		return Result{AlreadyCommitted: true}, nil
	}
	values, complete := valuesOf(r.ops[:o.Done], o.Values)
	if len(values) > 0 && r.ops.IdempotencyKey() != nil {
		values = values[1:]
	}
	result := Result{Values: values, Retries: o.Retries}
	switch {
	case o.State == bus.Committed && !complete:
		return Result{Txn: r.id.String()}, ErrValuesLost
	case o.State == bus.Committed:
		result.Txn = r.id.String()
	case r.endedAsAsked() && o.Done == len(r.ops) && complete:
		return result, nil
	}
	return result, r.err()
}

// endedAsAsked reports whether a transaction that has not committed was aborted only because it asked for that.
func (r *request) endedAsAsked() bool {
	cause := r.outcome.Failure.Cause
	return r.end == bus.EndDryRun && cause == bus.DryRun || r.end == bus.EndAbort && cause == bus.Canceled
}

// err returns the error for the outcome. It reuses the last one for the same Failure, since under overload one Failure stands for
// a great many refusals.
func (r *request) err() error {
	k, o := r.call, &r.outcome
	switch {
	case r.interrupted:
		return errorOf(o, k.interruption)
	case o.State != bus.Aborted:
		return errorOf(o, nil)
	case k.lastFailure != o.Failure:
		k.lastFailure, k.lastErr = o.Failure, errorOf(o, nil)
	}
	return k.lastErr
}
