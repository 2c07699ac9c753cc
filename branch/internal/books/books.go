// Package books is what operations do to a branch's keys: which locks they take, their tentative writes, escrow, and
// idempotency keys. A transaction is a Draft here, and the caller decides whether it commits.
//
// It knows nothing of messages, peers or the log. It imports bus, limits and verb, the lock table and the store.
package books

import (
	"iter"
	"slices"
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
	reserved reservations
	receipts receipts
}

// New returns empty books. They take and release the locks in the table, and the caller acts on its grants and wounds.
func New[O comparable](branch string, locks *lock.Table[O], keyLifetime time.Duration) *Books[O] {
	s := store.New()
	return &Books[O]{
		branch: branch, store: s, locks: locks, reserved: reservations{},
		receipts: receipts{kept: &s.Receipts, lifetime: int64(keyLifetime)},
	}
}

// Perform takes the locks that a valid op needs, and applies it to the draft. If a lock is not to be had it does no
// more, and returns the claim on it: call it again once that is granted. Now tells when such a wait began.
func (b *Books[O]) Perform(d *Draft[O], op *bus.Op, now int64, reads *Reads) (blocked *lock.Claim[O], f *bus.Failure) {
	a, held := b.lockFor(d, op, now)
	switch {
	case !held:
		return &a.claim, nil
	case a.reserved:
		return nil, nil // the reservation covers all the draft's operations on this key, and none can fail
	}
	why := b.effect(d, a, op, reads)
	switch {
	case why.cause == 0:
		return nil, nil
	case verb.Of(op.Verb).Target == verb.IdempotencyKey:
		return nil, &bus.Failure{Cause: why.cause, Branch: b.branch, Detail: "key " + op.Name}
	}
	return nil, &bus.Failure{Cause: why.cause, Branch: b.branch, Name: op.Name, Detail: why.detail}
}

// lockFor takes the locks that op needs. It returns the access to op's target, or else the one that waits.
func (b *Books[O]) lockFor(d *Draft[O], op *bus.Op, now int64) (a *access[O], held bool) {
	spec := verb.Of(op.Verb)
	if spec.Target == verb.Prefix {
		return &d.branchWide, b.acquire(d, &d.branchWide, bus.Shared, now)
	}
	if spec.Target == verb.Key && op.Verb.Writes() && !b.acquire(d, &d.branchWide, bus.Escrow, now) {
		return &d.branchWide, false
	}
	a = d.access(lockName(op))
	if a.plan == bus.Escrow {
		if granted, eligible := b.acquireEscrow(d, a, now); eligible {
			return a, granted
		}
	}
	if op.Verb.Writes() || op.ForUpdate || a.plan == bus.Exclusive {
		return a, b.acquire(d, a, bus.Exclusive, now)
	}
	return a, b.acquire(d, a, bus.Shared, now)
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
	a.slot, a.stored = b.store.Accounts.Find(a.claim.Name)
	if a.stored {
		a.kind, a.amount = bus.Account, b.store.Accounts.Balance(a.slot)
	} else if text, ok := b.store.Texts.Get(a.claim.Name); ok {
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
	b.release(&d.branchWide)
	for _, a := range d.keys {
		b.release(a)
	}
	d.keys, d.byName = nil, nil
}

func (b *Books[O]) release(a *access[O]) {
	if a.reserved {
		b.reserved.remove(&a.entry)
	}
	b.locks.Release(&a.claim)
}

// Len returns the number of committed accounts and text values.
func (b *Books[O]) Len() int { return b.store.Len() }

// Accounts yields the committed accounts in order. Nothing may be changed meanwhile.
func (b *Books[O]) Accounts() iter.Seq2[string, int64] { return b.store.Accounts.From("") }

// Locked returns how many locks are worth showing.
func (b *Books[O]) Locked() int {
	if b.onlyWritersHoldEveryKey() {
		return b.locks.Locked() - 1
	}
	return b.locks.Locked()
}

// LockNames returns the locks that are worth showing, in order.
func (b *Books[O]) LockNames() []string {
	return slices.DeleteFunc(b.locks.Names(), func(name string) bool { return name == everyKey && b.onlyWritersHoldEveryKey() })
}

// onlyWritersHoldEveryKey reports whether the branch-wide lock is held but in nobody's way.
func (b *Books[O]) onlyWritersHoldEveryKey() bool {
	holders := b.locks.Holders(everyKey)
	return len(holders) > 0 && holders[0].Held() == bus.Escrow && len(b.locks.Waiters(everyKey)) == 0
}
