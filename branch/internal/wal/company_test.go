package wal

import (
	"testing"
	"time"
)

// accustomed returns a company whose appends have each had so many, and taken so long. The last has landed at zero.
func accustomed(waiters int, took time.Duration) *company {
	c := &company{}
	for range 100 {
		c.gathered = waiters
		c.launch()
		c.land(0, took)
	}
	return c
}

func TestAnAppendWaitsOnlyForCompanyThatIsLikely(t *testing.T) {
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
		{"after a stalled append", 20, 5, time.Second, longestWait, false},
		{"a client or two", 2, 1, took, 0, false},
		{"a great many", 10_000, enough.Usual, took, 0, false},
	} {
		company := accustomed(c.usual, c.took)
		if company.gathered = c.gathered; company.awaited(c.now, nil) != c.waits {
			t.Errorf("%s: it waits: %v", c.name, !c.waits)
		}
	}
}
