package expiry

import (
	"cmp"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

var maxWaiters = threshold.New("expiry.maxWaiters", 1024, 1)

// A waiter stays for as long as its key is overdue, within these, so that in the end it outlasts readers that overlap.
const leastWait, longestWait = 250 * time.Millisecond, 4 * time.Second

// waiter is a transaction that queues for one lock, on behalf of the keys that this lock is in the way of. It neither wounds nor is
// wounded, and the deadlock detector does not hear of it. So it gives up after a while, which breaks any cycle that it is in, and
// another follows.
type waiter struct {
	txn          *txn.Txn
	lock         string
	keys         []string
	since, until time.Duration
}

// await gives a key to the waiter for the lock that is in its way. One that gets none is left to the sweep.
func (x *Expirer) await(obstacle, name string) {
	if w := x.byLock[obstacle]; w != nil {
		if len(w.keys) < x.Proc.Thresholds.Of(batchKeys) && !slices.Contains(w.keys, name) {
			w.keys = append(w.keys, name)
		}
		return
	}
	if len(x.waiters) >= x.Proc.Thresholds.Of(maxWaiters) {
		return
	}
	x.lastAge++
	now := x.Proc.Now.Mono
	w := &waiter{
		txn: x.Txns.NewOwn(ID, x.lastAge), lock: obstacle, keys: []string{name},
		since: now, until: now + min(max(time.Duration(x.Exec.Overdue(name)), leastWait), longestWait),
	}
	at, _ := slices.BinarySearchFunc(x.waiters, w.until+1, func(other *waiter, until time.Duration) int { return cmp.Compare(other.until, until) })
	x.waiters = slices.Insert(x.waiters, at, w)
	x.byLock[obstacle], x.byLock[name] = w, w // it takes the key's own lock too
	if x.lock(w) {
		x.dismiss(w)
	}
}

// lock takes the locks of a waiter's first key, and reports false if it must wait for one.
func (x *Expirer) lock(w *waiter) bool {
	blocked := x.Exec.LockForExpiry(&w.txn.WriteSet, w.keys[0], x.Proc.Now.Wall)
	if blocked != nil {
		x.Conflicts.Wait(w.txn, txn.Wait{Request: blocked, Since: w.since, Waiter: x})
	}
	return blocked == nil
}

func (x *Expirer) waiterOf(t *txn.Txn) *waiter {
	return x.waiters[slices.IndexFunc(x.waiters, func(w *waiter) bool { return w.txn == t })]
}

// Granted is part of txn.Waiter.
func (x *Expirer) Granted(t *txn.Txn) {
	w := x.waiterOf(t)
	if !x.lock(w) {
		return
	}
	n := 0
	for room := x.room(); n < len(w.keys) && x.Status.Trouble() == ""; n++ {
		room -= x.Exec.ExpiryBytes(w.keys[n])
		if room < 0 {
			break
		}
	}
	x.expire(&t.WriteSet, w.keys[:n])
	x.dismiss(w)
}

// Refused is part of txn.Waiter. Others may be waiting only for the waiter.
func (x *Expirer) Refused(t *txn.Txn, _ *bus.Failure) { x.dismiss(x.waiterOf(t)) }

// dismiss releases a waiter's locks. Its write set has nothing to commit.
func (x *Expirer) dismiss(w *waiter) {
	x.waiters = slices.DeleteFunc(x.waiters, func(other *waiter) bool { return other == w })
	delete(x.byLock, w.lock)
	delete(x.byLock, w.keys[0])
	x.Contention.EndWait(w.txn)
	x.Exec.Release(&w.txn.WriteSet)
	w.txn.End(txn.Aborted, x.Proc.Now.Mono)
}
