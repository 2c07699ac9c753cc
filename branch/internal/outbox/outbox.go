// Package outbox is a branch's events, from the vote that carries them until their stream has them. docs/relay.md has the
// reasoning.
//
// It knows nothing of keys, locks or peers. It imports bus, node, pack, record, relay, safe and stored.
package outbox

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const (
	// What a parcel and an event count for towards the backlog, besides their text.
	parcelBytes, eventBytes = 128, 32
	// doubtTime is how long an undecided transaction may hold up the events behind it before that is trouble.
	doubtTime = 5 * time.Second
)

// EventBatch is the events of one transaction.
type EventBatch struct {
	txn         bus.TxnID
	first, salt uint64
	events      []record.Event
	addedAt     time.Duration
	restored    bool // all its events are from a backup, and so may be of many transactions

	committed uint64 // numbers the commits from 1; zero for any other
	aborted   bool
	logged    bool // its end is, so that every later owner knows it
}

func newParcel(txn bus.TxnID, x *record.Extra) *EventBatch {
	fresh := slices.ContainsFunc(x.Events, func(e record.Event) bool { return !isKept(e.Text) })
	return &EventBatch{txn: txn, first: x.FirstEvent, salt: x.Salt, events: x.Events, restored: !fresh}
}

func (p *EventBatch) last() uint64 { return p.first + uint64(len(p.events)) - 1 }

// Bytes returns what a transaction's events count for towards the backlog.
func Bytes(events []record.Event) int64 {
	size := parcelBytes
	for _, e := range events {
		size += eventBytes + len(e.Subject) + len(e.Text)
	}
	return int64(size)
}

// Outbox is the parcels in the order of their votes. That is an order of their commits too, whenever each COMMIT arrives: a
// transaction with events votes only once it has its locks on every branch. Make one with New.
type Outbox struct {
	relay.Backlog

	queue   []*EventBatch // never changed in place once the branch is open, since a Frozen shares it
	next    uint64        // the number of the next event
	commits uint64

	// The events up to sent are done with. Those that follow are stored, if at all, right after the stream's message at.
	sent, at uint64
	// former is what at was before the stream seemed to end earlier, or zero. If that was a stale answer, they are there.
	former   uint64
	unlogged bool // the log has yet to be told of those three
	sender

	Gauge    Gauge
	composer composer
	strays   strays
}

// New returns an empty Outbox. Giver returns the subject of the coordinator that gives out turns, or "".
func New(branch *relay.Branch, giver func() string) *Outbox {
	o := &Outbox{Backlog: relay.Backlog{Branch: branch, What: "events"}, next: 1, sender: sender{giver: giver, batch: branch.Thresholds.Of(maxBatch)}}
	o.Gauge, o.strays = Gauge{Branch: branch, onLook: o.strays.look}, strays{Branch: branch}
	o.composer = composer{branch}
	return o
}

// Open begins the tenure. If early, or if the branch has had events, it looks at the stream at once, which makes it.
func (o *Outbox) Open(early bool) {
	o.risked = o.next - 1 // a former owner may have sent any event that the log has
	o.early = (early || o.next > 1) && o.Durable
}

// Next returns the number that the next event gets.
func (o *Outbox) Next() uint64 { return o.next }

// Add takes the events of a vote that has been added to the log.
func (o *Outbox) Add(txn bus.TxnID, x *record.Extra) *EventBatch {
	p := newParcel(txn, x)
	p.addedAt = o.Now().Mono
	at := len(o.queue)
	if p.first < o.next { // a checkpoint has its votes last
		at, _ = slices.BinarySearchFunc(o.queue, p.first, func(p *EventBatch, n uint64) int { return cmp.Compare(p.first, n) })
	}
	o.queue = slices.Insert(o.queue, at, p)
	o.next = max(o.next, p.last()+1)
	o.Bytes += Bytes(p.events)
	o.Count += int(p.last() - min(max(o.sent, p.first-1), p.last()))
	return p
}

// End tells how a parcel's transaction has ended. Logged tells that no record of that is still on its way into the log. Until
// then nothing goes by it: an owner that has been replaced can take a commit that the others have forgotten for an abort.
func (o *Outbox) End(p *EventBatch, committed, logged bool) {
	if p.aborted = !committed; committed {
		o.commits++
		p.committed = o.commits
	} else {
		o.Count -= len(p.events)
	}
	if p.logged = logged; !logged {
		o.Sync(func() { p.logged = true })
	}
}

// event is one of a parcel's.
type event struct {
	*EventBatch
	index int
}

func (e event) number() uint64 { return e.first + uint64(e.index) }

// due yields the events that may be sent, in order.
func (o *Outbox) due() iter.Seq[event] {
	return func(yield func(event) bool) {
		for _, p := range o.queue {
			if !p.logged {
				return
			}
			for i := int(max(o.sent+1, p.first) - p.first); i < len(p.events) && !p.aborted; i++ {
				if !yield(event{p, i}) {
					return
				}
			}
		}
	}
}

// dueAt returns the event that so many others are due before.
func (o *Outbox) dueAt(index uint64) (event, bool) {
	for e := range o.due() {
		if index == 0 {
			return e, true
		}
		index--
	}
	return event{}, false
}

// advance drops the events up to a number, and the aborted ones that follow.
func (o *Outbox) advance(sent uint64) {
	for ; len(o.queue) > 0; o.queue = o.queue[1:] {
		p := o.queue[0]
		if from, to := max(o.sent, p.first-1), min(sent, p.last()); !p.aborted && to > from {
			o.Count -= int(to - from)
		}
		if p.last() > sent && (!p.aborted || !p.logged) {
			break
		}
		o.Bytes -= Bytes(p.events)
	}
	if o.sent = max(o.sent, sent); len(o.queue) == 0 {
		o.queue = nil
	}
}

// Describe adds the backlog to a report, unless the branch has had no use for the stream and has found nothing in it to tell of.
func (o *Outbox) Describe(r *node.Report, limit int64) {
	o.Gauge.hurry()
	if o.Gauge.unfit != nil && o.Trouble() == "" {
		r.Problems = append(r.Problems, "no event could be stored: "+o.Gauge.unfit.Error())
	}
	if o.next == 1 && !o.early && o.strays.count == 0 {
		return
	}
	var oldest time.Duration
	var obstacle string
	if len(o.queue) > 0 {
		p := o.queue[0]
		if oldest = p.addedAt; p.committed == 0 && !p.aborted && o.Now().Mono-oldest >= doubtTime {
			obstacle = "they come after those of " + p.txn.String() + ", which is undecided: see txbus locks"
		}
	}
	r.Events = o.Backlog.Describe(r, limit, oldest, obstacle)
	r.Events.Unverified = !o.verified && o.sent < o.risked
	o.strays.describe(r)
	switch limits := &o.Gauge.latest; {
	case !o.looked || limits.Absent:
	case !limits.Atomic:
		r.Warnings = append(r.Warnings, "its events are stored one at a time, not a transaction's all or none: their stream needs allow_atomic, and NATS 2.12.1 or later")
	case limits.MaxBatch > 0:
		r.Warnings = append(r.Warnings, fmt.Sprintf(
			"NATS takes %d events in a batch, so those of a transaction that has more are stored in parts: raise jetstream.limits.batch.max_msgs to %d",
			limits.MaxBatch, o.Thresholds.Of(maxBatch)))
	}
}
