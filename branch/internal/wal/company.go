package wal

import (
	"time"

	"github.com/txbus/txbus/bus/threshold"
)

// With fewer than fewest usually waiting, as with one client, an append never waits. With enough it has no need to.
var fewest, enough = threshold.New("journal.fewest", 4, 0, 1), threshold.New("journal.enough", 512, 1, 2)

// longestWait bounds the wait after a slow append.
const longestWait = 2 * time.Millisecond

// company has an append wait a moment for those who are about to join it. Whoever the last append has answered tends to come
// straight back. An append that left without them would be half empty, and they would wait for all of it before their own.
type company struct {
	gathered, flying int           // how many are in a hurry for the next append, and for the one in flight
	usual            float64       // a moving average of both together, at a landing
	until            time.Duration // when the wait ends
}

func (c *company) launch() { c.flying, c.gathered = c.gathered, 0 }

// land allows a wait as long as the append has taken.
func (c *company) land(now, took time.Duration) {
	c.usual += (float64(c.flying+c.gathered) - c.usual) / 8
	c.until = now + min(took, longestWait)
}

// awaited reports whether more are worth waiting for. Those who go on to other branches never come, so most of the usual will do.
func (c *company) awaited(now time.Duration, thresholds threshold.Set) bool {
	return now < c.until && c.usual >= float64(thresholds.Of(fewest)) && float64(c.gathered) < min(0.7*c.usual, float64(thresholds.Of(enough)))
}
