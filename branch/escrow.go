package branch

import (
	"math"
	"slices"

	"github.com/txbus/txbus/bus"
)

// A hot account would serialize everything on one lock that is held across a log write. But when a
// transaction only deposits to and withdraws from a committed account, and cannot fail on it whatever
// becomes of the others that are pending there, its order among them does not matter. Those share an
// escrow lock. Any other takes the exclusive lock, and so gets the exact answer.

// reservation is the furthest that an account's pending escrow transactions could move it, each way.
type reservation struct{ down, up int64 }

// planLocks picks each key's lock mode from all the operations of a whole transaction. Taking the
// final mode at first use also spares it a promotion.
func (t *txn) planLocks() {
	// A scan reads every key in its range, so the transaction's own changes must be known exactly.
	scans := slices.ContainsFunc(t.ops, func(op bus.Op) bool { return op.Verb == bus.Scan })
	for i := range t.ops {
		op := &t.ops[i]
		if op.Verb == bus.Scan {
			continue
		}
		a := t.access(lockName(op))
		mode := bus.Shared
		switch {
		case (op.Verb == bus.Deposit || op.Verb == bus.Withdraw) && !scans:
			var fits bool
			if a.delta, fits = add(a.delta, signed(op)); fits && a.delta != math.MinInt64 {
				mode, a.peak = bus.Escrow, max(a.peak, a.delta)
			} else {
				mode = bus.Exclusive
			}
		case op.Verb.Writes() || op.ForUpdate:
			mode = bus.Exclusive
		}
		if a.plan != 0 && a.plan != mode {
			mode = bus.Exclusive
		}
		a.plan = mode
	}
}

// acquireEscrow takes the escrow lock and reserves the transaction's change. If the account has no
// room for that, now or when a wait for the lock ends, it turns the plan to Exclusive.
func (p *participant) acquireEscrow(t *txn, a *access) (granted, eligible bool) {
	if a.reserved {
		return true, true
	}
	if a.slot, a.stored = p.store.Accounts.Find(a.claim.Name); !a.stored || !p.hasRoom(a) {
		// Nothing was learned under the lock, so it can go. Promoting it could deadlock with its twin.
		p.locks.Release(&a.claim)
		a.plan = bus.Exclusive
		return false, false
	}
	if !p.acquire(t, a, bus.Escrow) {
		return false, true
	}
	p.reserve(a)
	return true, true
}

func (p *participant) hasRoom(a *access) bool {
	balance, r := p.store.Accounts.Balance(a.slot), p.reserved[a.slot]
	return -a.delta <= balance-r.down && a.peak <= math.MaxInt64-balance-r.up
}

func (p *participant) reserve(a *access) {
	r := p.reserved[a.slot]
	p.reserved[a.slot] = reservation{r.down + max(-a.delta, 0), r.up + a.peak}
	a.reserved, a.dirty = true, true
}

func (p *participant) unreserve(a *access) {
	r := p.reserved[a.slot]
	if r = (reservation{r.down - max(-a.delta, 0), r.up - a.peak}); r == (reservation{}) {
		delete(p.reserved, a.slot)
	} else {
		p.reserved[a.slot] = r
	}
	a.reserved = false
}
