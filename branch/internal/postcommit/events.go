package postcommit

import (
	"fmt"

	"github.com/txbus/txbus/branch/internal/outbox"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
)

// Events takes events into their transaction's vote. From there on they are the outbox's.
type Events struct {
	Outbox *outbox.Outbox

	host *host
}

func newEvents(h *host, branch *relay.Branch, coordinators *txn.Coordinators) Events {
	// The oldest coordinator gives the branches their turns at storing events, unless it has missed a heartbeat.
	turnGiver := func() string {
		if c := coordinators.Oldest(); c != nil && c.Silent < 2 {
			return c.Control
		}
		return ""
	}
	return Events{Outbox: outbox.New(branch, turnGiver), host: h}
}

// Open begins the term.
func (e *Events) Open() {
	e.Outbox.Open(e.host.cfg.NoEventsReason == "" && e.host.cfg.EventsConfigured)
}

func (e *Events) add(t *txn.Txn, op *bus.Op) *bus.Failure {
	if proc, why := e.host.proc, e.host.cfg.NoEventsReason; why != "" {
		return proc.Failure(bus.Invalid, "branch "+proc.Name+" cannot publish: "+why)
	}
	event := record.Event{Subject: op.Name, Text: op.Text}
	t.Extra.Events = append(t.Extra.Events, event)
	if t.Restores() { // it committed long ago, and had no ID in its text then
		return nil
	}
	return e.Outbox.StreamLimits.Check(event)
}

// NeedsLimits reports whether a transaction should wait with its vote until the limits of the stream of events are known. One that
// cannot wait goes by the poll that its PUBLISH has begun.
func (e *Events) NeedsLimits(t *txn.Txn) bool {
	return t.Publishes() && !t.Restores() && !e.Outbox.StreamLimits.Settled()
}

// AwaitLimits calls done once they are, which is within a second.
func (e *Events) AwaitLimits(done func()) { e.Outbox.StreamLimits.Await(done) }

// admit numbers the events of a transaction that is about to vote, or returns why it may not.
func (e *Events) admit(t *txn.Txn) *bus.Failure {
	if !t.Publishes() {
		return nil
	}
	proc := e.host.proc
	// They could stay in the log for long.
	if size, limit := outbox.Bytes(t.Extra.Events), e.host.monitor.Info.Capacity/backlogShare; limit > 0 && size > limit && !t.Restores() {
		return proc.Failure(bus.TooLarge, fmt.Sprintf("its events have %d bytes, and the log of branch %s has room for %d: raise --max-bytes", size, proc.Name, limit))
	}
	t.Extra.FirstEvent = e.Outbox.Next()
	if t.ReusableID {
		t.Extra.Salt = proc.Rand.Uint64() | 1
	}
	if t.Restores() {
		return nil // they have been one branch's backlog, however full that was
	}
	if f := e.Outbox.StreamLimits.CheckLimits(t.ID, t.Extra); f != nil {
		return f
	}
	return e.Outbox.Admit(e.host.backlogLimit())
}

// Voted gives the outbox the events of a vote, also in a replay.
func (e *Events) Voted(t *txn.Txn) {
	if t.Publishes() {
		t.Events = e.Outbox.Add(t.ID, t.Extra)
	}
}

// Decided tells the outbox the outcome of that vote.
func (e *Events) Decided(t *txn.Txn, committed bool) {
	if t.Events == nil {
		return
	}
	// A sole participant's vote was its commit, and is in the log.
	logged := e.host.log.Replaying() || !e.host.proc.Durable || t.OnePhase()
	e.Outbox.End(t.Events, committed, logged)
	if !t.Noted { // or else a snapshot may yet ask for them
		t.Events = nil
	}
}
