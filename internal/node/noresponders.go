package node

import (
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// ProbeInterval is how often a suspected peer is probed again.
	ProbeInterval = 50 * time.Millisecond
	// A hint must last for the patience divided by hintShare. That gives a live peer time to reconnect to another NATS server.
	hintShare = 8
)

// NoRespondersHint detects a peer's crash sooner than missed heartbeats do. When a process dies on a host that lives, its socket is closed,
// NATS drops its subscriptions, and a request to a subject that only it had gets "no responders". A process that is slow or paused
// keeps its subscriptions. One that reconnects loses them for a moment, which is why the hint has to last.
//
// An observer whose own NATS server is partitioned from the rest gets "no responders" for everybody. So the time counts only from
// when the observer has confirmed its own connectivity, by an answer from some other party.
//
// The hint is only ever a reason to act sooner. There is none if a tracer subscribes to all subjects, or if the peer's whole host
// has died. The zero value suspects nothing.
type NoRespondersHint struct {
	active, confirmed   bool
	confirmedAt, latest time.Duration
	probe               Timer
}

// Record records a "no responders", and reports whether they have lasted long enough to give up on the peer. Patience is in ticks.
func (a *NoRespondersHint) Record(now Now, patience int) bool {
	if !a.Suspected(now) {
		*a = NoRespondersHint{active: true, probe: Timer{At: now.Mono + ProbeInterval}}
	}
	a.latest = now.Mono
	return a.confirmed && now.Mono-a.confirmedAt >= time.Duration(patience)*Tick/hintShare
}

// Unconfirmed reports whether the peer is suspected, and the observer has yet to rule out that it is partitioned itself.
func (a *NoRespondersHint) Unconfirmed(now Now) bool { return a.Suspected(now) && !a.confirmed }

// ConfirmConnectivity records an answer that shows that the observer is not partitioned, such as one from the peer's replacement.
func (a *NoRespondersHint) ConfirmConnectivity(now Now) {
	if a.Unconfirmed(now) {
		a.confirmed, a.confirmedAt = true, now.Mono
	}
}

// Clear records a message from the peer, which ends the suspicion.
func (a *NoRespondersHint) Clear() { a.active = false }

// Suspected reports whether there has been a "no responders" within the last tick.
func (a *NoRespondersHint) Suspected(now Now) bool { return a.active && now.Mono-a.latest < Tick }

// ProbeDue reports whether to probe a suspected peer now.
func (a *NoRespondersHint) ProbeDue(now Now) bool {
	return a.Suspected(now) && a.probe.Due(now, ProbeInterval)
}

// Wake returns when ProbeDue may next be true.
func (a *NoRespondersHint) Wake(now Now) time.Duration {
	if !a.Suspected(now) {
		return Never
	}
	return a.probe.At
}

// IsNoResponders reports whether a message is NATS's "no responders" status.
func IsNoResponders(msg *nats.Msg) bool { return len(msg.Data) == 0 && msg.Header.Get("Status") != "" }
