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
// transaction only moves money on a committed account, or holds it, and cannot fail on it whatever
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
	d.blind = len(prefixes) == 0
	for i := range ops {
		op, spec := &ops[i], verb.Of(ops[i].Verb)
		if spec.Target != verb.Key && spec.Target != verb.IdempotencyKey {
			continue
		}
		a, mode := d.planned(lockName(op)), bus.Shared
		switch {
		case spec.Lock == verb.Escrow && !slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(op.Name, prefix) }):
			mode = a.planMove(op)
		case op.Verb.Writes() || op.ForUpdate:
			mode = bus.Exclusive
		}
		a.planMode(mode)
		if spec.Argument == verb.AmountAs {
			d.planned(op.Text).planMode(bus.Exclusive)
		}
	}
}

func (d *Draft[O]) planned(name string) *access[O] {
	if a := d.lookup(name); a != nil {
		return a
	}
	return d.add(d.newAccess(name))
}

func (e *entry) planMode(mode bus.Mode) {
	if e.plan != 0 && e.plan != mode {
		mode = bus.Exclusive
	}
	e.plan = mode
}

// planFreeing adds to the plan the account of a hold that is freed, which is known only once the hold is locked.
func (d *Draft[O]) planFreeing(account *access[O]) *access[O] {
	if d.blind {
		account.planMode(bus.Escrow)
	}
	return account
}

// movement is what a draft does to an account under escrow.
type movement struct {
	delta, held int64 // to its balance, and to the sum of its holds
	peak        int64 // the most that it raises the balance on its way
	fall        int64 // the most that it lowers what is available
}

// planMove counts an operation towards the reservation, and returns the mode that this allows.
func (m *movement) planMove(op *bus.Op) bus.Mode {
	var fits bool
	if op.Verb == bus.Hold {
		m.held, fits = add(m.held, op.Amount)
	} else {
		m.delta, fits = add(m.delta, signed(op))
	}
	rise, riseFits := add(m.delta, -m.held)
	if !fits || !riseFits || rise == math.MinInt64 {
		return bus.Exclusive
	}
	m.peak, m.fall = max(m.peak, m.delta), max(m.fall, -rise)
	return bus.Escrow
}

// acquireEscrow takes the escrow lock and reserves the draft's change. If the account has no
// room for that, now or when a wait for the lock ends, it turns the plan to Exclusive.
func (b *Books[O]) acquireEscrow(d *Draft[O], a *access[O], now int64) (granted, eligible bool) {
	if a.reserved {
		return true, true
	}
	a.slot, a.stored = b.store.Find(a.claim.Name)
	if !a.stored || !b.reserved.hasRoom(&a.entry, b.store.Account(a.slot)) {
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

// reservation is the furthest that an account's pending escrow transactions could lower what is available, and raise the
// balance. Without a floor, either can take all 64 bits.
type reservation struct{ down, up uint64 }

// reservations has the accounts that have any.
type reservations map[store.Slot]reservation

func (all reservations) hasRoom(e *entry, a store.Account) bool {
	r := all[e.slot]
	fall, peak := uint64(e.fall), uint64(e.peak)
	// A movement adds no more to what is held than its fall and its peak together.
	return within(uint64(a.Balance-a.Held-a.Floor), r.down, fall) && within(uint64(math.MaxInt64-a.Balance), r.up, peak) &&
		(e.held == 0 || within(uint64(math.MaxInt64-a.Held), r.down, r.up, fall, peak))
}

func within(room uint64, amounts ...uint64) bool {
	for _, n := range amounts {
		if n > room {
			return false
		}
		room -= n
	}
	return true
}

func (all reservations) add(e *entry) {
	all.change(e.slot, e.fall, e.peak)
	e.reserved, e.dirty = true, true
}

func (all reservations) remove(e *entry) {
	all.change(e.slot, -e.fall, -e.peak)
	e.reserved = false
}

func (all reservations) change(slot store.Slot, down, up int64) {
	r := all[slot]
	if r = (reservation{r.down + uint64(down), r.up + uint64(up)}); r == (reservation{}) {
		delete(all, slot)
	} else {
		all[slot] = r
	}
}
