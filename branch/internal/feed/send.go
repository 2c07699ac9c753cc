package feed

import (
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// A message costs a sync, which commits compete for. So a change lingers for more to join it, and messages keep a pace, unless a
// statement waits for them or there are batchChanges.
const linger, pace = 5 * time.Millisecond, 50 * time.Millisecond

var batchChanges = threshold.New("feed.batchChanges", 256, 1, 3)

const (
	// checkInterval is how often an idle branch checks the stream.
	checkInterval = 5 * time.Second
	// lostTime is how long the stream must seem to have lost its end before that is believed. A leader that has lost its
	// quorum may answer for 10 s.
	lostTime = 12 * time.Second
)

// sender stores each change once, and in order. Each put is conditional on the last message of the branch's subject, and says in its headers
// which changes it holds. After a takeover, or any put that has failed, the owner reads what follows the last message that it knows.
type sender struct {
	branch    *relay.Branch
	backlog   *relay.Backlog
	numbering *numbering
	queue     *queue
	subject   *subject
	reader    *reader
	logState  func() // adds the loggedState to the log

	unlogged   bool // messages have been skipped, and the log has yet to hear of it
	pacedUntil time.Duration
	checkAt    time.Duration // when to check the stream, if there is nothing to put
	strays     strays
}

// flush begins a try, if one is due. Urgent tells that a statement waits.
func (s *sender) flush(urgent bool) {
	q := s.queue
	if newest := s.numbering.newest(); !s.branch.Durable {
		q.logged, q.awaited = newest, newest
	} else if newest > q.awaited {
		q.awaited = newest
		s.branch.Eventually(func() { q.logged = max(q.logged, newest) })
	}
	for s.sendAt(urgent) <= s.branch.Now().Mono {
		s.backlog.Tries.Begin()
		if s.subject.verified && q.hasDue() || !s.branch.Durable {
			s.put()
		} else {
			s.check()
		}
	}
}

// wake returns when to call flush again.
func (s *sender) wake(urgent bool) time.Duration {
	if s.numbering.newest() > s.queue.awaited && len(s.queue.pending) > 0 {
		return 0
	}
	return s.sendAt(urgent)
}

// sendAt returns when the next try is due.
func (s *sender) sendAt(urgent bool) time.Duration {
	switch {
	case len(s.queue.pending) == 0 && s.numbering.on && s.branch.Durable && !s.subject.verified:
		return s.backlog.Tries.Wake() // so that the stream is there for its consumers, and trouble shows at once
	case len(s.queue.pending) == 0 && s.numbering.on && s.branch.Durable:
		return max(s.backlog.Tries.Wake(), s.checkAt)
	case !s.queue.hasDue():
		return node.Never
	case s.backlog.Count >= s.branch.Thresholds.Of(batchChanges) || urgent:
		return s.backlog.Tries.Wake()
	}
	return max(s.backlog.Tries.Wake(), s.queue.pending[0].addedAt+linger, s.pacedUntil)
}

// put stores the next message, and ends the try. A branch in memory only adds it to the tail.
func (s *sender) put() {
	span, data := s.queue.encode()
	if limit := s.backlog.MessageLimit(); len(data) > limit && s.branch.Durable {
		s.subject.verified = false
		s.backlog.Tries.Fail(&node.StreamResult{Refused: true, Err: fmt.Errorf(
			"change %d has %d bytes, and max_payload or their stream's max_msg_size leaves room for %d", span.First, len(data), limit)})
		return
	}
	m := &message{Span: span, origin: signed, after: s.subject.at, prev: min(s.subject.readTo, s.subject.at), data: data}
	done := func(at uint64) {
		m.at = at
		s.onStored(span, at)
		s.reader.tail.add(m, s.branch.Now())
		s.backlog.Tries.Done()
	}
	if !s.branch.Durable {
		done(s.subject.at + 1)
		return
	}
	s.pacedUntil, s.checkAt = s.branch.Now().Mono+pace, s.branch.Now().Mono+checkInterval
	p := node.Publication{Subject: s.branch.Subjects.Changes(s.branch.Name), Header: s.subject.signer.header(m), Data: data}
	s.branch.Ask(node.StreamRequest{Stream: node.Changes, Op: node.StreamPut, Seq: s.subject.at, Messages: []node.Publication{p}}, func(r *node.StreamResult) {
		if r.Err != nil || r.Conflict {
			s.subject.verified = false
			s.backlog.Tries.Fail(r)
		} else {
			done(r.Last)
		}
	})
}

// onStored hears that the message at holds some pending changes.
func (s *sender) onStored(span node.Span, at uint64) {
	before := s.backlog.Count
	s.advance(span, at)
	s.backlog.Stored += uint64(before - s.backlog.Count)
	s.strays.countedTo = at
	s.backlog.Tries.Progress()
	if s.branch.Durable {
		s.branch.Write(messageRecord(span, at))
	}
}

// advance is what onStored and the replay of its record have in common.
func (s *sender) advance(span node.Span, at uint64) {
	fresh := s.queue.advance(span, at)
	s.subject.advance(at, fresh)
}

// check creates the stream if need be, finds out where the branch's subject ends, and goes on with verify.
func (s *sender) check() {
	s.branch.Ask(node.StreamRequest{Stream: node.Changes, Op: node.StreamPrepare, Age: s.numbering.age}, func(r *node.StreamResult) {
		if r.Err != nil {
			s.backlog.Tries.Fail(r)
			return
		}
		s.backlog.Limits = *r
		s.checkForLoss(r)
		end := r.Last
		switch {
		case !s.subject.located: // what is there is some other log's
			s.subject.located, s.strays.countedTo = true, end
			s.skipTo(end)
		case end < s.subject.at:
			// The stream may be a new one, whose messages have the sequences of those that are cached.
			s.reader.dropCaches()
			s.skipTo(end)
		case s.subject.at < s.subject.readTo && s.subject.readTo <= end:
			// A stale answer has sent the owner back, and it need not read everything again.
			s.reader.read(s.subject.readTo, false, func(m *message, _ error) {
				if m != nil && m.at == s.subject.readTo && s.subject.signer.owns(m, s.numbering.log) && m.Last == s.queue.stored {
					s.skipTo(m.at)
				}
				s.verify(end)
			})
			return
		}
		s.verify(end)
	})
}

// checkForLoss believes a stream that ends before the branch's last message, once it has for lostTime.
func (s *sender) checkForLoss(r *node.StreamResult) {
	now := s.branch.Now().Mono
	s.checkAt = now + checkInterval
	switch {
	case r.End >= s.subject.readTo:
		s.subject.lossDeadline = 0
	case s.subject.lossDeadline == 0 || now < s.subject.lossDeadline:
		s.subject.lossDeadline, s.checkAt = cmp.Or(s.subject.lossDeadline, now+lostTime), now+checkInterval/5
	default:
		s.branch.Logger.Error("the stream of changes has lost what it held, so statements and watchers lack that", "branch", s.branch.Name)
		s.subject.readTo, s.subject.lossDeadline, s.strays.countedTo = r.Last, 0, r.Last
		s.logState()
	}
}

// verify reads the messages on the branch's subject up to the last one, end, and then puts the next.
func (s *sender) verify(end uint64) {
	if s.subject.at < end {
		s.reader.read(s.subject.at+1, false, func(m *message, err error) {
			if m == nil {
				s.backlog.Tries.Fail(&node.StreamResult{Err: err})
				return
			}
			s.compare(m, end)
			s.verify(end)
		})
		return
	}
	s.strays.log(s.branch)
	switch {
	case s.unlogged:
		// This is a read barrier too: only the owner knows that the pending changes are still to be stored.
		s.logState()
		s.branch.Sync(func() {
			s.unlogged = false
			s.verify(end)
		})
	case s.queue.hasDue():
		s.subject.verified = true
		s.put()
	default:
		s.subject.verified = true
		s.backlog.Tries.Done()
	}
}

// compare takes the message that follows the last one that is known.
func (s *sender) compare(m *message, end uint64) {
	own, unseen := s.subject.signer.owns(m, s.numbering.log), m.at > s.subject.furthest
	switch held := s.queue.lastHeldBy(m); {
	case held > s.queue.stored:
		if m.origin == unsigned {
			s.subject.signer.unsignedTo = m.at
			s.logState()
		}
		s.onStored(node.Span{Log: m.Log, First: m.First, Last: held}, m.at)
	case own && unseen && !s.numbering.has(m.First):
		// Either this owner has been replaced, or its log is an older copy. No put of this history can have come so far.
		s.skipTo(max(m.at, end))
		s.strays.countedTo = s.subject.at
		s.branch.Sync(func() {
			s.branch.Logger.Warn("the stream of changes has some that the log lacks, as after going back to a copy, and they are passed over", "branch", s.branch.Name)
		})
	case own && !unseen:
		if s.numbering.has(m.First) {
			s.subject.readTo = max(s.subject.readTo, m.at) // the stream has not lost it after all
		}
		s.skipTo(m.at)
	default:
		s.strays.note(m.at)
		s.skipTo(m.at)
		s.backlog.Tries.Progress()
	}
}

// skipTo goes on from a message that says nothing of the pending changes.
func (s *sender) skipTo(at uint64) {
	s.subject.moveTo(at)
	s.unlogged = true
}
