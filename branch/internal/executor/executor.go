// Package executor runs operations on a branch's keys, under strict two-phase locking. A transaction is a WriteSet here: its locks
// and its tentative writes. The caller decides whether that commits. A View is a snapshot of the keys, which is read under no lock.
//
// An Executor is the front of these parts. Each owns its state, and none points back at it:
//
//	committed        the store and the branch's clock (committed.go)
//	lockManager      which locks an operation takes, and in which mode (locking.go, plan.go, escrow.go)
//	rangeLocks       the locks of scans (rangelocks.go)
//	scanner          scans and sums under those locks (scan.go, overlay.go)
//	idempotencyKeys  the keys that open transactions have reserved, and their limits (idempotency.go)
//
// What each verb does to its key is in effects.go.
//
// The package knows nothing of messages, peers or the log. It imports bus, freelist, limits, once, prefetch and threshold, the lock
// table and the store.
package executor

import (
	"iter"
	"math"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
)

// Executor is one branch's keys and locks. O is the caller's type for the owner of a WriteSet. Make one with New.
type Executor[O comparable] struct {
	// Observer is told what a commit or an expiry is about to do to each key. It may be nil.
	Observer func(Outcome)

	thresholds threshold.Set
	branch     string
	budget     budget

	committed   committed
	locks       lockManager[O]
	scanner     scanner[O]
	idempotency idempotencyKeys
	pacing      pacing
}

// New returns an Executor with no keys. It takes and releases the locks in the table, and the caller acts on that table's grants
// and wounds.
func New[O comparable](branch string, locks *lock.Table[O], keys KeyLimits, thresholds threshold.Set) *Executor[O] {
	s := store.New(thresholds)
	e := &Executor[O]{
		thresholds: thresholds, branch: branch, budget: math.MaxInt, committed: committed{store: s}, idempotency: newIdempotencyKeys(s, keys),
	}
	e.locks = newLockManager(locks, s, &e.budget, thresholds)
	e.scanner = scanner[O]{locks: &e.locks, committed: &e.committed, budget: &e.budget, thresholds: thresholds}
	return e
}

// Perform takes the locks that a valid op needs, and applies it to the write set. If a lock is not free, the result is Waiting
// for the request on it: call again once that is granted. Now is recorded as the start of that wait.
//
// If the budget is used up, the result is Yielded: call again with a new one. A write set that may not wait yields only in a
// scan or a sum.
func (e *Executor[O]) Perform(ws *WriteSet[O], op *bus.Op, now int64, reads *Reads) Result[*lock.Request[O]] {
	if op.Verb.Spec().Target == bus.TargetPrefix {
		return e.performScan(ws, op, now, reads)
	}
	if ranges := e.locks.ranges.count; ranges > e.thresholds.Of(manyRanges) && ws.mayWait {
		if e.budget <= 0 {
			return Yields[*lock.Request[O]]()
		}
		e.budget -= budget(ranges)
	}
	var second *access[O]
	a := e.locks.accessFor(ws, op)
	blocked, why := e.locks.lock(ws, a, op.Verb.Writes() || op.ForUpdate, now)
	if blocked == nil && why.cause == 0 {
		second = e.secondAccess(ws, a, op)
	}
	if second != nil {
		blocked, why = e.locks.lock(ws, second, true, now)
	}
	switch {
	case blocked != nil:
		return Awaits(blocked)
	case why.cause == 0:
		why = e.effect(ws, a, second, op, reads)
	}
	return e.finish(op, reads, why)
}

func (e *Executor[O]) performScan(ws *WriteSet[O], op *bus.Op, now int64, reads *Reads) Result[*lock.Request[O]] {
	switch blocked, finished, why := e.scanner.read(ws, op, now, reads); {
	case blocked != nil:
		return Awaits(blocked)
	case finished:
		return e.finish(op, reads, why)
	}
	return Yields[*lock.Request[O]]()
}

// finish returns the result of an operation that has run to its end.
func (e *Executor[O]) finish(op *bus.Op, reads *Reads, why refusal) Result[*lock.Request[O]] {
	return Ends[*lock.Request[O]](reads.within(e.thresholds.Of(limits.ReadBytes), why).failure(e.branch, op))
}

// secondAccess returns the second lock that an operation needs, or nil. A is its first, which it holds.
func (e *Executor[O]) secondAccess(ws *WriteSet[O], a *access[O], op *bus.Op) *access[O] {
	switch op.Verb {
	case bus.Hold:
		return e.locks.access(ws, op.Text)
	case bus.Close:
		return e.locks.access(ws, closePrefix+op.Name)
	case bus.Capture, bus.Release:
		if hold := e.load(a); hold.kind == bus.Held {
			return e.locks.accountOfHold(ws, hold.text)
		}
	default:
	}
	return nil
}

// load gives an access the key's committed value, at its first use. Under escrow the value is not known, and not needed.
func (e *Executor[O]) load(a *access[O]) *entry {
	if !a.loaded && !a.reserved {
		e.committed.load(&a.entry, a.request.Name)
	}
	return &a.entry
}

// AddRead adds a value that the caller has read for an operation, or returns why it is too much.
func (e *Executor[O]) AddRead(op *bus.Op, v bus.Value, reads *Reads) *bus.Failure {
	return e.finish(op, reads, reads.add(v)).Failure
}

// Check returns why the write set may not commit, or nil.
func (e *Executor[O]) Check(ws *WriteSet[O]) *bus.Failure {
	for _, a := range ws.keys {
		if a.kind == bus.Account && a.dirty && a.amount-a.Held < a.Floor {
			return &bus.Failure{Cause: bus.Negative, Branch: e.branch, Name: a.request.Name}
		}
	}
	return nil
}

// Release gives up the write set's locks, its wait and its reservations. Its writes were only ever tentative, so there is
// nothing to undo.
func (e *Executor[O]) Release(ws *WriteSet[O]) {
	for _, a := range ws.keys {
		if a.record != nil {
			e.idempotency.unreserve(a.record)
		}
	}
	ws.idempotencyKey = nil
	e.locks.release(ws)
}

// Len returns the number of committed accounts, text values and holds.
func (e *Executor[O]) Len() int { return e.committed.store.Len() }

// Accounts yields the committed accounts in order. Nothing may be changed meanwhile.
func (e *Executor[O]) Accounts() iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		keys := e.committed.keys()
		for name, a := range keys.Accounts(store.Prefixed(""), false) {
			if !yield(name, a.Balance) {
				return
			}
		}
	}
}

// Texts yields the names and values of the committed text values that start with a prefix. Nothing may be changed meanwhile.
func (e *Executor[O]) Texts(prefix string) iter.Seq2[string, string] {
	return func(yield func(name, text string) bool) {
		keys := e.committed.keys()
		for row := range keys.Walk(store.Prefixed(prefix), false) {
			if row.Kind == bus.Text && !yield(row.Name, row.Text) {
				return
			}
		}
	}
}
