package outbox

import (
	"fmt"

	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

var (
	// A put has up to maxBatch events, which is JetStream's default limit. It takes no further transaction's past batchBytes.
	maxBatch, batchBytes = threshold.New("outbox.maxBatch", 1000, 2, 9), threshold.New("outbox.batchBytes", 1<<20, 600, 2500)
	// An atomic batch costs a server about as much as leastBatch messages by themselves.
	leastBatch = threshold.New("outbox.leastBatch", 8, 2)
)

// put is the events of one conditional publish. Several go as an atomic batch, which JetStream stores all or none.
type put struct {
	events []event
	bytes  int64
	// several tells that they are of more than one transaction. End is the last event of the last one, which may be yet to follow.
	several bool
	end     uint64
}

func (b *put) add(g group, bytes int64) {
	b.several, b.end, b.bytes = len(b.events) > 0, g.end(), b.bytes+bytes
	for i := g.from; i < g.to; i++ {
		b.events = append(b.events, event{g.EventBatch, i})
	}
}

func (b *put) last() event { return b.events[len(b.events)-1] }

// planner chooses the events of each put. A put ends where a transaction's events do, so that those are stored all or none. Only those
// that no atomic batch can hold are split over several puts.
type planner struct {
	branch *relay.Branch
	queue  *queue
	limits *node.StreamResult // the stream's

	// window is the most events in a put of several transactions. It falls to one after a failure, and grows with each success.
	window      int
	splitUntil  uint64 // the events up to this one are the rest of a transaction that has been split
	singlyUntil uint64 // the events up to this one go one at a time
}

// maxEvents returns how many events a put may have that begins with first.
func (p *planner) maxEvents(first event) int {
	switch limit := p.branch.Thresholds.Of(maxBatch); {
	case !p.limits.Atomic || first.number() <= p.singlyUntil:
		return 1
	case p.limits.MaxBatch > 0:
		return min(limit, p.limits.MaxBatch)
	default:
		return limit
	}
}

// next returns what to put next, or why the stream would not take the first event that is due.
func (p *planner) next() (put, error) {
	first, _ := p.queue.dueAt(0)
	limit := p.maxEvents(first)
	if first.number() <= p.splitUntil {
		return p.part(group{first.EventBatch, first.index, int(p.splitUntil-first.first) + 1}, limit)
	}
	var all, firstTxn put
	for g := range p.queue.groups() {
		if len(all.events) > 0 && len(all.events)+g.count() > min(limit, p.window) {
			break
		}
		size := composer{p.branch}.measure(g)
		err := p.obstacle(g, size, &all)
		switch {
		case len(all.events) > 0:
		case err != nil:
			return put{}, err
		case g.count() > limit:
			return p.part(g, limit)
		}
		if err != nil || len(all.events) > 0 && all.bytes+size.total > int64(p.branch.Thresholds.Of(batchBytes)) {
			break
		}
		all.add(g, size.total)
		if !all.several {
			firstTxn = all
		}
	}
	if len(firstTxn.events) == 1 && len(all.events) < p.branch.Thresholds.Of(leastBatch) {
		return firstTxn, nil
	}
	return all, nil
}

// part returns a put of the first of a transaction's events.
func (p *planner) part(g group, limit int) (b put, err error) {
	some := g.limit(limit)
	size := composer{p.branch}.measure(some)
	err = p.obstacle(some, size, &b)
	b.add(some, size.total)
	b.end = g.end()
	return b, err
}

// obstacle returns what an operator must change before the stream takes a group as part of a put, or nil. Until then the group waits,
// with all that follows it.
func (p *planner) obstacle(g group, s size, with *put) error {
	limits := p.limits
	bytes, count := with.bytes+s.total, int64(len(with.events)+g.count())
	var what string
	switch {
	case s.largest > int64(p.branch.Port.MaxPayload()):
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

// onStored hears that a put has been stored, and takes it off the stream's room.
func (p *planner) onStored(b *put) {
	p.splitUntil, p.window = b.end, min(4*p.window, p.branch.Thresholds.Of(maxBatch))
	if p.limits.Room >= 0 {
		p.limits.Room -= b.bytes
	}
	if p.limits.RoomMessages >= 0 {
		p.limits.RoomMessages -= int64(len(b.events))
	}
}

// onFailed hears that a put has failed, or may have.
func (p *planner) onFailed(b *put, r *node.StreamResult) {
	if r.AnyDuplicate && !b.several {
		p.singlyUntil = b.last().number() // nothing else tells which of them the stream has
	}
	if !r.Conflict {
		p.window = 1 // whatever is wrong, plain subscribers need not see them all at each try
	}
}
