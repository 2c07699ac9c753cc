package executor

import (
	"iter"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
)

// A text value or a hold expires by a transaction that takes no time: it needs the locks that DELETE or RELEASE would, but
// where nobody has them it need not take them.

// Due is when a key expires.
type Due = store.Due

// Dues yields the expiries that come after one, in order. Nothing may be changed meanwhile.
func (b *Executor[O]) Dues(after Due) iter.Seq[Due] { return b.store.Dues(after) }

// Expiring returns how many keys have an expiry.
func (b *Executor[O]) Expiring() int { return b.store.Expiring() }

// Holds returns how many holds there are.
func (b *Executor[O]) Holds() int { return b.store.Holds() }

func (b *Executor[O]) due(name string) (v store.Value, is bool) {
	v, _ = b.store.Value(name)
	return v, v.Due != 0 && v.Due <= b.clock
}

// Expire removes a key if it is due, and appends the changes that this makes. If a lock is in the way that the draft does not
// hold, it returns a name for that instead. The draft may be nil.
func (b *Executor[O]) Expire(changes []Change, d *WriteSet[O], name string) (_ []Change, obstacle string) {
	v, due := b.due(name)
	if !due {
		return changes, ""
	}
	if obstacle = b.obstacle(d, name); obstacle == "" && v.Held > 0 {
		obstacle = b.obstacle(d, v.Text)
	}
	if obstacle != "" {
		return changes, obstacle
	}
	if v.Held > 0 {
		changes = append(changes, Change{Name: v.Text, Action: Add, Held: -v.Held})
		b.Redo(&changes[len(changes)-1])
	}
	changes = append(changes, Change{Name: name, Action: Remove})
	b.Redo(&changes[len(changes)-1])
	return changes, ""
}

// Redo makes one of the changes that Lapse gives.
func (b *Executor[O]) Redo(c *Change) {
	if b.Witness != nil {
		keys := b.store.Keys(b.clock)
		before := keyOf(keys.Get(c.Name))
		after := before
		after.take(c)
		outcomes(c.Name, &before, &after, b.Witness)
	}
	b.apply(c)
}

// obstacle names the lock or the range of another draft that could tell of a change to a key, or else is empty. Only an account is ever
// in escrow, and freeing a hold commutes with that. A range that is still being cleared has not been read.
func (b *Executor[O]) obstacle(d *WriteSet[O], name string) string {
	switch mode := b.locks.Mode(name); {
	case mode == bus.Escrow, d != nil && d.lookup(name) != nil && d.lookup(name).request.Held() == bus.Exclusive:
		return ""
	case mode != 0:
		return name
	}
	for r := range b.ranges.covering(name) {
		if r != r.writeSet.scans.pending {
			return "the range " + r.prefix
		}
	}
	return ""
}

// LockForExpiry has a draft take the locks that Lapse needs, as Perform would, but wounds nobody. It may return nil without them.
func (b *Executor[O]) LockForExpiry(d *WriteSet[O], name string, now int64) (blocked *lock.Request[O]) {
	if _, due := b.due(name); !due {
		return nil
	}
	d.gentle, d.blind = true, true
	blocked, why := b.lock(d, b.access(d, name), true, now)
	if v, due := b.due(name); blocked == nil && why.cause == 0 && due && v.Held > 0 {
		blocked, _ = b.lock(d, d.planFreeing(b.access(d, v.Text)), true, now)
	}
	return blocked
}

// Overdue returns for how many nanoseconds a key has been due.
func (b *Executor[O]) Overdue(name string) int64 {
	v, _ := b.due(name)
	return b.clock - v.Due
}

// ExpiryBytes returns about how many bytes the changes of a key's Lapse take.
func (b *Executor[O]) ExpiryBytes(name string) int {
	const change = 24
	if v, _ := b.store.Value(name); v.Held > 0 {
		return 2*change + len(name) + len(v.Text)
	}
	return change + len(name)
}
