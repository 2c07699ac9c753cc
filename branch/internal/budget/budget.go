// Package budget bounds the memory that the results of reads take at a branch, from a request's first step until its answer need
// not be repeated. It keeps the accounts, and the queue of those that wait for room. Package scheduler acts on them.
//
// Nothing tells how much a read will give. So one is tried, and taken back if it is large and there is no room: a read has no
// effect but its locks. Up to half of the budget all go on side by side. From there only one, the leader, does, or they could fill
// it with results of which none is complete.
//
// It imports process and txn.
package budget

import (
	"fmt"
	"slices"
	"time"

	"github.com/docker/go-units"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// maxResultBytes is the budget. One request at a time may take the results past it.
var maxResultBytes = threshold.New("branch.maxResultBytes", 32<<20, 300, 1000)

// Budget is that of one term. Make one with New.
type Budget struct {
	proc *process.Process

	bytes   int
	shares  map[*txn.Txn]*Share
	holders []*Share
	leader  *Share // or nil; it waits for nothing but its next time slice
	// queue is those that wait for room, or have waited. The oldest goes first, as it does for locks and at other branches: the
	// results of younger ones may have to stay until it has ended.
	queue []*Share
}

// Share is a request's part of the budget. Only one with large results has one. Others may only read its fields.
type Share struct {
	Txn   *txn.Txn
	Bytes int
	At    time.Duration // when it last took a step, or began to wait
	Waits bool

	place int // among the holders
}

// New returns a Budget that is all free.
func New(proc *process.Process) *Budget { return &Budget{proc: proc, shares: map[*txn.Txn]*Share{}} }

// Bytes returns how much is taken.
func (b *Budget) Bytes() int { return b.bytes }

// ShareOf returns a transaction's share, or nil.
func (b *Budget) ShareOf(t *txn.Txn) *Share {
	if len(b.shares) == 0 {
		return nil
	}
	return b.shares[t]
}

// Join returns a transaction's share, which it makes if need be.
func (b *Budget) Join(t *txn.Txn) *Share {
	s := b.shares[t]
	if s == nil {
		s = &Share{Txn: t, place: len(b.holders)}
		b.shares[t], b.holders = s, append(b.holders, s)
	}
	return s
}

// Charge sets a share's size, after a step. Unless it goes on in the next time slice, it stops being the leader.
func (b *Budget) Charge(s *Share, bytes int, goesOn bool) {
	b.bytes += bytes - s.Bytes
	s.Bytes, s.At = bytes, b.proc.Now.Mono
	if !goesOn {
		b.stepDown(s)
	}
}

func (b *Budget) stepDown(s *Share) {
	if b.leader == s {
		b.leader = nil
	}
}

// Free drops what a transaction has read.
func (b *Budget) Free(t *txn.Txn) {
	t.Reads = executor.Reads{}
	s := b.ShareOf(t)
	if s == nil {
		return
	}
	last := len(b.holders) - 1
	b.holders[s.place] = b.holders[last]
	b.holders[s.place].place = s.place
	b.holders[last], b.holders = nil, b.holders[:last]
	delete(b.shares, t)
	b.bytes -= s.Bytes
	s.Bytes, s.Waits = 0, false
	b.stepDown(s)
}

func (b *Budget) limit() int { return b.proc.Thresholds.Of(maxResultBytes) }

func (b *Budget) crowded() bool { return b.bytes >= b.limit()/2 }

// HasRoomFor reports whether a share may grow, if its turn has come.
func (b *Budget) HasRoomFor(s *Share) bool {
	return !b.crowded() || (b.leader == nil || b.leader == s) && b.bytes-s.Bytes < b.limit()
}

// Admits reports whether a share may take its next step. It may make that the leader.
func (b *Budget) Admits(s *Share) bool {
	first := b.First()
	behindOlder := first != nil && b.leader != s && byAge(first, s) < 0
	if behindOlder || !b.HasRoomFor(s) {
		return false
	}
	if b.crowded() {
		b.leader = s
	}
	return true
}

func byAge(a, b *Share) int { return txn.CompareAge(a.Txn, b.Txn) }

// Enqueue has a share wait for room.
func (b *Budget) Enqueue(s *Share) {
	s.Waits, s.At = true, b.proc.Now.Mono
	b.stepDown(s)
	at, _ := slices.BinarySearchFunc(b.queue, s, byAge)
	b.queue = slices.Insert(b.queue, at, s)
}

// First returns the share whose turn it is, or nil if none waits.
func (b *Budget) First() *Share {
	for len(b.queue) > 0 && !b.queue[0].Waits {
		b.queue[0], b.queue = nil, b.queue[1:]
	}
	if len(b.queue) == 0 {
		return nil
	}
	return b.queue[0]
}

// Dequeue ends the wait of the First.
func (b *Budget) Dequeue() {
	b.queue[0].Waits = false
	b.queue[0], b.queue = nil, b.queue[1:]
}

// Waiters returns a copy of the queue.
func (b *Budget) Waiters() []*Share {
	b.queue = slices.DeleteFunc(b.queue, func(s *Share) bool { return !s.Waits })
	return slices.Clone(b.queue)
}

// Holders returns a copy of the list of all shares.
func (b *Budget) Holders() []*Share { return slices.Clone(b.holders) }

// Busy returns the failure of a request that has got no room, or has lost it.
func (b *Budget) Busy() *bus.Failure {
	return b.proc.Failure(bus.Busy, fmt.Sprintf("branch %s holds its %s of results in progress", b.proc.Name, units.BytesSize(float64(b.limit()))))
}
