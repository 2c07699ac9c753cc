// Package expiry removes the text values, holds and idempotency keys that are due.
//
// The owner expires keys by transactions of its own. One takes effect as it is written, as a commit does: whoever sees it is
// answered only after a later append, and without its record the next owner would expire the key again.
//
// A key whose lock is taken gets a waiter (waiter.go), which queues as the oldest transaction would.
//
// It imports conflict, contention, executor, feed, heartbeat, process, record, term and txn.
package expiry

import (
	"time"

	"github.com/txbus/txbus/branch/internal/conflict"
	"github.com/txbus/txbus/branch/internal/contention"
	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/feed"
	"github.com/txbus/txbus/branch/internal/heartbeat"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

var (
	// One append carries a batch: so many keys, or so many bytes of names. A log that is short of room may take the least. Both
	// sizes must hold one key's changes.
	batchKeys       = threshold.New("expiry.batchKeys", 512, 1, 2)
	batchBytes      = threshold.New("expiry.batchBytes", 16<<10, 60)
	leastBatchBytes = threshold.New("expiry.leastBatchBytes", 1<<10, 60)
	// batchIdempotencyKeys is how many idempotency keys go between two flushes.
	batchIdempotencyKeys = threshold.New("expiry.batchIdempotencyKeys", 4096, 1)
)

// The sweep rests after a batch that has got nowhere, and between two rounds.
const sweepRest, sweepInterval = 2 * time.Millisecond, 100 * time.Millisecond

// ID is how the owner's own transactions show in waits and changes.
var ID = bus.TxnID{Coord: "expiry"}

// Deps is what an Expirer works on.
type Deps struct {
	Proc       *process.Process
	Log        *term.Log
	Txns       *txn.Table
	Exec       *executor.Executor[*txn.Txn]
	Status     *heartbeat.Status
	Feed       *feed.Feed
	Conflicts  *conflict.Arbiter
	Contention *contention.Counter
}

// Expirer expires the keys of one term. Make one with New.
type Expirer struct {
	Deps

	// Keys are taken in the order that they fall due. Every key up to front has been tried once. The sweep follows behind, and tries
	// again those that were locked, so that they hold up no others.
	front, swept executor.Due
	sweepAt      time.Duration
	logging      bool // a batch is on its way into the log

	waiters []*waiter // in the order that they give up
	byLock  map[string]*waiter
	lastAge int64 // of a waiter. It counts from 1, and so is before any time

	moreIdempotencyKeys bool // some are due. They need no lock and no record
	expired             uint64
}

// New returns an Expirer.
func New(deps Deps) *Expirer { return &Expirer{Deps: deps, byLock: map[string]*waiter{}} }

// Expired returns how many text values and holds it has removed.
func (x *Expirer) Expired() uint64 { return x.expired }

// Flush expires the next batch.
func (x *Expirer) Flush() {
	now := x.Proc.Now
	x.moreIdempotencyKeys = x.Exec.ExpireIdempotencyKeys(x.Proc.Thresholds.Of(batchIdempotencyKeys))
	for len(x.waiters) > 0 && now.Mono >= x.waiters[0].until {
		x.dismiss(x.waiters[0])
	}
	if x.resting() {
		return
	}
	if now.Mono >= x.sweepAt {
		x.sweep()
	}
	clock := x.Log.Clock(now)
	names, reached := x.batch(x.front, func(d executor.Due) bool { return d.At <= clock })
	x.front = reached
	x.expire(nil, names)
}

func (x *Expirer) resting() bool {
	return x.Exec.Expiring() == 0 || x.logging || x.Status.Trouble() != ""
}

// Wake returns when to call Flush again.
func (x *Expirer) Wake() time.Duration {
	now := x.Proc.Now
	if x.moreIdempotencyKeys {
		return now.Mono
	}
	wake := node.Never
	if len(x.waiters) > 0 {
		wake = x.waiters[0].until
	}
	if x.resting() {
		return wake
	}
	if first, ok := x.next(executor.Due{}); ok && !x.front.Before(first) {
		wake = min(wake, x.sweepAt)
	}
	if next, ok := x.next(x.front); ok {
		// Keys that fall due close together share an append, and a log without room is not asked again at once.
		wake = min(wake, now.Mono+min(max(time.Duration(next.At-x.Log.Clock(now)), sweepRest), node.Tick))
	}
	return wake
}

// next returns the expiry that follows a place in the order, if there is one.
func (x *Expirer) next(after executor.Due) (executor.Due, bool) {
	for d := range x.Exec.Dues(after) {
		return d, true
	}
	return executor.Due{}, false
}

func (x *Expirer) sweep() {
	names, reached := x.batch(x.swept, func(d executor.Due) bool { return !x.front.Before(d) })
	before := x.expired
	x.expire(nil, names)
	x.swept = reached
	switch {
	case len(names) == 0:
		x.swept, x.sweepAt = executor.Due{}, x.Proc.Now.Mono+sweepInterval
	case x.expired == before:
		x.sweepAt = x.Proc.Now.Mono + sweepRest
	}
}

// batch returns as many of the keys that follow a place in the order as one append takes, and the last one's place.
func (x *Expirer) batch(after executor.Due, within func(executor.Due) bool) (names []string, reached executor.Due) {
	reached, room := after, 0
	for d := range x.Exec.Dues(after) {
		if !within(d) || len(names) == x.Proc.Thresholds.Of(batchKeys) {
			break
		}
		if len(names) == 0 {
			room = x.room()
		}
		room -= x.Exec.ExpiryBytes(d.Name)
		if room < 0 {
			break
		}
		names, reached = append(names, d.Name), d
	}
	return names, reached
}

// room returns how many bytes of changes the log takes now.
func (x *Expirer) room() int {
	for _, bytes := range [...]int{x.Proc.Thresholds.Of(batchBytes), x.Proc.Thresholds.Of(leastBatchBytes)} {
		if x.Log.AdmitsExpiries(x.Proc.Now, bytes) {
			return bytes
		}
	}
	return 0
}

// expire removes keys, under a waiter's locks if held is not nil.
func (x *Expirer) expire(held *executor.WriteSet[*txn.Txn], names []string) {
	var changes []executor.Change
	for _, name := range names {
		more, obstacle := x.Exec.Expire(changes, held, name)
		switch {
		case len(more) > len(changes):
			changes = more
			x.expired++
		case obstacle != "" && held == nil:
			x.await(obstacle, name)
		}
	}
	if len(changes) == 0 {
		return
	}
	x.Feed.Tick()
	x.Feed.Commit(ID, nil)
	x.Log.Write(&record.Record{Kind: record.Expired, Changes: changes})
	x.Log.Shrank()
	x.logging = true
	x.Log.Sync(func() { x.logging = false })
}

// Replay takes the record of a batch.
func (x *Expirer) Replay(rec *record.Record) {
	for i := range rec.Changes {
		x.Exec.Redo(&rec.Changes[i])
	}
	x.Feed.Commit(ID, nil)
}
