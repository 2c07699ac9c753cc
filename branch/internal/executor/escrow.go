package executor

import (
	"math"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
)

// escrow grants escrow locks, and keeps the sums of their reservations, which the table stores with each lock.
//
// A hot account would serialize everything on one lock that is held until the commit. But when a transaction only moves money on a
// committed account, or holds it, and cannot fail on it whatever becomes of the others that are pending there, its order among them
// does not matter. Those share an escrow lock. Any other takes the exclusive lock, and so gets the exact answer.
type escrow[O comparable] struct {
	table *lock.Table[O]
	store *store.Store
}

// Reservation is the furthest that a transaction moves an account on its way, under an escrow lock. Neither is negative.
type Reservation struct {
	Rise int64 // of the balance
	Fall int64 // of what is available, which is the balance less the holds
}

// movement is what a write set does to an account under escrow.
type movement struct {
	delta, heldDelta int64 // to its balance, and to the sum of its holds
	Reservation
}

// planMove counts an operation towards the reservation, and returns the mode that this allows.
func (m *movement) planMove(op *bus.Op) bus.Mode {
	var fits bool
	if op.Verb == bus.Hold {
		m.heldDelta, fits = add(m.heldDelta, op.Amount)
	} else {
		m.delta, fits = add(m.delta, signed(op))
	}
	available, availableFits := add(m.delta, -m.heldDelta)
	if !fits || !availableFits || available == math.MinInt64 {
		return bus.Exclusive
	}
	m.Rise, m.Fall = max(m.Rise, m.delta), max(m.Fall, -available)
	return bus.Escrow
}

// acquire takes the escrow lock and reserves the planned movement. If the account has no room for that, now or when a wait for the
// lock ends, it is not eligible, and the plan becomes Exclusive.
func (es *escrow[O]) acquire(ws *WriteSet[O], a *access[O], now int64) (granted, eligible bool) {
	if a.reserved {
		return true, true
	}
	a.slot, a.hasSlot = es.store.Find(a.request.Name)
	granted = a.hasSlot && es.table.TryAcquire(&a.request, bus.Escrow)
	if !a.hasSlot || !a.fits(es.table.Reserved(&a.request), es.store.Account(a.slot)) {
		// Nothing was read under the lock, so it can go. To promote it could deadlock with another holder that does the same.
		es.table.Release(&a.request)
		a.plan = bus.Exclusive
		return false, false
	}
	if !granted && !ws.acquire(es.table, a, bus.Escrow, now) {
		return false, true
	}
	es.reserve(a)
	return true, true
}

// restore gives an access that holds the escrow lock the movement that it has voted with. It reports false if there is no such account.
func (es *escrow[O]) restore(a *access[O], voted movement) bool {
	a.slot, a.hasSlot = es.store.Find(a.request.Name)
	if a.hasSlot {
		a.movement = voted
		es.reserve(a)
	}
	return a.hasSlot
}

// reserve adds the movement to the sums of the lock that it holds.
func (*escrow[O]) reserve(a *access[O]) {
	sums := a.request.Reserved()
	sums.Down += uint64(a.Fall)
	sums.Up += uint64(a.Rise)
	a.reserved, a.dirty = true, true
}

func (*escrow[O]) unreserve(a *access[O]) {
	sums := a.request.Reserved()
	sums.Down -= uint64(a.Fall)
	sums.Up -= uint64(a.Rise)
	a.reserved = false
}

// fits reports whether an account has room for the movement. R is the furthest that its pending escrow transactions could
// lower what is available, and raise the balance. Without a floor, either can take all 64 bits.
func (m *movement) fits(r lock.Reserved, a store.Account) bool {
	fall, rise := uint64(m.Fall), uint64(m.Rise)
	// A movement adds no more to what is held than its fall and its rise together.
	return within(uint64(a.Balance-a.Held-a.Floor), r.Down, fall) && within(uint64(math.MaxInt64-a.Balance), r.Up, rise) &&
		(m.heldDelta == 0 || within(uint64(math.MaxInt64-a.Held), r.Down, r.Up, fall, rise))
}

// within reports whether amounts add up to no more than room, without a sum that could overflow.
func within(room uint64, amounts ...uint64) bool {
	for _, n := range amounts {
		if n > room {
			return false
		}
		room -= n
	}
	return true
}
