package outbox

import (
	"cmp"
	"errors"
	"strconv"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// Every put is conditional on the stream's last message, and that is either the event before, or a message that the log names.
// So no former owner's put, nor a late one, can land anywhere else, and one look at the next message tells whether it has.

// turnPuts is how many puts a turn may have.
var turnPuts = threshold.New("outbox.turnPuts", 64, 1, 2)

const (
	// turnPatience is how long a turn is waited for.
	turnPatience = time.Second
	// staleTries is how often the stream must seem to lack what it had, or may have had, before that is believed.
	staleTries = 6
)

var errShorter = errors.New("their stream has lost messages")

type sender struct {
	giver func() string

	// risked is the last event that anybody may have sent without hearing that it was stored.
	risked uint64
	// verified tells that no put of unknown outcome, nor any of a former owner, has yet to be looked for.
	verified bool
	adrift   bool // the log must name the last message before the next put
	misses   int  // towards staleTries
	looked   bool
	early    bool // it is to look even without an event

	batch int // the most events in a put of several transactions'
	// The events up to begun are the rest of a transaction that goes in parts. Those up to singly go one at a time.
	begun, singly uint64
	// The stray message alias has the ID of the event aliased, so the stream would take that for a duplicate.
	alias, aliased uint64

	ticket    uint64 // of the latest turn
	turnFrom  string // the subject that it was asked of, or ""
	turnUntil time.Duration
	waiting   bool
	puts      int // in this turn
}

// Flush goes on with the sending. The log must be pumped after it.
func (o *Outbox) Flush() {
	o.Gauge.flush()
	if len(o.queue) > 0 {
		o.advance(o.sent)
	}
	if o.nextTry() > o.Now().Mono {
		return
	}
	switch {
	case !o.Durable:
		o.publish()
	case o.waiting || !o.askForTurn():
		o.takeTurn()
	}
}

// Wake returns when to call Flush again.
func (o *Outbox) Wake() time.Duration { return min(o.nextTry(), o.Gauge.wake()) }

func (o *Outbox) nextTry() time.Duration {
	switch {
	case o.waiting:
		return o.turnUntil
	case (len(o.queue) == 0 || !o.queue[0].logged) && (!o.early || o.looked):
		return node.Never
	}
	return o.Backlog.Wake()
}

// Drained reports whether waiting a moment would send no more.
func (o *Outbox) Drained() bool { return len(o.queue) == 0 || o.Trouble() != "" }

func (o *Outbox) publish() {
	sent := o.sent
	for e := range o.due() {
		o.Port.Publish(new(o.composer.publication(e)))
		sent = e.number()
		o.Stored++
	}
	o.advance(sent)
}

func (o *Outbox) askForTurn() bool {
	if o.turnFrom = o.giver(); o.turnFrom != "" {
		o.ticket++
		o.waiting, o.turnUntil = true, o.Now().Mono+turnPatience
		o.Port.Send(o.turnFrom, &bus.Message{Kind: bus.KindTurn, Seq: o.ticket})
	}
	return o.waiting
}

// OnGrant hears that it is this branch's turn.
func (o *Outbox) OnGrant(m *bus.Message) {
	if o.waiting && m.Seq == o.ticket {
		o.takeTurn()
	}
}

func (o *Outbox) takeTurn() {
	o.waiting, o.puts = false, 0
	o.Begin()
	askedAt := o.Now().Mono
	o.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamLook}, func(r *node.StreamResult) {
		o.Gauge.learn(r, askedAt)
		if r.Err != nil {
			o.endTurn(r)
			return
		}
		o.Limits, o.looked = *r, true
		o.verify(r.Last)
	})
}

// endTurn takes nil, or the result that has failed.
func (o *Outbox) endTurn(failed *node.StreamResult) {
	if o.turnFrom != "" {
		o.Port.Send(o.turnFrom, &bus.Message{Kind: bus.KindYield, Seq: o.ticket})
	}
	o.logPlace()
	if failed != nil {
		o.Fail(failed)
	} else {
		o.Done()
	}
}

// verify finds out which events are in the stream already, as far as its message last.
func (o *Outbox) verify(last uint64) {
	first, due := o.dueAt(0)
	switch {
	case !due:
		o.endTurn(nil)
	case o.former != 0 && last > o.former:
		o.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamNext, Seq: o.former + 1}, func(r *node.StreamResult) { o.compareFormer(r, last) })
	case last == o.at || first.number() > o.risked || o.adrift:
		o.aim(last)
	case last < o.at:
		o.missed(last)
	default:
		o.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamNext, Seq: o.at + 1, Quick: true}, func(r *node.StreamResult) { o.compare(r, last) })
	}
}

