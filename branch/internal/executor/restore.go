package executor

import (
	"fmt"

	"github.com/txbus/txbus/bus"
)

// Restore gives a write set one of its Changes back, with the lock, as its vote is replayed. An error's text goes after the
// transaction's name.
func (e *Executor[O]) Restore(ws *WriteSet[O], c *Change) error {
	if c.Action == LockRange {
		if c.Mode != bus.Shared || len(c.Range.Prefix) > bus.MaxNameBytes {
			return impossibleLock(c.Range.From)
		}
		e.locks.ranges.restore(ws, *c.Range)
		return nil
	}
	a, mode := e.locks.access(ws, c.Name), c.Mode
	if c.Action == Lock && mode == bus.Exclusive && isKey(c.Name) {
		mode = bus.Shared // it has only read the key, and will write no more. See formats.ReadForUpdate
	}
	if a.request.Held() != 0 || !c.fitsLock() || !c.wellFormed() || !e.locks.table.TryAcquire(&a.request, mode) {
		return impossibleLock(c.Name)
	}
	switch {
	case c.Action == Lock:
	case c.Action == KeepRecords:
		if !e.idempotency.restore(&a.entry, c) {
			return impossibleLock(c.Name)
		}
	case c.Mode == bus.Escrow:
		if !e.locks.escrow.restore(a, movement{delta: c.Amount, heldDelta: c.Held, Reservation: c.Reservation}) {
			return impossibleKind(c.Name)
		}
	default:
		en := e.load(a)
		if c.Action == Expire && (en.hasSlot || en.kind == bus.Absent) {
			return impossibleKind(c.Name)
		}
		en.dirty, en.replaced = true, en.apply(c)
	}
	return nil
}

func impossibleLock(name string) error {
	return fmt.Errorf("votes with a lock on %q that it cannot have had", name)
}

func impossibleKind(name string) error {
	return fmt.Errorf("changes %q as the wrong kind of key", name)
}

// fitsLock reports whether the lock is one under which a write set takes the action.
func (c *Change) fitsLock() bool {
	switch {
	case c.Action == Lock:
		return c.Mode != 0
	case isIdempotencyKey(c.Name) != (c.Action == KeepRecords):
		return false
	}
	return c.Mode == bus.Exclusive || c.Mode == bus.Escrow && c.Action == Add
}
