package wal

import (
	"time"

	"github.com/txbus/txbus/bus/threshold"
)

var (
	// While fewer than minGroup usually wait for the log, as with one client, an append is never delayed.
	minGroup = threshold.New("wal.minGroup", 4, 0, 1)
	// An append that fullGroup wait for is not delayed either.
	fullGroup = threshold.New("wal.fullGroup", 512, 1, 2)
)

// maxGroupDelay bounds the delay after a slow append.
const maxGroupDelay = 2 * time.Millisecond

// groupDelay is the group-commit delay: it holds an append back for a moment, so that more commits share it. The clients that the last
// append has answered tend to come straight back. An append that left without them would be half empty, and they would wait for all of
// it before their own began.
type groupDelay struct {
	gathered, inFlight int           // how many calls of Sync wait for the next append, and for the one in flight
	usual              float64       // a moving average of both together, taken as each append becomes durable
	until              time.Duration // when the delay ends
}

// started notes that those who have gathered are now in flight.
func (g *groupDelay) started() { g.inFlight, g.gathered = g.gathered, 0 }

// durable notes that the append in flight has succeeded. The next may be delayed for as long as that took.
func (g *groupDelay) durable(now, took time.Duration) {
	g.usual += (float64(g.inFlight+g.gathered) - g.usual) / 8
	g.until = now + min(took, maxGroupDelay)
}

// delays reports whether more commits are worth waiting for. Clients that go on to other branches never come, so most of the usual
// number will do.
func (g *groupDelay) delays(now time.Duration, thresholds threshold.Set) bool {
	return now < g.until && g.usual >= float64(thresholds.Of(minGroup)) && float64(g.gathered) < min(0.7*g.usual, float64(thresholds.Of(fullGroup)))
}
