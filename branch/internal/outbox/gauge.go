package outbox

import (
	"time"

	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/internal/node"
)

const (
	// freshTime is how long a look at the stream is good for a vote, and peekPatience how long a vote waits for another.
	freshTime, peekPatience = 100 * time.Millisecond, time.Second
	// The time between two looks if nothing is published: while the branch is asked how it is, while not, and without a stream.
	askedPeek, idlePeek, absentPeek = 500 * time.Millisecond, 5 * time.Second, time.Minute
)

// Gauge refuses what the stream could never take, and keeps its settings up to date for that. An
// operator can change them at any time, and JetStream tells nobody.
type Gauge struct {
	*relay.Branch
	onLook func(*node.StreamResult)

	latest   node.StreamResult
	latestAt time.Duration // when that was asked for
	unfit    error         // why the stream cannot be used as it is

	answered   bool // at answeredAt, by a look that has succeeded unless failed
	failed     bool
	answeredAt time.Duration
	nextAt     time.Duration

	peeking  bool
	peekedAt time.Duration
	waiting  []func()
}

// Settled reports whether a vote has nothing to wait for. A stream that does not answer must not hold up commits.
func (g *Gauge) Settled() bool {
	return !g.Durable || g.fresh() || g.failed || g.peeking && g.Now().Mono >= g.peekedAt+peekPatience
}

func (g *Gauge) fresh() bool { return g.answered && g.Now().Mono-g.answeredAt <= freshTime }

// Await calls done once Settled is true, which is within a second.
func (g *Gauge) Await(done func()) {
	g.waiting = append(g.waiting, done)
	g.refresh()
}

// refresh peeks at the stream, unless that has just been looked at.
func (g *Gauge) refresh() {
	if !g.Durable || g.peeking || g.fresh() {
		return
	}
	g.peeking, g.peekedAt = true, g.Now().Mono
	g.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamPeek}, func(r *node.StreamResult) {
		g.peeking = false
		g.learn(r, g.peekedAt)
	})
}

// hurry brings the next look forward.
func (g *Gauge) hurry() {
	if !g.latest.Absent {
		g.nextAt = min(g.nextAt, g.answeredAt+askedPeek)
	}
}

// learn takes the result of a look or a peek, which may have been overtaken by a later one.
func (g *Gauge) learn(r *node.StreamResult, askedAt time.Duration) {
	g.answered, g.failed, g.answeredAt = true, r.Err != nil, g.Now().Mono
	switch {
	case askedAt < g.latestAt:
	case r.Err == nil:
		g.latest, g.latestAt, g.unfit = *r, askedAt, nil
		g.onLook(r)
	case r.Refused && r.Name != "":
		g.latest, g.latestAt, g.unfit = *r, askedAt, r.Err
	}
	g.nextAt = g.answeredAt + idlePeek
	if g.latest.Absent && !g.failed {
		g.nextAt = g.answeredAt + absentPeek
	}
	g.release()
}

func (g *Gauge) release() {
	waiting := g.waiting
	g.waiting = nil
	for _, done := range waiting {
		done()
	}
}

func (g *Gauge) flush() {
	switch {
	case g.wake() > g.Now().Mono:
	case g.peeking:
		g.release()
	default:
		g.refresh()
	}
}

func (g *Gauge) wake() time.Duration {
	switch {
	case len(g.waiting) > 0:
		return g.peekedAt + peekPatience
	case !g.Durable || g.peeking:
		return node.Never
	}
	return g.nextAt
}
