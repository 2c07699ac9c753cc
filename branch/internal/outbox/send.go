package outbox

import (
	"cmp"
	"errors"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/safe"
	"github.com/txbus/txbus/internal/threshold"
)

// Every put is conditional on the stream's last message, and that is either the event before, or a message that the log names.
// So no former owner's put, nor a late one, can land anywhere else, and one look at the next message tells whether it has.

var (
	// A put has up to maxBatch events, which is JetStream's default limit, and about batchBytes.
	maxBatch, batchBytes = threshold.New("outbox.maxBatch", 1000, 2, 9), threshold.New("outbox.batchBytes", 1<<20, 600, 2500)
	// An atomic batch costs a server about as much as leastBatch messages by themselves.
	leastBatch = threshold.New("outbox.leastBatch", 8, 2)
	// turnPuts is how many events may be put one at a time in one turn.
	turnPuts = threshold.New("outbox.turnPuts", 64, 1, 2)
)

const (
	// turnPatience is how long a turn is waited for.
	turnPatience = time.Second
	// staleTries is how often the stream must seem to lack what it had, or may have had, before that is believed.
	staleTries = 6
	// storeBytes is about what JetStream keeps with an event, besides its text.
	storeBytes = 256
)

var (
	errShorter = errors.New("their stream has lost messages")
	errFull    = errors.New("their stream is full: raise --events-max-bytes, or the stream's limits")
)

type sender struct {
	giver func() string

	// risked is the last event that anybody may have sent without hearing that it was stored.
	risked uint64
	// verified tells that no put of unknown outcome, nor any of a former owner, has yet to be looked for.
	verified bool
	adrift   bool // the log must name the last message before the next put
	misses   int  // towards staleTries
	batch    int
	looked   bool
	early    bool // it is to look even without an event

	ticket    uint64 // of the latest turn
	turnFrom  string // the subject that it was asked of, or ""
	turnUntil time.Duration
	waiting   bool
	puts      int // in this turn
}

// Flush goes on with the sending. The log must be pumped after it.
func (o *Outbox) Flush() {
	if len(o.queue) > 0 {
		o.advance(o.sent)
	}
	if o.Wake() > o.Now().Mono {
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
func (o *Outbox) Wake() time.Duration {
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
		o.Port.Publish(new(o.publication(e)))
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
	o.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamLook}, func(r *node.StreamResult) {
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
		o.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamNext, Seq: o.at + 1}, func(r *node.StreamResult) { o.compare(r, last) })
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
	return e, found && m.Header.Get(safe.IDHeader) == o.publication(e).Header.Get(safe.IDHeader)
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
	var events []event
	var messages []node.Publication
	size := 0
	for e := range o.due() {
		text := &e.events[e.index]
		size += len(text.Subject) + len(text.Text) + storeBytes
		full := o.Limits.Room >= 0 && int64(size) > o.Limits.Room
		if full || len(events) > 0 && (!o.Limits.Atomic || len(events) == o.batch || size > o.Thresholds.Of(batchBytes)) {
			break
		}
		events = append(events, e)
	}
	if len(events) == 0 {
		o.endTurn(&node.StreamResult{Err: errFull, Refused: true})
		return
	}
	if len(events) < o.Thresholds.Of(leastBatch) {
		events = events[:1]
	}
	for _, e := range events {
		messages = append(messages, o.publication(e))
	}
	last := events[len(events)-1]
	o.risked = max(o.risked, last.number())
	o.puts += len(events)
	o.Ask(node.StreamRequest{Stream: node.Events, Op: node.StreamPut, Seq: o.at, Messages: messages}, func(r *node.StreamResult) {
		o.onPut(r, last, len(events))
	})
}

func (o *Outbox) onPut(r *node.StreamResult, last event, count int) {
	switch {
	case r.Duplicate != 0 && r.Duplicate <= o.at:
		// It is from a backup, and the deployment that this replaces has sent it.
		o.stored(last, o.at)
		o.adrift = true
		o.verify(o.at)
		return
	case r.Err != nil || r.Conflict || r.Duplicate != 0:
		o.verified = r.Refused
		if !r.Conflict {
			o.batch = 1 // whatever is wrong, plain subscribers need not see them all at each try
		}
		o.endTurn(r)
		return
	}
	o.stored(last, r.Last)
	o.batch = min(4*o.batch, o.Thresholds.Of(maxBatch))
	if _, more := o.dueAt(0); more && count == 1 && o.puts < o.Thresholds.Of(turnPuts) {
		o.put()
	} else {
		o.endTurn(nil)
	}
}

// stored notes that the events up to one are in the stream, which that one ends at a message.
func (o *Outbox) stored(e event, at uint64) {
	before := o.Count
	o.advance(e.number())
	o.at, o.former, o.unlogged = at, 0, true
	o.Stored += uint64(before - o.Count)
	o.Progress()
}
