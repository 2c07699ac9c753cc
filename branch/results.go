package branch

import (
	"fmt"
	"slices"
	"time"

	"github.com/docker/go-units"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

// maxResultBytes is the budget for what requests have read, from their first step until the answer need not be repeated. One
// request at a time may take them past it.
var maxResultBytes = threshold.New("branch.maxResultBytes", 32<<20, 300, 1000)

const (
	// entryMemory is set aside for each entry of a page of history, which is gathered out of sight. A page without a limit
	// counts as usualEntries.
	entryMemory, usualEntries = 2 << 10, 20
	// idleVote stands in for limits.IdleResults once a transaction has voted, since it cannot be run again for its results.
	idleVote = 30 * time.Second
)

// results keeps the requests of one tenure within maxResultBytes.
//
// Nothing tells how much a read will give. So one is tried, and taken back if it is large and there is no room: a read has no
// effect but its locks. Up to half of the budget all go on side by side. From there only the leader does, or they could fill it
// with results of which none is complete.
type results struct {
	p *participant

	bytes   int
	holders []*txn // those that have a share
	leader  *txn   // or nil; it is waiting for nothing but its next slice
	// waiting is those that wait for room, or have. The oldest goes first, as it does for locks and at other branches: the results of
	// younger ones may have to stay until it has ended.
	waiting []*txn
	scan    node.Timer
}

// share is a request's part of the budget. Only one with large results has one.
type share struct {
	bytes int
	place int           // among the holders
	at    time.Duration // when it last took a step, or began to wait
	waits bool
}

// perform is the participant's, but that a read may wait for room.
func (all *results) perform(t *txn) (executor.Progress, *bus.Failure) {
	op := &t.ops[t.done]
	if !op.Verb.Reads() {
		return all.p.perform(t)
	}
	reserved := 0
	if op.Verb == bus.History && t.page == nil {
		reserved = entryMemory * usualEntries
		if op.Limit != 0 {
			reserved = entryMemory * int(op.Limit)
		}
		all.enter(t)
	}
	if t.share != nil && t.page == nil && !all.admits(t) {
		return all.wait(t)
	}
	before := t.reads
	progress, f := all.p.perform(t)
	if t.share == nil && t.reads.Memory() > all.p.env.Thresholds.Of(limits.SmallResults) {
		all.enter(t)
		if (progress == executor.Done || progress == executor.Yielded) && !all.admits(t) {
			t.reads.Undo(&before)
			if progress == executor.Done {
				return all.wait(t)
			}
		}
	}
	if s := t.share; s != nil {
		all.bytes += t.reads.Memory() + reserved - s.bytes
		s.bytes, s.at = t.reads.Memory()+reserved, all.p.now.Mono
	}
	if all.leader == t && progress != executor.Yielded {
		all.leader = nil
	}
	return progress, f
}

func (all *results) enter(t *txn) {
	if t.share == nil {
		t.share = &share{place: len(all.holders)}
		all.holders = append(all.holders, t)
	}
}

// free lets go of what a transaction has read.
func (all *results) free(t *txn) {
	t.reads = executor.Reads{}
	s := t.share
	if s == nil {
		return
	}
	last := len(all.holders) - 1
	all.holders[s.place] = all.holders[last]
	all.holders[s.place].share.place = s.place
	all.holders[last], all.holders = nil, all.holders[:last]
	all.bytes -= s.bytes
	t.share = nil
	if all.leader == t {
		all.leader = nil
	}
}

func (all *results) budget() int { return all.p.env.Thresholds.Of(maxResultBytes) }

func (all *results) crowded() bool { return all.bytes >= all.budget()/2 }

func (all *results) hasRoomFor(t *txn) bool {
	return !all.crowded() || (all.leader == nil || all.leader == t) && all.bytes-t.share.bytes < all.budget()
}

// admits reports whether a holder may take its next step. It may make that the leader.
func (all *results) admits(t *txn) bool {
	if first := all.next(); first != nil && all.leader != t && compareAge(first, t) < 0 || !all.hasRoomFor(t) {
		return false
	}
	if all.crowded() {
		all.leader = t
	}
	return true
}

func (all *results) wait(t *txn) (executor.Progress, *bus.Failure) {
	t.suspended, t.share.waits, t.share.at = true, true, all.p.now.Mono
	if all.leader == t {
		all.leader = nil
	}
	at, _ := slices.BinarySearchFunc(all.waiting, t, compareAge)
	all.waiting = slices.Insert(all.waiting, at, t)
	return executor.Waiting, nil
}

func waitsForRoom(t *txn) bool { return t.share != nil && t.share.waits }

// next returns the waiter whose turn it is, or nil.
func (all *results) next() *txn {
	for ; len(all.waiting) > 0; all.waiting = all.waiting[1:] {
		if waitsForRoom(all.waiting[0]) {
			return all.waiting[0]
		}
		all.waiting[0] = nil
	}
	return nil
}

// flush spends a slice on the waiters that there is room for.
func (all *results) flush() {
	if all.next() == nil {
		return
	}
	p := all.p
	if all.scan.Due(p.now, node.ScanInterval) {
		all.evictIdle()
		all.refuseOverdue()
	}
	p.exec.Allow(p.env.Thresholds.Of(sliceAccounts))
	for t := all.next(); t != nil && all.hasRoomFor(t) && p.exec.Allows(); t = all.next() {
		t.share.waits = false
		all.next() // takes it off the queue, which it may join again
		p.goOn(t)
	}
}

// wake returns when to call flush again.
func (all *results) wake() time.Duration {
	switch t := all.next(); {
	case t == nil:
		return node.Never
	case all.hasRoomFor(t):
		return all.p.now.Mono
	}
	return all.scan.At
}

// refuseOverdue gives the first waiter twice as long as the others. Two branches may each be full of the results of transactions
// that wait at the other, and the end of the rest then lets that one through.
func (all *results) refuseOverdue() {
	first := all.next()
	for _, t := range slices.Clone(all.waiting) {
		patience := limits.RoomWait
		if t == first {
			patience *= 2
		}
		if waitsForRoom(t) && all.p.now.Mono-t.share.at >= patience {
			all.refuse(t)
		}
	}
	all.waiting = slices.DeleteFunc(all.waiting, func(t *txn) bool { return !waitsForRoom(t) })
}

func (all *results) refuse(t *txn) {
	all.p.refuse(t, all.busy())
	all.p.answer(t, t.peer.inbox)
}

// evictIdle takes room from those that could keep it for ever: a request that waits for a lock, an answer that its transaction has
// left at that, and a commit whose client has gone.
func (all *results) evictIdle() {
	if first := all.next(); first == nil || all.hasRoomFor(first) {
		return
	}
	for _, t := range slices.Clone(all.holders) {
		s, now := t.share, all.p.now
		patience := limits.IdleResults
		if t.hasVoted() || t.state == committed {
			patience = idleVote
		}
		switch {
		case s == nil || s.waits || s.bytes == 0 || now.Mono-s.at < patience:
		case t.state == running && t.done < len(t.ops):
			all.refuse(t)
		case now.Mono-t.answeredAt >= patience && !node.InTransit(now, t.answeredAt, t.reads.Bytes, all.p.env.Thresholds):
			all.free(t)
			t.reads.Evicted = true
		}
	}
}

// disown takes back the answer of a transaction that has not voted, if that must be repeated and its values have been evicted.
func (all *results) disown(t *txn) {
	if t.hasVoted() || t.state == committed {
		return
	}
	if t.holdsLocks() {
		all.p.refuse(t, nil)
	}
	t.standing, t.failure, t.done = bus.Aborted, all.busy(), 0
}

func (all *results) busy() *bus.Failure {
	name := all.p.cfg.Name
	return &bus.Failure{Cause: bus.Busy, Branch: name, Detail: fmt.Sprintf("branch %s holds its %s of results in progress", name, units.BytesSize(float64(all.budget())))}
}
