package session

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// minThrottleLimit is the lowest that a throttle's limit goes, so a client with few transactions is never throttled.
var minThrottleLimit = threshold.New("session.minThrottleLimit", 256, 1, 2)

// A throttle lasts for throttleTime, or only for idleTime if the client has nothing open by then.
const throttleTime, idleTime = 5 * time.Second, 250 * time.Millisecond

// throttle makes a client refuse new transactions itself for a while after its coordinator has said that it is full. Refusing them
// all there would leave the coordinator little time for commits. The zero value allows everything.
type throttle struct {
	why   *bus.Failure // the coordinator's last refusal, or nil
	at    time.Duration
	limit int // of open transactions
}

// engage starts the throttle after a refusal, at which so many other transactions were open. A full coordinator is also a slow
// one, so the limit is well below that.
func (t *throttle) engage(now time.Duration, why *bus.Failure, open int, thresholds threshold.Set) {
	*t = throttle{why: why, at: now, limit: max(open/8, thresholds.Of(minThrottleLimit))}
}

// refusal returns why a new transaction may not join so many open ones, or nil.
func (t *throttle) refusal(now time.Duration, open int) *bus.Failure {
	if since := now - t.at; since > throttleTime || since > idleTime && open == 0 {
		t.why = nil
	}
	if open < t.limit {
		return nil
	}
	return t.why
}
