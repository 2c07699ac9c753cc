package branch

import (
	"cmp"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// The owner expires keys by transactions of its own. One takes effect as it is written, as a commit does: whoever sees it
// is answered only after a later append, and without its record the next owner would expire the key again.
//
// A key whose lock is taken gets a waiter, which queues as the oldest transaction would. But it neither wounds nor is wounded, and
// the detector does not hear of it. So it gives up after a while, which breaks any cycle that it is in, and another follows.

var (
	// One append carries a batch: so many keys, or so many bytes of names. A log that is short of room may take the least. Both
	// sizes must hold one key's changes.
	batchKeys       = threshold.New("expiry.batchKeys", 512, 1, 2)
	batchBytes      = threshold.New("expiry.batchBytes", 16<<10, 60)
	leastBatchBytes = threshold.New("expiry.leastBatchBytes", 1<<10, 60)
	// batchReceipts is how many idempotency keys go between two flushes.
	batchReceipts = threshold.New("expiry.batchReceipts", 4096, 1)
	maxWaiters    = threshold.New("expiry.maxWaiters", 1024, 1)
)

const (
	// A sweep goes over the keys that were passed by. It rests after a batch that has got nowhere, and between two rounds.
	sweepRest, sweepInterval = 2 * time.Millisecond, 100 * time.Millisecond
	// A waiter stays for as long as its key is overdue, within these, so that in the end it outlasts readers that overlap.
	leastWait, longestWait = 250 * time.Millisecond, 4 * time.Second
)

// expiryID is how the owner's own transactions show in waits and wounds.
var expiryID = bus.TxnID{Coord: "expiry"}

// expirer expires the text values, holds and idempotency keys that are due.
type expirer struct {
	p *participant

	// Every key up to front has been tried once. The sweep follows it, so that those which are locked hold up no others.
	front, swept executor.Due
	sweepAt      time.Duration
	logging      bool // a batch is on its way into the log

	waiters []*txn // in the order that they give up
	byLock  map[string]*txn
	lastAge int64 // counts from 1, and so is before any time

	moreReceipts bool // idempotency keys are due. They need no lock and no record
	expired      uint64
}

// waiter is the keys that one lock has been in the way of.
type waiter struct {
	lock  string
	keys  []string
	until time.Duration
}

// flush expires the next batch.
func (x *expirer) flush() {
	now := x.p.now.Mono
	x.moreReceipts = x.p.exec.ExpireIdempotencyKeys(x.p.env.Thresholds.Of(batchReceipts))
	for len(x.waiters) > 0 && now >= x.waiters[0].expiry.until {
		x.dismiss(x.waiters[0])
	}
	if x.resting() {
		return
	}
	if now >= x.sweepAt {
		x.sweep()
	}
	clock := x.p.log.Clock(x.p.now)
	var names []string
	names, x.front = x.list(x.front, func(d executor.Due) bool { return d.At <= clock })
	x.lapse(nil, names)
}

func (x *expirer) resting() bool {
	return x.p.exec.Expiring() == 0 || x.logging || x.p.peers.trouble != ""
}

// wake returns when to call flush again.
func (x *expirer) wake() time.Duration {
	if x.moreReceipts {
		return x.p.now.Mono
	}
	wake := node.Never
	if len(x.waiters) > 0 {
		wake = x.waiters[0].expiry.until
	}
	if x.resting() {
		return wake
	}
	for d := range x.p.exec.Dues(executor.Due{}) {
		if !x.front.Before(d) {
			wake = min(wake, x.sweepAt)
		}
		break
	}
	for d := range x.p.exec.Dues(x.front) {
		// Keys that fall due close together share an append, and a log without room is not asked again at once.
		return min(wake, x.p.now.Mono+min(max(time.Duration(d.At-x.p.log.Clock(x.p.now)), sweepRest), node.Tick))
	}
	return wake
}

func (x *expirer) sweep() {
	names, reached := x.list(x.swept, func(d executor.Due) bool { return !x.front.Before(d) })
	before := x.expired
	x.lapse(nil, names)
	switch x.swept = reached; {
	case len(names) == 0:
		x.swept, x.sweepAt = executor.Due{}, x.p.now.Mono+sweepInterval
	case x.expired == before:
		x.sweepAt = x.p.now.Mono + sweepRest
	}
}

// list returns a batch of the keys that follow a place in the order, and the last one's place.
func (x *expirer) list(after executor.Due, within func(executor.Due) bool) (names []string, reached executor.Due) {
	reached, room := after, 0
	for d := range x.p.exec.Dues(after) {
		if !within(d) || len(names) == x.p.env.Thresholds.Of(batchKeys) {
			break
		}
		if len(names) == 0 {
			room = x.room()
		}
		if room -= x.p.exec.ExpiryBytes(d.Name); room < 0 {
			break
		}
		names, reached = append(names, d.Name), d
	}
	return names, reached
}

// room returns how many bytes of changes the log takes now.
func (x *expirer) room() int {
	for _, bytes := range [...]int{x.p.env.Thresholds.Of(batchBytes), x.p.env.Thresholds.Of(leastBatchBytes)} {
		if x.p.log.AdmitsExpiries(x.p.now, bytes) {
			return bytes
		}
	}
	return 0
}

// lapse expires keys, under a waiter's locks if there is one.
func (x *expirer) lapse(writeSet *executor.WriteSet[*txn], names []string) {
	p := x.p
	var changes []executor.Change
	for _, name := range names {
		more, obstacle := p.exec.Expire(changes, writeSet, name)
		switch {
		case len(more) > len(changes):
			changes = more
			x.expired++
		case obstacle != "" && writeSet == nil:
			x.await(obstacle, name)
		}
	}
	if len(changes) == 0 {
		return
	}
	p.feed.Tick()
	p.feed.Commit(expiryID, nil)
	p.write(&record.Record{Kind: record.Expired, Changes: changes})
	p.log.Shrank()
	x.logging = true
	p.log.Sync(func() { x.logging = false })
}

// await gives a key to the waiter for the lock that is in its way. One that gets none is left to the sweep.
func (x *expirer) await(obstacle, name string) {
	if t := x.byLock[obstacle]; t != nil {
		if len(t.expiry.keys) < x.p.env.Thresholds.Of(batchKeys) && !slices.Contains(t.expiry.keys, name) {
			t.expiry.keys = append(t.expiry.keys, name)
		}
		return
	}
	if len(x.waiters) >= x.p.env.Thresholds.Of(maxWaiters) {
		return
	}
	x.lastAge++
	until := x.p.now.Mono + min(max(time.Duration(x.p.exec.Overdue(name)), leastWait), longestWait)
	t := &txn{id: expiryID, age: x.lastAge, waitedAt: x.p.now.Mono, expiry: &waiter{lock: obstacle, keys: []string{name}, until: until}}
	t.writeSet.Open(t, true)
	at, _ := slices.BinarySearchFunc(x.waiters, until+1, func(t *txn, until time.Duration) int { return cmp.Compare(t.expiry.until, until) })
	x.waiters = slices.Insert(x.waiters, at, t)
	x.byLock[obstacle], x.byLock[name] = t, t // it takes the key's own lock too
	if x.lock(t) {
		x.dismiss(t)
	}
}

// lock takes the locks of a waiter's first key, and reports false if it must wait for one.
func (x *expirer) lock(t *txn) bool {
	if t.waiting = x.p.exec.LockForExpiry(&t.writeSet, t.expiry.keys[0], x.p.now.Wall); t.waiting == nil {
		return true
	}
	x.p.plain.displace(t.waiting)
	x.p.beginWait(t)
	return false
}

// resume goes on with a waiter that has been granted a lock.
func (x *expirer) resume(t *txn) {
	if !x.lock(t) {
		return
	}
	n := 0
	for room := x.room(); n < len(t.expiry.keys) && x.p.peers.trouble == ""; n++ {
		if room -= x.p.exec.ExpiryBytes(t.expiry.keys[n]); room < 0 {
			break
		}
	}
	x.lapse(&t.writeSet, t.expiry.keys[:n])
	x.dismiss(t)
}

func (x *expirer) dismiss(t *txn) {
	x.waiters = slices.DeleteFunc(x.waiters, func(other *txn) bool { return other == t })
	delete(x.byLock, t.expiry.lock)
	delete(x.byLock, t.expiry.keys[0])
	x.p.endWait(t)
	x.p.exec.Release(&t.writeSet)
	t.waiting = nil
}
