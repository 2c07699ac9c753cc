package executor

import (
	"math"
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// A hot account would serialize everything on one lock that is held until the commit. But when a
// transaction only moves money on a committed account, or holds it, and cannot fail on it whatever
// becomes of the others that are pending there, its order among them does not matter. Those share an
// escrow lock. Any other takes the exclusive lock, and so gets the exact answer.

// plannedPrefixes is how many prefixes a plan tells apart. With more, it takes every key to be scanned.
var plannedPrefixes = threshold.New("books.plannedPrefixes", 16, 0, 1)

// Plan picks each key's lock mode from all the operations that the draft will have, before the first is performed.
// Only a plan gives a key escrow. Taking the final mode at first use also spares it a promotion.
func (b *Executor[O]) Plan(d *WriteSet[O], ops []bus.Op) {
	// A scan reads every key in its range, so the draft's own changes there must be known exactly.
	var prefixes []string
	for i := range ops {
		if ops[i].Verb.Spec().Target == bus.TargetPrefix && !slices.Contains(prefixes, ops[i].Name) {
			if prefixes = append(prefixes, ops[i].Name); len(prefixes) > b.thresholds.Of(plannedPrefixes) {
				prefixes = []string{""}
				break
			}
		}
	}
	d.blind = len(prefixes) == 0
	for i := range ops {
		op, spec := &ops[i], ops[i].Verb.Spec()
		if spec.Target != bus.TargetKey && spec.Target != bus.TargetIdempotencyKey {
			continue
		}
		a, mode := b.accessFor(d, op), bus.Shared
		switch {
		case spec.Lock == bus.LockEscrow && !slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(op.Name, prefix) }):
			mode = a.planMove(op)
		case op.Verb.Writes() || op.ForUpdate:
			mode = bus.Exclusive
		}
		a.planMode(mode)
		if spec.Argument == bus.ArgAmountAs {
			b.access(d, op.Text).planMode(bus.Exclusive)
		}
	}
}

func (e *entry) planMode(mode bus.Mode) {
	if e.plan != 0 && e.plan != mode {
		mode = bus.Exclusive
	}
	e.plan = mode
}

// planFreeing adds to the plan the account of a hold that is freed, which is known only once the hold is locked.
func (d *WriteSet[O]) planFreeing(account *access[O]) *access[O] {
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
func (b *Executor[O]) acquireEscrow(d *WriteSet[O], a *access[O], now int64) (granted, eligible bool) {
	if a.reserved {
		return true, true
	}
	a.slot, a.stored = b.store.Find(a.request.Name)
	granted = a.stored && b.locks.TryAcquire(&a.request, bus.Escrow)
	if !a.stored || !a.fits(b.locks.Reserved(&a.request), b.store.Account(a.slot)) {
		// Nothing was learned under the lock, so it can go. Promoting it could deadlock with its twin.
		b.locks.Release(&a.request)
		a.plan = bus.Exclusive
		return false, false
	}
	if !granted && !b.acquire(d, a, bus.Escrow, now) {
		return false, true
	}
	a.reserve()
	return true, true
}

// fits reports whether an account has room for the movement. R is the furthest that its pending escrow transactions could
// lower what is available, and raise the balance. Without a floor, either can take all 64 bits.
func (m *movement) fits(r lock.Reserved, a store.Account) bool {
	fall, peak := uint64(m.fall), uint64(m.peak)
	// A movement adds no more to what is held than its fall and its peak together.
	return within(uint64(a.Balance-a.Held-a.Floor), r.Down, fall) && within(uint64(math.MaxInt64-a.Balance), r.Up, peak) &&
		(m.held == 0 || within(uint64(math.MaxInt64-a.Held), r.Down, r.Up, fall, peak))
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

// reserve adds the movement to the sums of the lock that it holds.
func (a *access[O]) reserve() {
	r := a.request.Reserved()
	r.Down += uint64(a.fall)
	r.Up += uint64(a.peak)
	a.reserved, a.dirty = true, true
}

func (a *access[O]) unreserve() {
	r := a.request.Reserved()
	r.Down -= uint64(a.fall)
	r.Up -= uint64(a.peak)
	a.reserved = false
}
