package noderunner

import (
	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const (
	// spoolBytes bounds the large messages that await the machine in one lane, as backlog bounds the count of all.
	spoolBytes   = 64 << 20
	smallMessage = spoolBytes / backlog
	// In the intake a small request waits behind about aheadBytes of large ones at most, and overtakes the rest.
	aheadBytes = 1 << 20
)

// spool queues the messages that await the machine in one lane. A channel cannot be bounded in bytes, so the runner moves them
// here as soon as it can.
type spool struct {
	ready, deferred queue // the deferred are large, and may be overtaken
}

func (s *spool) len() int { return s.ready.len() + s.deferred.len() }

// push reports false if there is no room. Small messages are held only to their count, so that large ones cannot keep them out.
func (s *spool) push(msg *nats.Msg, mayDefer bool) bool {
	large := largeBytesOf(msg) > 0
	switch {
	case s.len() >= backlog, s.len() > 0 && large && s.ready.bytes+s.deferred.bytes+len(msg.Data) > spoolBytes:
		return false
	case large && mayDefer && s.ready.bytes >= aheadBytes:
		s.deferred.push(msg)
	default:
		s.ready.push(msg)
	}
	return true
}

func (s *spool) pop() *nats.Msg {
	msg := s.ready.pop()
	for s.deferred.len() > 0 && s.ready.bytes < aheadBytes {
		s.ready.push(s.deferred.pop())
	}
	return msg
}

type queue struct {
	messages []*nats.Msg // from head on
	head     int
	bytes    int // of the large ones
}

func largeBytesOf(msg *nats.Msg) int {
	if len(msg.Data) > smallMessage {
		return len(msg.Data)
	}
	return 0
}

func (q *queue) len() int { return len(q.messages) - q.head }

func (q *queue) push(msg *nats.Msg) {
	if q.head > q.len() {
		n := copy(q.messages, q.messages[q.head:])
		clear(q.messages[n:])
		q.messages, q.head = q.messages[:n], 0
	}
	q.messages, q.bytes = append(q.messages, msg), q.bytes+largeBytesOf(msg)
}

func (q *queue) pop() *nats.Msg {
	msg := q.messages[q.head]
	q.messages[q.head] = nil
	q.head, q.bytes = q.head+1, q.bytes-largeBytesOf(msg)
	return msg
}

// gather moves what has arrived to the spools, and returns how many messages a lane has. What is left in a channel has come since.
func (r *Runner) gather(of node.Lane) int {
	for lane, arrivals := range r.arrivals {
		for range len(arrivals) {
			r.spool(node.Lane(lane), <-arrivals)
		}
	}
	return r.spools[of].len()
}

// spool queues a message, or drops it if there is no room. The sender of a frame will resend it, and the sender of text is
// refused.
func (r *Runner) spool(lane node.Lane, msg *nats.Msg) {
	if r.spools[lane].push(msg, lane == node.Intake) || r.server == nil || !r.serving || lane == node.Control || bus.IsFrame(msg.Data) {
		return
	}
	r.server.Shed(&node.Envelope{Subject: msg.Subject, Reply: msg.Reply}, msg.Data)
}
