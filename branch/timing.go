package branch

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// timing is where the time of a transaction's latest request has gone. Its coordinator is told, for the log of slow transactions.
type timing struct {
	locks, log time.Duration
	logging    bool // its answer has waited for the log since loggingAt
	loggingAt  time.Duration
}

func (x *timing) awaitLog(now node.Now) {
	if !x.logging {
		x.logging, x.loggingAt = true, now.Mono
	}
}

// spent is for the final answer.
func (x *timing) spent(now node.Now) bus.Spent {
	if x.logging {
		x.log, x.logging = x.log+now.Mono-x.loggingAt, false
	}
	if x.locks == 0 && x.log < node.Noticeable {
		return bus.Spent{}
	}
	return bus.Spent{Locks: int64(x.locks), Log: int64(x.log)}
}
