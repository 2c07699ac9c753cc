package node

import (
	"time"
)

const (
	// ProbeInterval is how often a peer that seems absent is asked again.
	ProbeInterval = 50 * time.Millisecond
	// absenceShare divides the patience, to give how long a peer must stay absent. That is its time to reach another NATS server.
	absenceShare = 8
)

// Absence is the early sign of a crash. When a process dies on a machine that lives, its socket is closed, NATS drops its
// subscriptions, and a request to a subject that only it had gets "no responders". A process that is slow or paused keeps
// them. So does one that reconnects, but for a moment, and hence the sign has to last.
//
// A listener whose own NATS server is cut off from the rest hears the same of everybody. So the time counts only from
// when some witness has answered.
//
// It is only ever a reason to act sooner: a tap on > takes it away, and so does a dead machine. The zero value is no sign.
type Absence struct {
	noted, witnessed    bool
	witnessedAt, latest time.Duration
	knock               Timer
}

// Note takes a "no responders", and reports whether they have gone on for long enough.
func (a *Absence) Note(now Now, patience int) bool {
	if !a.Suspected(now) {
		*a = Absence{noted: true, knock: Timer{At: now.Mono + ProbeInterval}}
	}
	a.latest = now.Mono
	return a.witnessed && now.Mono-a.witnessedAt >= time.Duration(patience)*Tick/absenceShare
}

// WantsWitness reports whether to ask for one.
func (a *Absence) WantsWitness(now Now) bool { return a.Suspected(now) && !a.witnessed }

// Witness takes an answer from whatever would stand in for the peer.
func (a *Absence) Witness(now Now) {
	if a.WantsWitness(now) {
		a.witnessed, a.witnessedAt = true, now.Mono
	}
}

// Clear takes any word from the peer.
func (a *Absence) Clear() { a.noted = false }

// Suspected reports whether the peer has just been found absent.
func (a *Absence) Suspected(now Now) bool { return a.noted && now.Mono-a.latest < Tick }

// ProbeDue reports whether to ask a peer that is Suspected again now.
func (a *Absence) ProbeDue(now Now) bool { return a.Suspected(now) && a.knock.Due(now, ProbeInterval) }

// Wake returns when KnockDue may next be true.
func (a *Absence) Wake(now Now) time.Duration {
	if !a.Suspected(now) {
		return Never
	}
	return a.knock.At
}
