// Package books is what operations do to a branch's keys: which locks they take, their tentative writes, escrow, and
// idempotency keys. A transaction is a Draft here, and the caller decides whether it commits. A View is the books as they
// were, to be read under no lock.
//
// It knows nothing of messages, peers or the log. It imports bus, limits and verb, the lock table and the store.
package books

import (
	"iter"
	"math"
	"time"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/verb"
)

// Books is one branch's keys. O is the caller's type for the owner of a Draft. Make one with New.
type Books[O comparable] struct {
	branch   string
	store    *store.Store
	locks    *lock.Table[O]
	ranges   ranges[O]
	reserved reservations
	receipts receipts
	slice    slice
}

// New returns empty books. They take and release the locks in the table, and the caller acts on its grants and wounds.
func New[O comparable](branch string, locks *lock.Table[O], keyLifetime time.Duration) *Books[O] {
	s := store.New()
	return &Books[O]{
		branch: branch, store: s, locks: locks, reserved: reservations{}, slice: math.MaxInt,
		ranges: ranges[O]{byPrefix: map[string][]*rangeLock[O]{}}, receipts: receipts{store: s, lifetime: int64(keyLifetime)},
	}
}

// Perform takes the locks that a valid op needs, and applies it to the draft. If a lock is not to be had it does no
// more, and returns the claim on it: call it again once that is granted. Now tells when such a wait began.
//
// It also stops when the slice is used up. Reads is then Unfinished: call it again after Allow.
func (b *Books[O]) Perform(d *Draft[O], op *bus.Op, now int64, reads *Reads) (blocked *lock.Claim[O], f *bus.Failure) {
	if verb.Of(op.Verb).Target == verb.Prefix {
		blocked, why := b.readRange(d, op, now, reads)
		return blocked, why.failure(b.branch, op)
	}
	if b.ranges.count > manyRanges && d.mayWait {
		if !b.Allows() {
			reads.long = &longRead{} // only so that it is Unfinished
			return nil, nil
		}
		reads.long = nil
		b.slice -= slice(b.ranges.count)
	}
	if b.ranges.count > 0 && !b.surface(d, op) {
		return nil, tooManyStandIns.failure(b.branch, op)
	}
	a, held := b.lockFor(d, op, now)
	switch {
	case !held:
		return &a.claim, nil
	case a.reserved:
		return nil, nil // the reservation covers all the draft's operations on this key, and none can fail
	}
	return nil, b.effect(a, op, reads).failure(b.branch, op)
}

// lockFor takes the lock on op's key, or joins the queue for it.
func (b *Books[O]) lockFor(d *Draft[O], op *bus.Op, now int64) (a *access[O], held bool) {
	a = b.access(d, lockName(op))
	if a.plan == bus.Escrow {
		if granted, eligible := b.acquireEscrow(d, a, now); eligible {
			return a, granted
		}
	}
	if a.excludesReaders(op) {
		return a, b.acquire(d, a, bus.Exclusive, now)
	}
	return a, b.acquire(d, a, bus.Shared, now)
}

func (e *entry) excludesReaders(op *bus.Op) bool {
	return op.Verb.Writes() || op.ForUpdate || e.plan == bus.Exclusive
}

func (b *Books[O]) acquire(d *Draft[O], a *access[O], mode bus.Mode, now int64) bool {
	if !d.mayWait {
		return b.locks.TryAcquire(&a.claim, mode)
	}
	return b.locks.Acquire(&a.claim, mode, now)
}

// load gives the access the key's committed value, at its first use.
func (b *Books[O]) load(a *access[O]) *entry {
	if a.loaded {
		return &a.entry
	}
	a.loaded = true
	a.slot, a.stored = b.store.Find(a.claim.Name)
	if a.stored {
		a.kind, a.amount = bus.Account, b.store.Balance(a.slot)
	} else if text, ok := b.store.Text(a.claim.Name); ok {
		a.kind, a.text = bus.Text, text
	}
	return &a.entry
}

// Check returns why the draft may not commit, or nil.
func (b *Books[O]) Check(d *Draft[O]) *bus.Failure {
	for _, a := range d.keys {
		if a.kind == bus.Account && a.dirty && a.amount < 0 {
			return &bus.Failure{Cause: bus.Negative, Branch: b.branch, Name: a.claim.Name}
		}
	}
	return nil
}

// Release gives up the draft's locks, its wait and its reservations. Its writes were only ever tentative, so there is
// nothing to undo.
func (b *Books[O]) Release(d *Draft[O]) {
	b.releaseRanges(d)
	for _, a := range d.keys {
		if a.reserved {
			b.reserved.remove(&a.entry)
		}
		b.locks.Release(&a.claim)
		if b.ranges.standIns > 0 {
			b.sink(a.claim.Name)
		}
	}
	d.keys, d.byName = nil, nil
}

// Len returns the number of committed accounts and text values.
func (b *Books[O]) Len() int { return b.store.Len() }

// Accounts yields the committed accounts in order. Nothing may be changed meanwhile.
func (b *Books[O]) Accounts() iter.Seq2[string, int64] {
	keys := b.store.Keys()
	return keys.Accounts(store.Prefixed(""), false)
}
