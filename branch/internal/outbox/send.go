package outbox

import (
	"cmp"
	"errors"
	"strconv"
	"time"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/node"
)

// staleTries is how often the stream must seem to lack what it had, or may have had, before that is believed.
const staleTries = 6

var errLostMessages = errors.New("their stream has lost messages")

// sender stores each event once, and in order. Every put is conditional on the stream's last message, and that is either the event before,
// or a message that the log names. So neither a former owner's put nor a late one can be stored anywhere else, and reading the next
// message tells whether it has been.
type sender struct {
	branch   *relay.Branch
	backlog  *relay.Backlog
	queue    *queue
	limits   *StreamLimits
	strays   *strays
	composer composer
	planner  planner
	turns    turns

	// The position, which the log keeps. The events after queue.sent are stored, if at all, right after the message at.
	at uint64
	// formerAt is what at was before the stream seemed to end earlier, or zero. If that was a stale answer, the events are there.
	formerAt uint64
	unlogged bool // the position has changed since its last record
	mustLog  bool // the position must be durable before the next put

	// inDoubt is the last event that any owner may have sent without hearing that it was stored.
	inDoubt uint64
	// verified tells that the stream has been checked for every put of unknown outcome, a former owner's too.
	verified bool
	misses   int // towards staleTries

	eager    bool // the stream is to be created even without an event
	prepared bool // it has been found or created

	// The stray message aliasSeq has the ID of the event aliased. The stream would take the event for a duplicate, so it gets another ID.
	aliasSeq, aliased uint64
}

func (s *sender) flush() {
	if len(s.queue.batches) > 0 {
		s.queue.advance(s.queue.sent)
	}
	if s.nextTry() > s.branch.Now().Mono {
		return
	}
	switch {
	case !s.branch.Durable:
		s.publish()
	case s.turns.waiting || !s.turns.request():
		s.takeTurn()
	}
}

func (s *sender) nextTry() time.Duration {
	switch {
	case s.turns.waiting:
		return s.turns.until
	case (len(s.queue.batches) == 0 || !s.queue.batches[0].logged) && (!s.eager || s.prepared):
		return node.Never
	}
	return s.backlog.Tries.Wake()
}

// publish is for a branch in memory, which has no stream.
func (s *sender) publish() {
	sent := s.queue.sent
	for e := range s.queue.due() {
		s.branch.Port.Publish(new(s.composer.publication(e)))
		sent = e.number()
		s.backlog.Stored++
	}
	s.queue.advance(sent)
}

// takeTurn begins a try by finding out where the stream ends. It goes on with verify, putAfter and send, and ends in endTurn.
func (s *sender) takeTurn() {
	s.turns.begin()
	s.backlog.Tries.Begin()
	requestedAt := s.branch.Now().Mono
	s.branch.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamPrepare}, func(r *node.StreamResult) {
		s.limits.learn(r, requestedAt)
		if r.Err != nil {
			s.endTurn(r)
			return
		}
		s.backlog.Limits, s.prepared = *r, true
		s.verify(r.Last)
	})
}

// endTurn takes nil, or the result that has failed.
func (s *sender) endTurn(failed *node.StreamResult) {
	s.turns.yield()
	s.logPosition()
	if failed != nil {
		s.backlog.Tries.Fail(failed)
	} else {
		s.backlog.Tries.Done()
	}
}

func (s *sender) logPosition() {
	if s.unlogged {
		s.unlogged = false
		s.branch.Write(s.positionRecord())
	}
}

func (s *sender) positionRecord() *record.Record {
	return relay.Record(record.Outbox, partPosition, 4, func(w *pack.Writer) {
		for _, n := range [...]uint64{s.queue.sent, s.at, s.formerAt, s.queue.next} {
			w.Uint(n)
		}
	})
}

// verify finds out which events are in the stream already. Last is the stream's last message.
func (s *sender) verify(last uint64) {
	first, due := s.queue.dueAt(0)
	switch {
	case !due:
		s.endTurn(nil)
	case s.formerAt != 0 && last > s.formerAt:
		s.branch.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamNext, Seq: s.formerAt + 1}, func(r *node.StreamResult) { s.compareFormer(r, last) })
	case last == s.at || first.number() > s.inDoubt || s.mustLog:
		s.putAfter(last)
	case last < s.at:
		s.onMissing(last)
	default:
		s.branch.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamNext, Seq: s.at + 1, AnyReplica: true}, func(r *node.StreamResult) { s.compare(r, last) })
	}
}

