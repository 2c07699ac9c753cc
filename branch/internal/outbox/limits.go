package outbox

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const (
	// freshTime is how long the stream's description is good for a vote, and refreshPatience how long a vote waits for a new one.
	freshTime, refreshPatience = 100 * time.Millisecond, time.Second
	// The time between two descriptions if nothing is published: while the branch's status is asked for, while not, and without a stream.
	watchedRefresh, idleRefresh, absentRefresh = 500 * time.Millisecond, 5 * time.Second, time.Minute
)

// routeBytes is left free in a message, for the headers that a server adds between accounts or for a trace.
const routeBytes = 256

// StreamLimits refuses, before a vote, the events that the stream could never take. It polls the stream's limits for that, since an
// operator can change them at any time, and JetStream tells nobody.
type StreamLimits struct {
	branch *relay.Branch
	onInfo func(*node.StreamResult) // hears each description of a stream that can be used

	latest   node.StreamResult // the stream's description
	latestAt time.Duration     // when that was asked for
	unfit    error             // why the stream cannot be used as it is

	answered   bool // there has been an answer
	failed     bool // the last was an error
	answeredAt time.Duration
	nextAt     time.Duration // when to ask again

	refreshing   bool
	refreshBegan time.Duration
	waiting      []func() // votes
}

// Check returns why NATS could not carry an event, or nil. It also refreshes the stream's limits, in time for the vote.
func (l *StreamLimits) Check(e record.Event) *bus.Failure {
	if size, limit := len(e.Subject)+wireBytes(e.Text), l.branch.MessageBytes(); size > limit {
		return l.tooLarge("an event has %d bytes with its subject and headers, and max_payload leaves room for %d", size, limit)
	}
	l.refresh()
	return nil
}

// CheckLimits returns why even an empty stream would not take a transaction's events, or nil. Those from a backup have committed
// long ago, so they are taken in, and wait if they must.
func (l *StreamLimits) CheckLimits(txn bus.TxnID, x *record.Extra) *bus.Failure {
	limits := &l.latest
	if limits.MaxBytes <= 0 && limits.Capacity <= 0 && limits.MaxMessages <= 0 {
		return nil
	}
	p := newEventBatch(txn, x)
	if p.restored {
		return nil
	}
	switch s, room := (composer{l.branch}).measure(group{p, 0, len(p.events)}), limits.MaxBytes-min(routeBytes, limits.MaxBytes/8); {
	case limits.MaxBytes > 0 && s.largest > room:
		return l.tooLarge("an event on %s has %d bytes with its headers, and the max_msg_size of stream %s leaves room for %d", s.subject, s.largest, limits.Name, room)
	case limits.Capacity > 0 && s.total > limits.Capacity:
		return l.tooLarge("its events take %d bytes, and the max_bytes of stream %s leaves room for %d: raise --events-max-bytes", s.total, limits.Name, limits.Capacity)
	case limits.MaxMessages > 0 && int64(len(p.events)) > limits.MaxMessages:
		return l.tooLarge("it has %d events, and the max_msgs of stream %s leaves room for %d", len(p.events), limits.Name, limits.MaxMessages)
	}
	return nil
}

func (l *StreamLimits) tooLarge(format string, args ...any) *bus.Failure {
	return &bus.Failure{Cause: bus.TooLarge, Branch: l.branch.Name, Detail: fmt.Sprintf(format, args...)}
}

// Settled reports whether a vote has nothing to wait for. A stream that does not answer must not hold up commits.
func (l *StreamLimits) Settled() bool {
	return !l.branch.Durable || l.fresh() || l.failed || l.refreshing && l.branch.Now().Mono >= l.refreshBegan+refreshPatience
}

func (l *StreamLimits) fresh() bool {
	return l.answered && l.branch.Now().Mono-l.answeredAt <= freshTime
}

// Await calls done once Settled is true, which is within a second.
func (l *StreamLimits) Await(done func()) {
	l.waiting = append(l.waiting, done)
	l.refresh()
}

// refresh asks for the stream's description, unless it has just had one.
func (l *StreamLimits) refresh() {
	if !l.branch.Durable || l.refreshing || l.fresh() {
		return
	}
	l.refreshing, l.refreshBegan = true, l.branch.Now().Mono
	l.branch.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamDescribe}, func(r *node.StreamResult) {
		l.refreshing = false
		l.learn(r, l.refreshBegan)
	})
}

// hurry brings the next refresh forward.
func (l *StreamLimits) hurry() {
	if !l.latest.Absent {
		l.nextAt = min(l.nextAt, l.answeredAt+watchedRefresh)
	}
}

// learn takes a description of the stream, which may have been overtaken by a later one.
func (l *StreamLimits) learn(r *node.StreamResult, requestedAt time.Duration) {
	l.answered, l.failed, l.answeredAt = true, r.Err != nil, l.branch.Now().Mono
	switch {
	case requestedAt < l.latestAt:
	case r.Err == nil:
		l.latest, l.latestAt, l.unfit = *r, requestedAt, nil
		l.onInfo(r)
	case r.Refused && r.Name != "":
		l.latest, l.latestAt, l.unfit = *r, requestedAt, r.Err
	}
	l.nextAt = l.answeredAt + idleRefresh
	if l.latest.Absent && !l.failed {
		l.nextAt = l.answeredAt + absentRefresh
	}
	l.release()
}

func (l *StreamLimits) release() {
	waiting := l.waiting
	l.waiting = nil
	for _, done := range waiting {
		done()
	}
}

func (l *StreamLimits) flush() {
	switch {
	case l.wake() > l.branch.Now().Mono:
	case l.refreshing:
		l.release()
	default:
		l.refresh()
	}
}

func (l *StreamLimits) wake() time.Duration {
	switch {
	case len(l.waiting) > 0:
		return l.refreshBegan + refreshPatience
	case !l.branch.Durable || l.refreshing:
		return node.Never
	}
	return l.nextAt
}
