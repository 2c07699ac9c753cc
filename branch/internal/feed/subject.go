package feed

import (
	"time"
)

// subject is what the branch knows of its subject in the stream. Its numbers are stream sequences, and the log has all but the
// last two fields.
type subject struct {
	// at is the last message that is known on the subject, the branch's own or not. The next put is conditional on it.
	at uint64
	// readTo is how far readers look: to the last message that has held a pending change. If the stream seems to end before it, that
	// may be a stale answer, which moves at back but not this.
	readTo uint64
	// No put of a pending change has been conditional on a message beyond furthest.
	furthest uint64
	// located tells that the end of the subject has been looked up once. Until then no put has been made.
	located bool
	signer  signer

	// verified tells that nothing follows the message at, as far as this owner knows.
	verified bool
	// lossDeadline is when a stream that seems to end before readTo will be believed. It is zero while it does not seem to.
	lossDeadline time.Duration
}

// moveTo makes a message the last that is known.
func (s *subject) moveTo(at uint64) { s.at, s.furthest = at, max(s.furthest, at) }

// advance is moveTo for one of the branch's own messages. Fresh tells that it holds changes which were pending. Any other is from
// before, and says nothing of where the stream ends.
func (s *subject) advance(at uint64, fresh bool) {
	s.moveTo(at)
	if fresh {
		s.readTo, s.furthest, s.lossDeadline = at, at, 0
		s.signer.unsignedTo = min(s.signer.unsignedTo, at) // the stream may be a new one
	}
}
