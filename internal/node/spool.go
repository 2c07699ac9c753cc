package node

import (
	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
)

// spoolBytes bounds what awaits the machine in one lane, as backlog bounds its count.
const spoolBytes = 64 << 20

// Shedder is a Server that has its own way to tell a sender of plain text that it has no room to queue that.
type Shedder interface {
	// Shed must not read more than the start of the text.
	Shed(env *Envelope, text []byte)
}

// spool is the messages that await the machine in one lane. A channel cannot tell their size, so they are moved here as soon as
// the runner comes by.
type spool struct {
	messages []*nats.Msg // from head on
	head     int
	bytes    int
}

func (s *spool) len() int { return len(s.messages) - s.head }

// push reports false if there is no room. Small messages are held only to their count, so that large ones cannot keep them out.
func (s *spool) push(msg *nats.Msg) bool {
	size := len(msg.Data)
	if s.len() >= backlog || s.len() > 0 && size > spoolBytes/backlog && s.bytes+size > spoolBytes {
		return false
	}
	if s.head > s.len() {
		n := copy(s.messages, s.messages[s.head:])
		clear(s.messages[n:])
		s.messages, s.head = s.messages[:n], 0
	}
	s.messages, s.bytes = append(s.messages, msg), s.bytes+size
	return true
}

func (s *spool) pop() *nats.Msg {
	msg := s.messages[s.head]
	s.messages[s.head] = nil
	s.head, s.bytes = s.head+1, s.bytes-len(msg.Data)
	return msg
}

// gather moves what has arrived to the spools, and returns how many messages a lane has. What is left in a channel has come since.
func (r *Runner) gather(of Lane) int {
	for lane, arrivals := range r.arrivals {
		for range len(arrivals) {
			r.spool(Lane(lane), <-arrivals)
		}
	}
	return r.spools[of].len()
}

// spool queues a message, or else drops it. The sender of a frame tries again, and any other is told.
func (r *Runner) spool(lane Lane, msg *nats.Msg) {
	if r.spools[lane].push(msg) || r.server == nil || !r.serving || lane == Heartbeats || bus.IsFrame(msg.Data) {
		return
	}
	if shedder, ok := r.server.(Shedder); ok {
		shedder.Shed(&Envelope{Subject: msg.Subject, Reply: msg.Reply}, msg.Data)
	} else {
		r.port.Answer(msg.Reply, "ERROR busy: too many requests are waiting to be read")
	}
}
