package session

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// leastLimit leaves a client of few transactions to ask the coordinator each time.
var leastLimit = threshold.New("session.leastLimit", 256, 1, 2)

// A restraint holds for restraintTime, or only for idleTime if the client has nothing open by then.
const restraintTime, idleTime = 5 * time.Second, 250 * time.Millisecond

// restraint has a client refuse new transactions itself for a while, once their coordinator has been full. To ask each time would
// leave that little time for commits. The zero value allows everything.
type restraint struct {
	why   *bus.Failure // the coordinator's last refusal, or nil
	at    time.Duration
	limit int // of open transactions
}

// hear takes a refusal, beside which so many transactions are open. A full coordinator is also a slow one, so the limit is well
// below that.
func (r *restraint) hear(now time.Duration, why *bus.Failure, open int, thresholds threshold.Set) {
	*r = restraint{why: why, at: now, limit: max(open/8, thresholds.Of(leastLimit))}
}

// refusal returns why there may be no more than so many open transactions, or nil.
func (r *restraint) refusal(now time.Duration, open int) *bus.Failure {
	if since := now - r.at; since > restraintTime || since > idleTime && open == 0 {
		r.why = nil
	}
	if open < r.limit {
		return nil
	}
	return r.why
}
