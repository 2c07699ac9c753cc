package books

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
func (b *Books[O]) Dues(after Due) iter.Seq[Due] { return b.store.Dues(after) }

// Expiring returns how many keys have an expiry.
func (b *Books[O]) Expiring() int { return b.store.Expiring() }

func (b *Books[O]) due(name string) (v store.Value, is bool) {
	v, _ = b.store.Value(name)
	return v, v.Due != 0 && v.Due <= b.clock
}

// Lapse removes a key if it is due, and appends the changes that this makes. If a lock is in the way that the draft does not
// hold, it returns that lock's name instead. The draft may be nil.
func (b *Books[O]) Lapse(changes []Change, d *Draft[O], name string) (_ []Change, obstacle string) {
	v, due := b.due(name)
	switch {
	case !due:
		return changes, ""
	case !b.mayChange(d, name):
		return changes, name
	case v.Held > 0 && !b.mayChange(d, v.Text):
		return changes, v.Text
	case v.Held > 0:
		changes = append(changes, Change{Name: v.Text, Action: Add, Held: -v.Held})
		b.apply(&changes[len(changes)-1])
	}
	changes = append(changes, Change{Name: name, Action: Remove})
	b.apply(&changes[len(changes)-1])
	return changes, ""
}

// mayChange reports whether no other draft can tell. Only an account is ever in escrow, and freeing a hold commutes with that.
func (b *Books[O]) mayChange(d *Draft[O], name string) bool {
	switch b.locks.Mode(name) {
	case 0:
		return b.ranges.count == 0 || len(b.ranges.around(name)) == 0
	case bus.Escrow:
		return true
	default:
		return d != nil && d.lookup(name) != nil && d.lookup(name).claim.Held() == bus.Exclusive
	}
}

// LockForLapse has a draft take the locks that Lapse needs, as Perform would. It may return nil without them.
func (b *Books[O]) LockForLapse(d *Draft[O], name string, now int64) (blocked *lock.Claim[O]) {
	if _, due := b.due(name); !due {
		return nil
	}
	blocked, why := b.lock(d, b.access(d, name), true, now)
	if v, due := b.due(name); blocked == nil && why.cause == 0 && due && v.Held > 0 {
		d.blind = true
		blocked, _ = b.lock(d, d.planFreeing(b.access(d, v.Text)), true, now)
	}
	return blocked
}

// LapseBytes returns about how many bytes the changes of a key's Lapse take.
func (b *Books[O]) LapseBytes(name string) int {
	const change = 24
	if v, _ := b.store.Value(name); v.Held > 0 {
		return 2*change + len(name) + len(v.Text)
	}
	return change + len(name)
}
