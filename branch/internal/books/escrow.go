package books

import (
	"math"
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/verb"
)

// A hot account would serialize everything on one lock that is held until the commit. But when a
// transaction only deposits to and withdraws from a committed account, and cannot fail on it whatever
// becomes of the others that are pending there, its order among them does not matter. Those share an
// escrow lock. Any other takes the exclusive lock, and so gets the exact answer.

// plannedPrefixes is how many prefixes a plan tells apart. With more, it takes every key to be scanned.
const plannedPrefixes = 16

// Plan picks each key's lock mode from all the operations that the draft will have, before the first is performed.
// Only a plan gives a key escrow. Taking the final mode at first use also spares it a promotion.
func (d *Draft[O]) Plan(ops []bus.Op) {
	// A scan reads every key in its range, so the draft's own changes there must be known exactly.
	var prefixes []string
	for i := range ops {
		if verb.Of(ops[i].Verb).Target == verb.Prefix && !slices.Contains(prefixes, ops[i].Name) {
			if prefixes = append(prefixes, ops[i].Name); len(prefixes) > plannedPrefixes {
				prefixes = []string{""}
				break
			}
		}
	}
	for i := range ops {
		op, spec := &ops[i], verb.Of(ops[i].Verb)
		if spec.Target == verb.Prefix {
			continue
		}
		a := d.lookup(lockName(op))
		if a == nil {
			a = d.add(d.newAccess(lockName(op)))
		}
		mode := bus.Shared
		switch {
		case spec.Lock == verb.Escrow && !slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(op.Name, prefix) }):
			mode = a.planChange(signed(op))
		case op.Verb.Writes() || op.ForUpdate:
			mode = bus.Exclusive
		}
		if a.plan != 0 && a.plan != mode {
			mode = bus.Exclusive
		}
		a.plan = mode
	}
}

// planChange counts an amount towards the reservation, and returns the mode that this allows.
func (e *entry) planChange(amount int64) bus.Mode {
	var fits bool
	e.delta, fits = add(e.delta, amount)
	if !fits || e.delta == math.MinInt64 {
		return bus.Exclusive
	}
	e.peak = max(e.peak, e.delta)
	return bus.Escrow
}

// acquireEscrow takes the escrow lock and reserves the draft's change. If the account has no
// room for that, now or when a wait for the lock ends, it turns the plan to Exclusive.
func (b *Books[O]) acquireEscrow(d *Draft[O], a *access[O], now int64) (granted, eligible bool) {
	if a.reserved {
		return true, true
	}
	a.slot, a.stored = b.store.Find(a.claim.Name)
	if !a.stored || !b.reserved.hasRoom(&a.entry, b.store.Balance(a.slot)) {
		// Nothing was learned under the lock, so it can go. Promoting it could deadlock with its twin.
		b.locks.Release(&a.claim)
		a.plan = bus.Exclusive
		return false, false
	}
	if !b.acquire(d, a, bus.Escrow, now) {
		return false, true
	}
	b.reserved.add(&a.entry)
	return true, true
}

// reservation is the furthest that an account's pending escrow transactions could move it, each way.
type reservation struct{ down, up int64 }

// reservations has the accounts that have any.
type reservations map[store.Slot]reservation

func (all reservations) hasRoom(e *entry, balance int64) bool {
	r := all[e.slot]
	return -e.delta <= balance-r.down && e.peak <= math.MaxInt64-balance-r.up
}

func (all reservations) add(e *entry) {
	r := all[e.slot]
	all[e.slot] = reservation{r.down + max(-e.delta, 0), r.up + e.peak}
	e.reserved, e.dirty = true, true
}

func (all reservations) remove(e *entry) {
	r := all[e.slot]
	r = reservation{r.down - max(-e.delta, 0), r.up - e.peak}
	if r == (reservation{}) {
		delete(all, e.slot)
	} else {
		all[e.slot] = r
	}
	e.reserved = false
}
