package outbox

import (
	"fmt"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
)

// What the stream could never take is refused before its commit. What it will not take afterwards waits, with what follows it.

// routeBytes is left free in a message, for the headers that a server adds between accounts or for a trace.
const routeBytes = 256

func (g *Gauge) tooLarge(format string, args ...any) *bus.Failure {
	return &bus.Failure{Cause: bus.TooLarge, Branch: g.Name, Detail: fmt.Sprintf(format, args...)}
}

// Check returns why NATS could not carry an event, or nil. It also has the stream's limits looked up, in time for the vote.
func (g *Gauge) Check(e record.Event) *bus.Failure {
	if size, limit := len(e.Subject)+wireBytes(e.Text), g.MessageBytes(); size > limit {
		return g.tooLarge("an event has %d bytes with its subject and headers, and max_payload leaves room for %d", size, limit)
	}
	g.refresh()
	return nil
}

// CheckLimits returns why even an empty stream would not take a transaction's events, or nil. Those from a backup have committed
// long ago, so they are taken in, and wait if they must.
func (g *Gauge) CheckLimits(txn bus.TxnID, x *record.Extra) *bus.Failure {
	limits := &g.latest
	if limits.MaxBytes <= 0 && limits.Capacity <= 0 && limits.MaxMessages <= 0 {
		return nil
	}
	p := newParcel(txn, x)
	if p.restored {
		return nil
	}
	switch s, room := (composer{g.Branch}).measure(group{p, 0, len(p.events)}), limits.MaxBytes-min(routeBytes, limits.MaxBytes/8); {
	case limits.MaxBytes > 0 && s.largest > room:
		return g.tooLarge("an event on %s has %d bytes with its headers, and the max_msg_size of stream %s leaves room for %d", s.subject, s.largest, limits.Name, room)
	case limits.Capacity > 0 && s.total > limits.Capacity:
		return g.tooLarge("its events take %d bytes, and the max_bytes of stream %s leaves room for %d: raise --events-max-bytes", s.total, limits.Name, limits.Capacity)
	case limits.MaxMessages > 0 && int64(len(p.events)) > limits.MaxMessages:
		return g.tooLarge("it has %d events, and the max_msgs of stream %s leaves room for %d", len(p.events), limits.Name, limits.MaxMessages)
	}
	return nil
}

// obstacle returns what must be changed before the stream takes a group along with a batch, or nil.
func (o *Outbox) obstacle(g group, s size, with *batch) error {
	limits := &o.Limits
	bytes, count := with.bytes+s.total, int64(len(with.events)+g.count())
	var what string
	switch {
	case s.largest > int64(o.Port.MaxPayload()):
		what = fmt.Sprintf("has one on %s that is too large for NATS: raise max_payload, and any --max-payload, to %d", s.subject, s.largest+routeBytes)
	case limits.MaxBytes > 0 && s.largest > limits.MaxBytes:
		what = fmt.Sprintf("has one on %s that is too large for stream %s: raise its max_msg_size to %d", s.subject, limits.Name, s.largest+routeBytes)
	case limits.Room >= 0 && bytes > limits.Room:
		what = fmt.Sprintf("needs %d bytes, and their stream is full: raise %s by %d or more", bytes, limits.RoomLimit, bytes-limits.Room)
	case limits.Capacity > 0 && bytes > limits.Capacity: // it would drop them at once
		what = fmt.Sprintf("needs more than stream %s can hold: raise --events-max-bytes, or its max_bytes, to %d or more", limits.Name, bytes)
	case limits.RoomMessages >= 0 && count > limits.RoomMessages:
		what = fmt.Sprintf("has %d, and their stream is full: raise the max_msgs of %s by %d or more", count, limits.Name, count-limits.RoomMessages)
	case limits.MaxMessages > 0 && count > limits.MaxMessages:
		what = fmt.Sprintf("has more than stream %s can hold: raise its max_msgs to %d or more", limits.Name, count)
	default:
		return nil
	}
	return fmt.Errorf("%s %s", safe.Text(g.txnAt(g.from)), what)
}