func (o *Outbox) compare(r *node.StreamResult, last uint64) {
	m := r.Message
	switch {
	case r.Err != nil:
		o.endTurn(r)
		return
	case m == nil:
		o.missed(last)
		return
	}
	o.misses = 0
	if e, found := o.eventIn(m, o.at); found {
		o.stored(e, m.Seq)
		o.verify(max(last, m.Seq))
		return
	}
	if m.Seq > o.at+1 {
		o.warnOfRepeats()
	}
	o.aim(last)
}

func (o *Outbox) compareFormer(r *node.StreamResult, last uint64) {
	if r.Err != nil {
		o.endTurn(r)
		return
	}
	if e, found := o.eventIn(r.Message, o.former); found {
		o.stored(e, r.Message.Seq)
	}
	o.former, o.unlogged = 0, true
	o.verify(max(last, o.at))
}

// eventIn reports whether a message, which may be nil, is the event that would be there after a put behind the message at.
func (o *Outbox) eventIn(m *node.Publication, at uint64) (e event, found bool) {
	if m != nil {
		e, found = o.dueAt(m.Seq - at - 1)
	}
	return e, found && o.composer.holds(m, e)
}

// missed deals with a stream that lacks the messages which would tell whether events were stored.
func (o *Outbox) missed(last uint64) {
	if o.misses++; o.misses < staleTries {
		o.endTurn(&node.StreamResult{Err: errShorter})
		return
	}
	if last < o.at {
		o.former = cmp.Or(o.former, o.at)
	}
	o.warnOfRepeats()
	o.aim(last)
}

func (o *Outbox) warnOfRepeats() {
	o.Logger.Warn("the stream of events has lost messages, so some that it had may be sent again, under the same IDs", "branch", o.Name)
}

// aim puts the next events after the stream's message last, once the log says so.
func (o *Outbox) aim(last uint64) {
	o.misses, o.verified = 0, true
	if last == o.at && !o.adrift {
		o.put()
		return
	}
	o.at, o.unlogged = last, true
	o.logPlace()
	o.Sync(func() {
		o.adrift = false
		o.put()
	})
}

func (o *Outbox) put() {
	b, err := o.nextBatch()
	if err != nil {
		o.endTurn(&node.StreamResult{Err: err, Refused: true})
		return
	}
	o.send(&b)
}

func (o *Outbox) send(b *batch) {
	messages := make([]node.Publication, len(b.events))
	for i, e := range b.events {
		messages[i] = o.composer.publication(e)
	}
	if b.events[0].number() == o.aliased {
		messages[0].Header[safe.IDHeader][0] += aliasMark + strconv.FormatUint(o.alias, 10)
	}
	o.risked = max(o.risked, b.last().number())
	o.puts += min(len(b.events), o.Thresholds.Of(leastBatch))
	o.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamPut, Seq: o.at, Messages: messages}, func(r *node.StreamResult) { o.onPut(r, b) })
}

func (o *Outbox) onPut(r *node.StreamResult, b *batch) {
	last := b.last()
	switch {
	case r.Duplicate != 0 && r.Message != nil && !o.composer.holds(r.Message, last):
		o.aliased, o.alias = last.number(), r.Duplicate
		o.endTurn(r)
	case r.Duplicate != 0 && r.Duplicate <= o.at:
		// It is from a backup, and the deployment that this replaces has sent it.
		o.stored(last, o.at)
		o.adrift = true
		o.verify(o.at)
	case r.Err != nil || r.Conflict || r.Duplicate != 0 || r.AnyDuplicate:
		o.verified = r.Refused
		if r.AnyDuplicate && !b.several {
			o.singly = last.number() // nothing else tells which of them the stream has
		}
		if !r.Conflict {
			o.batch = 1 // whatever is wrong, plain subscribers need not see them all at each try
		}
		o.endTurn(r)
	default:
		o.landed(b, r.Last)
	}
}

// landed goes on after a put that has been stored, and ends at a message.
func (o *Outbox) landed(b *batch, at uint64) {
	o.stored(b.last(), at)
	o.strays.pass(at)
	o.begun, o.batch = b.end, min(4*o.batch, o.Thresholds.Of(maxBatch))
	if o.Limits.Room >= 0 {
		o.Limits.Room -= b.bytes
	}
	if o.Limits.RoomMessages >= 0 {
		o.Limits.RoomMessages -= int64(len(b.events))
	}
	_, more := o.dueAt(0)
	if more && (len(b.events) == 1 || o.begun > o.sent) && o.puts < o.Thresholds.Of(turnPuts) {
		if next, err := o.nextBatch(); err == nil { // or else the next look tells how much room there is
			o.send(&next)
			return
		}
	}
	o.endTurn(nil)
}

// stored notes that the events up to one are in the stream, which that one ends at a message.
func (o *Outbox) stored(e event, at uint64) {
	before := o.Count
	o.advance(e.number())
	o.at, o.former, o.unlogged = at, 0, true
	o.Stored += uint64(before - o.Count)
	o.Progress()
}
