// Package sessions is a coordinator's clients: which are alive, which of their transactions have a record, and which may
// never get one. What a transaction is, T, is the coordinator's business. It imports bus, txntable and threshold.
package sessions

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/txntable"
)

var (
	maxSessions = threshold.New("sessions.maxSessions", 1<<16, 2, 3)
	// extraSpans is how many more spans of open transactions a client may list than it has records.
	extraSpans = threshold.New("sessions.extraSpans", 1024, 0)
)

// Table is the open sessions. The zero value is empty.
type Table[T any] struct {
	Thresholds threshold.Set
	byID       map[uint64]*Session[T]
}

// Len returns the number of sessions.
func (all *Table[T]) Len() int { return len(all.byID) }

// Full reports whether no more may be opened.
func (all *Table[T]) Full() bool { return len(all.byID) >= all.Thresholds.Of(maxSessions) }

// Open makes a session. The coordinator picks its ID at random, so a late copy of a HELLO can only open another
// session, and never bring an old one back. Hello is the client's own number for it.
func (all *Table[T]) Open(id, hello uint64, reply string) *Session[T] {
	if all.byID == nil {
		all.byID = map[uint64]*Session[T]{}
	}
	s := &Session[T]{ID: id, Hello: hello, Reply: reply}
	s.txns.Thresholds = all.Thresholds
	all.byID[id] = s
	return s
}

// Find returns a session, or nil.
func (all *Table[T]) Find(id uint64) *Session[T] { return all.byID[id] }

// All returns the sessions, in the order of their IDs.
func (all *Table[T]) All() []*Session[T] {
	return slices.SortedFunc(maps.Values(all.byID), func(a, b *Session[T]) int { return cmp.Compare(a.ID, b.ID) })
}

// Tick counts a tick of silence, and returns in order the sessions that should be closed for theirs.
func (all *Table[T]) Tick(patience int) (silent []*Session[T]) {
	for _, s := range all.All() {
		s.silent++
		if s.silent > patience {
			silent = append(silent, s)
		}
	}
	return silent
}

// Close ends a session, and returns in order the transactions that its client had not finished with.
func (all *Table[T]) Close(s *Session[T]) []*T {
	delete(all.byID, s.ID)
	return s.txns.List()
}

// Session is one client's connection to the coordinator. Its exported fields never change: knowing the ID is not enough
// to divert the answers.
type Session[T any] struct {
	ID, Hello uint64
	Reply     string

	silent   int // ticks since the client was heard
	reviewAt time.Duration
	txns     txntable.Table[T]

	// ping is the number of the client's latest ping, and progress the transactions that it had finished with by then.
	ping     uint64
	progress bus.Progress
	// refused is the highest request that was told "busy". No record is kept of those, so a late copy
	// of any request up to it must be told the same.
	refused uint64
}

// Hear notes a sign that the client is alive.
func (s *Session[T]) Hear() { s.silent = 0 }

// Review returns the records in order, or none if it has returned them within the interval.
func (s *Session[T]) Review(now, interval time.Duration) []*T {
	if now < s.reviewAt {
		return nil
	}
	s.reviewAt = now + interval
	return s.txns.List()
}

// Txn returns the client's nth transaction, or nil if that has no record.
func (s *Session[T]) Txn(n uint64) *T { return s.txns.Get(n) }

// Admission is what to do with a transaction that has no record.
type Admission uint8

// The admissions.
const (
	Ignore Admission = iota // the client has finished with it
	Refuse                  // tell the client "busy"
	Accept                  // Add it
)

// Admit decides on a transaction that has no record. Full tells that the coordinator has no room for it.
func (s *Session[T]) Admit(n uint64, full bool) Admission {
	switch {
	case n == 0 || s.progress.Finished(n):
		return Ignore
	case n <= s.refused || full:
		s.refused = max(s.refused, n)
		return Refuse
	}
	return Accept
}

// Add records a transaction that has been accepted.
func (s *Session[T]) Add(n uint64, txn *T) { s.txns.Set(n, txn) }

// Acknowledge takes the progress in the client's numbered ping, and reports false if that is late. It drops the records that the
// client has finished with, and hands them to dropped in order.
func (s *Session[T]) Acknowledge(ping uint64, progress *bus.Progress, dropped func(txn *T)) bool {
	if progress == nil || ping <= s.ping {
		return false
	}
	s.ping, s.progress = ping, *progress
	for n, txn := range s.txns.Finished(progress) {
		s.txns.Delete(n)
		dropped(txn)
	}
	if len(s.progress.Open) > s.txns.Len()+s.txns.Thresholds.Of(extraSpans) {
		// It lists many that never arrived. Refusing those costs less memory than the list.
		s.refused, s.progress = max(s.refused, s.progress.High), bus.Progress{}
	}
	return true
}
