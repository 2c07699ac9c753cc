package executor

import (
	"iter"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
)

// A text value or a hold expires by a transaction that takes no time: it needs the locks that DELETE or RELEASE would, but
// where nobody has them it need not take them.

// Due is when a key expires.
type Due = store.Due

// Dues yields the expiries that come after one, in order. Nothing may be changed meanwhile.
func (e *Executor[O]) Dues(after Due) iter.Seq[Due] { return e.committed.store.Dues(after) }

// Expiring returns how many keys have an expiry.
func (e *Executor[O]) Expiring() int { return e.committed.store.Expiring() }

// Holds returns how many holds there are.
func (e *Executor[O]) Holds() int { return e.committed.store.Holds() }

// Expire removes a key if it is due, and appends the changes that this makes. If a lock is in the way that the write set does not
// hold, it returns a name for that instead. The write set may be nil.
func (e *Executor[O]) Expire(changes []Change, ws *WriteSet[O], name string) (_ []Change, obstacle string) {
	v, due := e.committed.due(name)
	if !due {
		return changes, ""
	}
	obstacle = e.locks.obstacle(ws, name)
	if obstacle == "" && v.Held > 0 {
		obstacle = e.locks.obstacle(ws, v.Text)
	}
	if obstacle != "" {
		return changes, obstacle
	}
	if v.Held > 0 {
		changes = append(changes, Change{Name: v.Text, Action: Add, Held: -v.Held})
		e.Redo(&changes[len(changes)-1])
	}
	changes = append(changes, Change{Name: name, Action: Remove})
	e.Redo(&changes[len(changes)-1])
	return changes, ""
}

// Redo makes one of the changes that Expire gives.
func (e *Executor[O]) Redo(c *Change) {
	if e.Observer != nil {
		keys := e.committed.keys()
		before := keyOf(keys.Get(c.Name))
		after := before
		after.apply(c)
		outcomes(c.Name, &before, &after, e.Observer)
	}
	e.committed.apply(c)
}

// LockForExpiry has a write set take the locks that Expire needs, as Perform would, but wounds nobody. It returns the request that
// must wait, or nil. With nil it may still lack them: the key may not be due, or there may be no room for proxy locks.
func (e *Executor[O]) LockForExpiry(ws *WriteSet[O], name string, now int64) (blocked *lock.Request[O]) {
	v, due := e.committed.due(name)
	if !due {
		return nil
	}
	ws.neverWounds, ws.neverScans = true, true
	blocked, why := e.locks.lock(ws, e.locks.access(ws, name), true, now)
	if blocked == nil && why.cause == 0 && v.Held > 0 {
		blocked, _ = e.locks.lock(ws, e.locks.accountOfHold(ws, v.Text), true, now)
	}
	return blocked
}

// Overdue returns for how many nanoseconds a key has been due.
func (e *Executor[O]) Overdue(name string) int64 {
	v, _ := e.committed.due(name)
	return e.committed.clock - v.Due
}

// ExpiryBytes returns about how many bytes of log the changes of a key's expiry take.
func (e *Executor[O]) ExpiryBytes(name string) int {
	const change = 24
	if v, _ := e.committed.store.Value(name); v.Held > 0 {
		return 2*change + len(name) + len(v.Text)
	}
	return change + len(name)
}
