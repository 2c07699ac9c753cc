package branch

import (
	"fmt"

	"github.com/txbus/txbus/branch/internal/outbox"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
)

// An event rides in its transaction's vote, and is the outbox's from there on.

func (t *txn) needExtra() *record.Extra {
	if t.extra == nil {
		t.extra = &record.Extra{}
	}
	return t.extra
}

func (t *txn) publishes() bool { return t.extra != nil && len(t.extra.Events) > 0 }

// carry performs an operation that touches no key, and takes effect with the commit.
func (p *participant) carry(t *txn, op *bus.Op) *bus.Failure {
	if t.cut != nil {
		return &bus.Failure{Cause: bus.Invalid, Branch: p.cfg.Name, Detail: "a snapshot's reader cannot " + op.Verb.String()}
	}
	switch x := t.needExtra(); op.Verb {
	case bus.Memo:
		x.Memo = op.Text
	case bus.Load:
		x.Apart = true
	case bus.Renumber:
		x.Renumber = uint64(min(max(op.FirstChange, p.now.Wall/1000), lastStart))
	default:
		if p.cfg.NoEventsReason != "" {
			return &bus.Failure{Cause: bus.Invalid, Branch: p.cfg.Name, Detail: "branch " + p.cfg.Name + " cannot publish: " + p.cfg.NoEventsReason}
		}
		event := record.Event{Subject: op.Name, Text: op.Text}
		x.Events = append(x.Events, event)
		if !t.restores() { // that has committed long ago, without its ID in its text
			return p.outbox.Gauge.Check(event)
		}
	}
	return nil
}

// awaitLimits reports whether a transaction must wait with its vote until the limits of the stream of events are known. It is
// then run again. One in plain text cannot wait, and goes by the look that its PUBLISH has begun.
func (p *participant) awaitLimits(t *txn) bool {
	if t.peer == nil || !t.publishes() || t.restores() || p.outbox.Gauge.Settled() {
		return false
	}
	t.suspended = true
	p.outbox.Gauge.Await(func() { p.goOn(t) })
	return true
}

// admitEvents numbers the events of a transaction that is about to vote, or returns why it may not.
func (p *participant) admitEvents(t *txn) *bus.Failure {
	if !t.publishes() {
		return nil
	}
	// They could stay in the log for long.
	if size, limit := outbox.Bytes(t.extra.Events), p.info.Capacity/backlogShare; limit > 0 && size > limit && !t.restores() {
		return &bus.Failure{Cause: bus.TooLarge, Branch: p.cfg.Name, Detail: fmt.Sprintf(
			"its events have %d bytes, and the log of branch %s has room for %d: raise --max-bytes", size, p.cfg.Name, limit)}
	}
	if t.extra.FirstEvent = p.outbox.Next(); t.peer == nil {
		t.extra.Salt = p.env.Rand.Uint64() | 1 // its sender may use the name again
	}
	if t.restores() {
		return nil // they have been one branch's backlog, however full that was
	}
	if f := p.outbox.Gauge.CheckLimits(t.id, t.extra); f != nil {
		return f
	}
	return p.outbox.Admit(p.backlogLimit())
}

// endEvents tells the outbox how a transaction has ended. A sole participant's vote was its commit, and is in the log.
func (p *participant) endEvents(t *txn, committed bool) {
	if t.eventBatch != nil {
		p.outbox.End(t.eventBatch, committed, p.log == nil || !p.cfg.Durable || t.onePhase())
	}
	if !t.noted {
		t.eventBatch = nil
	}
}

// turnGiver returns the subject of the coordinator that gives out turns at storing events, or "".
func (p *participant) turnGiver() string {
	if c := p.peers.oldest(); c != nil && c.silent < 2 {
		return c.control
	}
	return ""
}
