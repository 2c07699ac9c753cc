package txn

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Timing is where the time of a transaction's latest request has gone. Its coordinator is told, for the log of slow transactions.
type Timing struct {
	locks, log time.Duration
	logging    bool // its answer has waited for the log since loggingAt
	loggingAt  time.Duration
}

// AwaitLog notes that the answer waits for the log from now on.
func (x *Timing) AwaitLog(now time.Duration) {
	if !x.logging {
		x.logging, x.loggingAt = true, now
	}
}

// Spent ends that wait, and returns the times for the final answer. They are zero if none is worth telling.
func (x *Timing) Spent(now time.Duration) bus.Spent {
	if x.logging {
		x.log, x.logging = x.log+now-x.loggingAt, false
	}
	if x.locks == 0 && x.log < node.Noticeable {
		return bus.Spent{}
	}
	return bus.Spent{Locks: int64(x.locks), Log: int64(x.log)}
}
