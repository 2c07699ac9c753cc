package node

import (
	"time"

	"github.com/txbus/txbus/bus/threshold"
)

const (
	firstResend = 250 * time.Millisecond
	lastResend  = 2 * time.Second
	// resendPerByte keeps a large request from being sent again while it is still on its way.
	resendPerByte = time.Second / (4 << 20)

	// ScanInterval is how often a machine with work in flight looks for requests to send again.
	ScanInterval = 100 * time.Millisecond
)

// Timer fires at intervals. Its zero value is due at once.
type Timer struct {
	At time.Duration
}

// Due reports whether the timer has fired, and if so sets it to fire again after interval. Intervals
// that were missed are not made up for.
func (t *Timer) Due(now Now, interval time.Duration) bool {
	if now.Mono < t.At {
		return false
	}
	t.At = now.Mono + interval
	return true
}

// Large reports whether a message of about size bytes is costly to send again: its receiver must read all of a copy
// before it can tell that it is one.
func Large(size int, thresholds threshold.Set) bool { return size > thresholds.Of(largeBytes) }

var largeBytes = threshold.New("node.largeBytes", 256<<10, 50, 400)

// InTransit reports whether a large answer that was sent at some time may still be on its way. Its requester cannot know
// that it is large, and each repeat would delay it further.
func InTransit(now Now, sentAt time.Duration, size int, thresholds threshold.Set) bool {
	return Large(size, thresholds) && now.Mono-sentAt < time.Duration(size)*resendPerByte
}

// Backoff times the re-sending of one request.
type Backoff struct {
	at, delay time.Duration
	large     bool
}

// Start notes that a request of about size bytes has just been sent.
func (b *Backoff) Start(now Now, size int, thresholds threshold.Set) {
	b.delay, b.large = firstResend+time.Duration(size)*resendPerByte, Large(size, thresholds)
	if b.large {
		b.delay += Tick // by then a heartbeat has shown whether the peer keeps up
	}
	b.at = now.Mono + b.delay
}

// Postpones reports whether to put off a repeat to a peer that has been silent for so many ticks. One that is behind with
// its heartbeats may be at work on a large request, and copies would keep it from ever catching up.
func (b *Backoff) Postpones(silent int) bool { return b.large && silent > 0 && silent <= Patience }

// Due reports whether to send the request again now, and if so lengthens the next wait.
func (b *Backoff) Due(now Now) bool {
	if now.Mono < b.at {
		return false
	}
	b.delay = max(b.delay, min(2*b.delay, lastResend))
	b.at = now.Mono + b.delay
	return true
}

// maxResends is how many requests a machine may send again in one ScanInterval.
var maxResends = threshold.New("node.maxResends", 1024, 1, 2)

// ResendLimiter bounds how much a machine repeats. Under overload every answer is late, and repeating every request would add
// to the load that made it so. The zero value is ready.
type ResendLimiter struct{ next int }

// Round calls repeat for the indexes of a list of n requests, until it has reported true maxResends times. The next round goes on from
// there, so that all get their turn.
func (r *ResendLimiter) Round(n int, thresholds threshold.Set, repeat func(i int) bool) {
	for seen, used := 0, 0; seen < n; seen++ {
		i := (r.next + seen) % n
		if repeat(i) {
			used++
		}
		if used == thresholds.Of(maxResends) {
			r.next = i + 1
			return
		}
	}
	r.next = 0
}

// DiscoveryTimer paces a new node's announcements. NATS routes may form just after the node starts,
// and a first message across one can miss, so it fires often at first and less as time passes.
type DiscoveryTimer struct {
	timer Timer
	until time.Duration
}

// StartupPeriod is how long a node that has just started announces itself often, and defers to older nodes.
const StartupPeriod = 2 * time.Second

// Start begins that period.
func (e *DiscoveryTimer) Start(now Now) { *e = DiscoveryTimer{until: now.Mono + StartupPeriod} }

// Due reports whether to announce now.
func (e *DiscoveryTimer) Due(now Now) bool {
	age := now.Mono - (e.until - StartupPeriod)
	return now.Mono < e.until && e.timer.Due(now, min(20*time.Millisecond+age/4, 150*time.Millisecond))
}

// Wake returns when Due will next be true.
func (e *DiscoveryTimer) Wake(now Now) time.Duration {
	if now.Mono >= e.until || e.timer.At >= e.until {
		return Never
	}
	return e.timer.At
}
