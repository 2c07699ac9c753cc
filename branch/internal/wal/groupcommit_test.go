package wal

import (
	"testing"
	"time"
)

// accustomed returns a groupDelay whose appends have each had so many, and taken so long. The last became durable at zero.
func accustomed(waiters int, took time.Duration) *groupDelay {
	c := &groupDelay{}
	for range 100 {
		c.gathered = waiters
		c.started()
		c.durable(0, took)
	}
	return c
}

func TestAnAppendIsDelayedOnlyForCommitsThatAreLikely(t *testing.T) {
	const took = 500 * time.Microsecond
	for _, c := range []struct {
		name            string
		usual, gathered int
		took, now       time.Duration
		waits           bool
	}{
		{"few of the usual", 20, 5, took, 0, true},
		{"most of the usual", 20, 15, took, 0, false},
		{"an append's time later", 20, 5, took, took, false},
		{"after a slow append", 20, 5, time.Second, maxGroupDelay, false},
		{"a client or two", 2, 1, took, 0, false},
		{"a great many", 10_000, fullGroup.Usual, took, 0, false},
	} {
		group := accustomed(c.usual, c.took)
		group.gathered = c.gathered
		if group.delays(c.now, nil) != c.waits {
			t.Errorf("%s: it waits: %v", c.name, !c.waits)
		}
	}
}
