// Package executor is what operations do to a branch's keys: which locks they take, their tentative writes, escrow, holds, expiry
// and idempotency keys. A transaction is a Draft here, and the caller decides whether it commits. A View is the books as they
// were, to be read under no lock.
//
// It knows nothing of messages, peers or the log. It imports bus, limits, once, spare, threshold and verb, the lock table and the store.
package executor

import (
	"iter"
	"math"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/freelist"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/once"
)

// Executor is one branch's keys. O is the caller's type for the owner of a Draft. Make one with New.
type Executor[O comparable] struct {
	// Witness is told what a commit or an expiry is about to do to each key. It may be nil.
	Witness func(Outcome)

	thresholds threshold.Set
	branch     string
	store      *store.Store
	locks      *lock.Table[O]
	ranges     ranges[O]
	spare      freelist.List[access[O]]
	receipts   receipts
	slice      slice
	pacing     pacing
	// loading is set from Apply until the next commit. A checkpoint comes in pieces, so an account may still lack its holds.
	loading bool

	clock   int64               // the branch's, as last told
	clocked bool                // it has been told
	untimed []func(clock int64) // date the commits that wait for the next reading of it
}

// New returns empty books. They take and release the locks in the table, and the caller acts on its grants and wounds.
func New[O comparable](branch string, locks *lock.Table[O], keys KeyLimits, thresholds threshold.Set) *Executor[O] {
	s := store.New(thresholds)
	return &Executor[O]{
		thresholds: thresholds, branch: branch, store: s, locks: locks, slice: math.MaxInt, spare: freelist.List[access[O]]{Thresholds: thresholds},
		ranges: ranges[O]{byPrefix: map[string][]*rangeLock[O]{}}, receipts: receipts{store: s, KeyLimits: keys, claimed: map[once.Hash]bool{}},
	}
}

// Perform takes the locks that a valid op needs, and applies it to the draft. If a lock is not to be had it does no
// more, and awaits the claim on it: call it again once that is granted. Now tells when such a wait began.
//
// If the slice is used up it is put off: call it again after Allow. A draft that may not wait is put off only in a range.
func (b *Executor[O]) Perform(d *WriteSet[O], op *bus.Op, now int64, reads *Reads) Result[*lock.Request[O]] {
	if op.Verb.Spec().Target == bus.TargetPrefix {
		return b.readRange(d, op, now, reads)
	}
	if b.ranges.count > b.thresholds.Of(manyRanges) && d.mayWait {
		if !b.Allows() {
			return Yields[*lock.Request[O]]()
		}
		b.slice -= slice(b.ranges.count)
	}
	var other *access[O]
	a := b.accessFor(d, op)
	blocked, why := b.lock(d, a, op.Verb.Writes() || op.ForUpdate, now)
	if blocked == nil && why.cause == 0 {
		if other = b.otherKey(d, a, op); other != nil {
			blocked, why = b.lock(d, other, true, now)
		}
	}
	switch {
	case blocked != nil:
		return Awaits(blocked)
	case why.cause == 0:
		why = b.effect(a, other, op, reads)
	}
	return b.ends(op, reads, why)
}

func (b *Executor[O]) ends(op *bus.Op, reads *Reads, why refusal) Result[*lock.Request[O]] {
	return Ends[*lock.Request[O]](reads.within(b.thresholds.Of(limits.ReadBytes), why).failure(b.branch, op))
}

// otherKey returns the second lock that an operation needs, if any, once it has its first.
func (b *Executor[O]) otherKey(d *WriteSet[O], a *access[O], op *bus.Op) *access[O] {
	switch op.Verb {
	case bus.Hold:
		return b.access(d, op.Text)
	case bus.Close:
		return b.access(d, closePrefix+op.Name)
	case bus.Capture, bus.Release:
		if hold := b.load(a); hold.kind == bus.Held {
			return d.planFreeing(b.access(d, hold.text))
		}
	default:
	}
	return nil
}

// lock takes a lock, or joins the queue for it.
func (b *Executor[O]) lock(d *WriteSet[O], a *access[O], writes bool, now int64) (blocked *lock.Request[O], why refusal) {
	mode := bus.Shared
	if writes || a.plan == bus.Exclusive {
		mode = bus.Exclusive
	}
	if mode != bus.Shared && b.ranges.count > 0 && !b.surface(a.request.Name) {
		return nil, tooManyStandIns
	}
	held, escrowed := false, false
	if a.plan == bus.Escrow {
		held, escrowed = b.acquireEscrow(d, a, now)
	}
	if !escrowed {
		held = b.acquire(d, a, mode, now)
	}
	if !held {
		return &a.request, refusal{}
	}
	return nil, refusal{}
}

func (b *Executor[O]) acquire(d *WriteSet[O], a *access[O], mode bus.Mode, now int64) (held bool) {
	if d.mayWait {
		held = b.locks.Acquire(&a.request, mode, now)
	} else {
		held = b.locks.TryAcquire(&a.request, mode)
	}
	d.blocked = d.blocked || !held
	return held
}

// load gives the access the key's committed value, at its first use. Under escrow there is none to know.
func (b *Executor[O]) load(a *access[O]) *entry {
	if a.loaded || a.reserved {
		return &a.entry
	}
	a.loaded = true
	a.slot, a.stored = b.store.Find(a.request.Name)
	if a.stored {
		account := b.store.Account(a.slot)
		a.key = key{kind: bus.Account, amount: account.Balance, Terms: bus.Terms{Floor: account.Floor, Held: account.Held}}
	} else {
		keys := b.store.Keys(b.clock)
		a.key = keyOf(keys.Value(a.request.Name))
	}
	return &a.entry
}

// Check returns why the draft may not commit, or nil.
func (b *Executor[O]) Check(d *WriteSet[O]) *bus.Failure {
	for _, a := range d.keys {
		if a.kind == bus.Account && a.dirty && a.amount-a.Held < a.Floor {
			return &bus.Failure{Cause: bus.Negative, Branch: b.branch, Name: a.request.Name}
		}
	}
	return nil
}

// Release gives up the draft's locks, its wait and its reservations. Its writes were only ever tentative, so there is
// nothing to undo.
func (b *Executor[O]) Release(d *WriteSet[O]) {
	b.releaseRanges(d)
	for _, a := range d.keys {
		if a.reserved {
			a.unreserve()
		}
		if a.receipt != nil {
			delete(b.receipts.claimed, a.receipt.Key)
		}
		b.locks.Release(&a.request)
		if b.ranges.standIns > 0 {
			b.sink(a.request.Name)
		}
		if !d.blocked {
			*a = access[O]{} // or it would keep its owner and its value
			b.spare.Give(a)
		}
	}
	d.keys, d.first, d.byName = nil, [2]*access[O]{}, nil
}

// Len returns the number of committed accounts, text values and holds.
func (b *Executor[O]) Len() int { return b.store.Len() }

// Accounts yields the committed accounts in order. Nothing may be changed meanwhile.
func (b *Executor[O]) Accounts() iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		keys := b.store.Keys(b.clock)
		for name, a := range keys.Accounts(store.Prefixed(""), false) {
			if !yield(name, a.Balance) {
				return
			}
		}
	}
}

// Texts yields the names and values of the committed text values that start with a prefix. Nothing may be changed meanwhile.
func (b *Executor[O]) Texts(prefix string) iter.Seq2[string, string] {
	return func(yield func(name, text string) bool) {
		keys := b.store.Keys(b.clock)
		for row := range keys.Walk(store.Prefixed(prefix), false) {
			if row.Kind == bus.Text && !yield(row.Name, row.Text) {
				return
			}
		}
	}
}
