package session

import (
	"time"

	"github.com/txbus/txbus/bus"
)

const (
	// leastLimit leaves a client of few transactions to ask the coordinator each time.
	leastLimit = 256
	// The limit grows by one in each growthTime, and ends when nothing has been refused for calmTime.
	growthTime, calmTime = 2 * time.Millisecond, time.Second
)

// restraint has a client refuse new transactions itself, once their coordinator has been full. To ask each time would leave that
// little time for commits. The zero value allows everything.
type restraint struct {
	why       *bus.Failure // the coordinator's last refusal, or nil
	heardAt   time.Duration
	refusedAt time.Duration // by either
	limit     int           // of open transactions, at heardAt
}

// hear takes a refusal, beside which so many transactions are open. A full coordinator is also a slow one, so the limit is well
// below that.
func (r *restraint) hear(now time.Duration, why *bus.Failure, open int) {
	*r = restraint{why: why, heardAt: now, refusedAt: now, limit: max(open/8, leastLimit)}
}

// refusal returns why there may be no more than so many open transactions, or nil.
func (r *restraint) refusal(now time.Duration, open int) *bus.Failure {
	if r.why == nil || now-r.refusedAt > calmTime || open < r.limit+int((now-r.heardAt)/growthTime) {
		return nil
	}
	r.refusedAt = now
	return r.why
}