// compare takes the message that follows at.
func (s *sender) compare(r *node.StreamResult, last uint64) {
	m := r.Message
	switch {
	case r.Err != nil:
		s.endTurn(r)
		return
	case m == nil:
		s.onMissing(last)
		return
	}
	s.misses = 0
	if e, found := s.eventIn(m, s.at); found {
		s.markStored(e, m.Seq)
		s.verify(max(last, m.Seq))
		return
	}
	if m.Seq > s.at+1 {
		s.warnOfRepeats()
	}
	s.putAfter(last)
}

// compareFormer takes the message that follows formerAt.
func (s *sender) compareFormer(r *node.StreamResult, last uint64) {
	if r.Err != nil {
		s.endTurn(r)
		return
	}
	if e, found := s.eventIn(r.Message, s.formerAt); found {
		s.markStored(e, r.Message.Seq)
	}
	s.formerAt, s.unlogged = 0, true
	s.verify(max(last, s.at))
}

// eventIn reports whether a message, which may be nil, is the event that would be there after a put behind the message at.
func (s *sender) eventIn(m *node.Publication, at uint64) (e event, found bool) {
	if m != nil {
		e, found = s.queue.dueAt(m.Seq - at - 1)
	}
	return e, found && s.composer.holds(m, e)
}

// onMissing deals with a stream that lacks the messages which would tell whether events were stored.
func (s *sender) onMissing(last uint64) {
	s.misses++
	if s.misses < staleTries {
		s.endTurn(&node.StreamResult{Err: errLostMessages})
		return
	}
	if last < s.at {
		s.formerAt = cmp.Or(s.formerAt, s.at)
	}
	s.warnOfRepeats()
	s.putAfter(last)
}

func (s *sender) warnOfRepeats() {
	s.branch.Logger.Warn("the stream of events has lost messages, so some that it had may be sent again, under the same IDs", "branch", s.branch.Name)
}

// putAfter puts the next events after the stream's message last, once the log says so.
func (s *sender) putAfter(last uint64) {
	s.misses, s.verified = 0, true
	if last == s.at && !s.mustLog {
		s.putNext()
		return
	}
	s.at, s.unlogged = last, true
	s.logPosition()
	s.branch.Sync(func() {
		s.mustLog = false
		s.putNext()
	})
}

func (s *sender) putNext() {
	b, err := s.planner.next()
	if err != nil {
		s.endTurn(&node.StreamResult{Err: err, Refused: true})
		return
	}
	s.send(&b)
}

func (s *sender) send(b *put) {
	messages := make([]node.Publication, len(b.events))
	for i, e := range b.events {
		messages[i] = s.composer.publication(e)
	}
	if b.events[0].number() == s.aliased {
		messages[0].Header[safe.IDHeader][0] += aliasSeparator + strconv.FormatUint(s.aliasSeq, 10)
	}
	s.inDoubt = max(s.inDoubt, b.last().number())
	s.turns.spend(len(b.events))
	s.branch.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamPut, Seq: s.at, Messages: messages}, func(r *node.StreamResult) { s.onPut(r, b) })
}

func (s *sender) onPut(r *node.StreamResult, b *put) {
	last := b.last()
	switch {
	case r.Duplicate != 0 && r.Message != nil && !s.composer.holds(r.Message, last):
		s.aliased, s.aliasSeq = last.number(), r.Duplicate
		s.endTurn(r)
	case r.Duplicate != 0 && r.Duplicate <= s.at:
		// It is from a backup, and the deployment that this replaces has sent it.
		s.markStored(last, s.at)
		s.mustLog = true
		s.verify(s.at)
	case r.Err != nil || r.Conflict || r.Duplicate != 0 || r.AnyDuplicate:
		s.verified = r.Refused
		s.planner.onFailed(b, r)
		s.endTurn(r)
	default:
		s.onStored(b, r.Last)
	}
}

// onStored goes on after a put that has been stored, and ends at the message at.
func (s *sender) onStored(b *put, at uint64) {
	s.markStored(b.last(), at)
	s.strays.skipTo(at)
	s.planner.onStored(b)
	_, more := s.queue.dueAt(0)
	if more && (len(b.events) == 1 || b.end > s.queue.sent) && !s.turns.usedUp() {
		if next, err := s.planner.next(); err == nil { // or else the next turn learns how much room there is
			s.send(&next)
			return
		}
	}
	s.endTurn(nil)
}

// markStored notes that the events up to e are in the stream, and that the next follows the message at.
func (s *sender) markStored(e event, at uint64) {
	before := s.backlog.Count
	s.queue.advance(e.number())
	s.at, s.formerAt, s.unlogged = at, 0, true
	s.backlog.Stored += uint64(before - s.backlog.Count)
	s.backlog.Tries.Progress()
}
