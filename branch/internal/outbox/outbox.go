// Package outbox is a branch's transactional outbox: its events, from the vote that carries them until their stream has them, once
// each and in order. docs/internals/outbox.md has the reasoning, and package relay defines a put and a stray message. Each job has a type:
//
//   - queue holds the events, and knows which may be sent
//   - planner chooses those of the next put, and composer makes their messages
//   - sender puts them, and finds out which are stored after a takeover or a timeout
//   - turns asks a coordinator for the use of the stream, which all branches share
//   - StreamLimits refuses, before a vote, what the stream could never take
//   - strays counts the stream's stray messages
//
// An event has a number, which counts the branch's events from 1. A message has a sequence, which is its place in the stream.
//
// It knows nothing of keys, locks or peers. It imports bus, node, pack, record, relay, safe, threshold, valuecodec and nats.go.
package outbox

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/nodereport"
)

// undecidedTime is how long an undecided transaction may hold up the events behind it before that is trouble.
const undecidedTime = 5 * time.Second

// Outbox is one branch's. Make one with New.
type Outbox struct {
	*relay.Backlog
	StreamLimits *StreamLimits

	branch *relay.Branch
	queue  *queue
	sender *sender
	strays *strays
}

// New returns an empty Outbox. Giver returns the subject of the coordinator that gives out turns, or "".
func New(branch *relay.Branch, giver func() string) *Outbox {
	backlog := relay.NewBacklog(branch, "events")
	o := &Outbox{Backlog: backlog, branch: branch, queue: &queue{backlog: backlog, next: 1}, strays: &strays{branch: branch}}
	o.StreamLimits = &StreamLimits{branch: branch, onInfo: o.strays.onInfo}
	o.sender = &sender{
		branch: branch, backlog: backlog, queue: o.queue, composer: composer{branch}, limits: o.StreamLimits, strays: o.strays,
		planner: planner{branch: branch, queue: o.queue, limits: &backlog.Limits, window: branch.Thresholds.Of(maxBatch)},
		turns:   turns{branch: branch, giver: giver},
	}
	return o
}

// Open begins the owner's term. If eager, or if the branch has had events, it sees to it at once that the stream exists.
func (o *Outbox) Open(eager bool) {
	o.sender.inDoubt = o.queue.next - 1 // a former owner may have sent any event that the log has
	o.sender.eager = (eager || o.queue.next > 1) && o.branch.Durable
}

// Next returns the number that the next event gets.
func (o *Outbox) Next() uint64 { return o.queue.next }

// Add takes the events of a vote that has been added to the log.
func (o *Outbox) Add(txn bus.TxnID, x *record.Extra) *EventBatch {
	p := newEventBatch(txn, x)
	p.addedAt = o.branch.Now().Mono
	o.queue.add(p)
	return p
}

// End tells how a batch's transaction has ended. Logged tells that no record of that is still on its way into the log. Until
// then nothing goes by it: an owner that has been replaced can take a commit that the others have forgotten for an abort.
func (o *Outbox) End(p *EventBatch, committed, logged bool) {
	o.queue.end(p, committed)
	p.logged = logged
	if !p.logged {
		o.branch.Sync(func() { p.logged = true })
	}
}

// Flush goes on with the sending. It may write records, so the log must be flushed after it.
func (o *Outbox) Flush() {
	o.StreamLimits.flush()
	o.sender.flush()
}

// Wake returns when to call Flush again.
func (o *Outbox) Wake() time.Duration { return min(o.sender.nextTry(), o.StreamLimits.wake()) }

// OnGrant hears that it is this branch's turn.
func (o *Outbox) OnGrant(m *bus.Message) {
	if o.sender.turns.awaits(m.Seq) {
		o.sender.takeTurn()
	}
}

// Drained reports whether waiting a moment would send no more.
func (o *Outbox) Drained() bool { return len(o.queue.batches) == 0 || o.Trouble() != "" }

// Describe adds the backlog to a report, unless the branch has had no use for the stream and has found nothing in it to tell of.
func (o *Outbox) Describe(r *nodereport.Report, limit int64) {
	o.StreamLimits.hurry()
	if o.StreamLimits.unfit != nil && o.Trouble() == "" {
		r.Problems = append(r.Problems, "no event could be stored: "+o.StreamLimits.unfit.Error())
	}
	if o.queue.next == 1 && !o.sender.eager && o.strays.count == 0 {
		return
	}
	var oldest time.Duration
	var obstacle string
	if len(o.queue.batches) > 0 {
		p := o.queue.batches[0]
		oldest = p.addedAt
		if p.commitNumber == 0 && !p.aborted && o.branch.Now().Mono-oldest >= undecidedTime {
			obstacle = "they come after those of " + p.txn.String() + ", which is undecided: see txbus locks"
		}
	}
	r.Events = o.Backlog.Describe(r, limit, oldest, obstacle)
	r.Events.Unverified = !o.sender.verified && o.queue.sent < o.sender.inDoubt
	o.strays.describe(r)
	switch limits := &o.StreamLimits.latest; {
	case !o.sender.prepared || limits.Absent:
	case !limits.Atomic:
		r.Warnings = append(r.Warnings, "its events are stored one at a time, not a transaction's all or none: their stream needs allow_atomic, and NATS 2.12.1 or later")
	case limits.MaxBatch > 0:
		r.Warnings = append(r.Warnings, fmt.Sprintf(
			"NATS takes %d events in a batch, so those of a transaction that has more are stored in parts: raise jetstream.limits.batch.max_msgs to %d",
			limits.MaxBatch, o.branch.Thresholds.Of(maxBatch)))
	}
}
