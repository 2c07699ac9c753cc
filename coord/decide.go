package coord

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

func (m *machine) onAnswer(a *attempt, p *part, msg *bus.Message) {
	// An owner with another log answers too, though only of a loss. That is no sign that the pin is still good.
	ofLoss := msg.Standing == bus.Lost || a.phase == forgetting
	if msg.Failure == nil && !ofLoss && node.SameOwner(p.token, p.link.FencingToken) {
		p.link.Hear(m.now)
		m.parking.awaken(p.link)
	}
	if f := msg.Failure; f != nil && f.Handover && f.Branch == p.token.Branch {
		m.cluster.Refused(m.now, p.link, p.token)
	}
	switch {
	case a.phase == voting && msg.Kind == bus.KindResult && p.standing == bus.Prepared:
		m.onLaterAnswer(a, p, msg.Standing)
		return
	case !p.pending || a.parked || (msg.Kind == bus.KindDone) != (a.phase > voting):
		return
	case msg.Kind == bus.KindDone:
		// A late acknowledgement of the COMMIT must not pass for one of the FORGET.
		if (msg.Seq == uint64(bus.KindForget)) == (a.phase == forgetting) {
			p.pending = false
			m.reviewRound(a)
		}
		return
	case msg.Standing == bus.Running && msg.Seq != p.count:
		return // it answers an earlier request
	case msg.Kind == bus.KindResult && msg.Standing == bus.Running && p.end != bus.EndOpen:
		return // so does this, since a PREPARE adds nothing to the count
	}
	if done := int(min(msg.Done, uint64(len(p.ops)))); msg.Kind == bus.KindResult || done >= p.done {
		m.record(a, p, msg, done)
		m.evaluateWithin(a, m.results.take(a, p))
	}
}

// evaluateWithin is evaluate, unless there is no room for the attempt's values.
func (m *machine) evaluateWithin(a *attempt, excess *bus.Failure) {
	if excess == nil || a.phase == voting { // the votes may have decided already
		m.evaluate(a)
	}
	if excess != nil {
		m.interrupt(a, excess)
	}
}

// onLaterAnswer hears again from a participant that has voted. It may have settled the matter with the others.
func (m *machine) onLaterAnswer(a *attempt, p *part, standing bus.Standing) {
	settled := standing == bus.Committed || standing == bus.Aborted
	if settled || p.pending && standing > bus.Aborted {
		p.pending, p.standing, p.failure = false, standing, nil
		m.evaluate(a)
	}
}

func (m *machine) record(a *attempt, p *part, msg *bus.Message, done int) {
	m.noteAnswer(a, p, msg)
	if msg.Kind == bus.KindWaiting {
		news := msg.Failure != nil && (p.failure == nil || p.failure.Rival != msg.Failure.Rival)
		// A late copy may be from the request before a PREPARE, which has no operations to wait in.
		p.received = p.received || len(p.ops) > 0
		p.done, p.values, p.failure = done, msg.Values, msg.Failure
		if news && !a.txn.whole {
			m.tell(a.txn)
		}
		return
	}
	p.pending, p.standing, p.failure = false, msg.Standing, msg.Failure
	if a.reader != nil && msg.Standing == bus.Running {
		a.keptAt(p).Exceptions = nil // the branch has them now
	}
	switch f := msg.Failure; {
	case msg.Standing == bus.Prepared || msg.Standing == bus.Committed:
		done = len(p.ops)
	case f != nil && f.Cause.Answers() && f.Cause != bus.Negative && f.Cause != bus.TooLarge && done == len(p.ops):
		m.port.Malformed++
		p.failure = node.Unavailable(p.token.Branch, "it reports a failure, and no operation that failed")
	}
	if len(p.ops) > 0 {
		p.done, p.values = done, msg.Values
	}
}

// evaluate moves the attempt on, if the answers so far allow it.
func (m *machine) evaluate(a *attempt) {
	t, y := a.txn, a.tally()
	switch {
	case y.committed && (!y.pending || !a.awaitsValues()):
		m.commit(a)
	case y.committed:
	case t.held != nil && y.pending && (y.failure == nil || y.failure.Cause != bus.Repeat):
		// A lookup hears every branch out.
	case y.failure != nil && y.known >= y.failedAt:
		if !a.collect(y.failedAt, m.env.Thresholds) {
			t.done, y.failure = 0, tooMuchRead() // without their values, the lines before it would seem to be what has failed
		}
		m.abort(a, y.failure)
	case a.why != nil && (y.refusal != nil || y.failure != nil):
		m.abort(a, a.why)
	case y.refusal != nil:
		m.abort(a, y.refusal)
	case y.failure != nil && y.unsure != nil:
		m.abort(a, node.Unavailable(y.unsure.token.Branch, "it has restarted"))
	case y.pending:
		// After a failure this waits only for earlier lines, which may fail first.
	case y.unsure != nil:
		m.giveUp(a, y.unsure)
	case a.phase == voting:
		m.commit(a)
	default:
		m.advance(a)
	}
}

// advance takes the next step of an attempt whose request has succeeded at every branch, without a vote.
func (m *machine) advance(a *attempt) {
	switch t := a.txn; {
	case !a.collect(len(t.ops), m.env.Thresholds):
		m.abort(a, tooMuchRead())
	case a.gathering:
		m.prepareGathered(a)
	case a.reader != nil && t.end == bus.EndCommit:
		m.endSnapshot(a)
	case t.end == bus.EndDryRun:
		m.abort(a, &bus.Failure{Cause: bus.DryRun})
	case a.phase == confirming:
		m.finish(a)
		m.conclude(t, bus.Committed, nil)
	case t.end == bus.EndCommit:
		// Every read has returned. Only now does it prove anything that each branch still holds its locks.
		m.followUp(a, confirming, bus.EndConfirm)
	case t.end == bus.EndAbort:
		m.abort(a, &bus.Failure{Cause: bus.Canceled})
	default:
		m.proceed(t)
	}
}

func tooMuchRead() *bus.Failure { return &bus.Failure{Cause: bus.TooLarge, Detail: limits.TooMuchRead} }

// interrupt aborts an attempt if it still can be: for a wound, a cancel, or a branch that has gone.
func (m *machine) interrupt(a *attempt, why *bus.Failure) {
	switch {
	case a.phase < voting:
		m.abort(a, why)
	case a.phase == voting && a.why == nil:
		// It may have committed already. The participants that have not answered must vote or refuse.
		a.why = why
		m.evaluate(a)
		if a.phase == voting {
			m.sendRequests(a, 0)
		}
	}
}

// abort ends an attempt that can never commit. ABORT is sent once: the heartbeat covers its loss.
func (m *machine) abort(a *attempt, f *bus.Failure) {
	if a.parked {
		m.noteParked(a)
	}
	m.endRound(a)
	a.recallAll()
	for i := range a.parts {
		if p := &a.parts[i]; p.count > 0 {
			m.port.Send(p.link.Ops, &bus.Message{Kind: bus.KindAbort, Txn: a.id, Tokens: []bus.FencingToken{p.token}})
		}
	}
	m.port.Answer(a.operator, bus.Aborted.String())
	m.finish(a)
	if t := a.txn; t.outcome == nil {
		m.results.charge(t, 0)
		if !f.Cause.Answers() && f.Cause != bus.Canceled && f.Cause != bus.DryRun {
			t.done, t.values = 0, nil
		}
		m.failed(t, f)
	}
}

// commit answers the client, and sends COMMIT behind that. The votes are the commit.
func (m *machine) commit(a *attempt) {
	a.collect(len(a.txn.ops), m.env.Thresholds)
	m.endRound(a)
	m.conclude(a.txn, bus.Committed, nil)
	m.port.Answer(a.operator, bus.Committed.String())
	m.startRound(a, committing)
}

// giveUp ends an attempt when all have answered and the outcome is still not known.
func (m *machine) giveUp(a *attempt, unsure *part) {
	why := "it has forgotten commits this old"
	if unsure.standing == bus.Lost {
		if m.spreadLoss(a) {
			return
		}
		unsure = a.lostAt
		why = "it has lost its log"
		if node.InMemory(unsure.token) {
			why = "it keeps no log, and has restarted"
		}
	}
	m.conclude(a.txn, bus.Unknown, node.Unavailable(unsure.token.Branch, why))
	m.startRound(a, forgetting)
}

// spreadLoss asks the participants that have voted YES to give up, and reports whether there are any. One of them may
// have settled the matter with the lost one. Only when all have given up is it certain that none will commit.
func (m *machine) spreadLoss(a *attempt) bool {
	for i := range a.parts {
		switch p := &a.parts[i]; {
		case p.standing == bus.Lost && a.lostAt == nil:
			a.lostAt = p
		case p.standing == bus.Prepared:
			p.pending = !p.link.Forgotten()
		}
	}
	m.sendRequests(a, 0)
	return a.awaitsAnswer()
}

// startRound sends COMMIT or FORGET to every participant, until each has acknowledged it.
func (m *machine) startRound(a *attempt, round phase) {
	a.phase, a.stuck = round, false
	for i := range a.parts {
		a.parts[i].reset()
		// A sole participant's vote was its commit.
		a.parts[i].pending = (round == forgetting || len(a.parts) > 1) && !a.parts[i].link.Forgotten()
	}
	m.sendRequests(a, 0)
	m.reviewRound(a)
}

func (m *machine) reviewRound(a *attempt) {
	if a.awaitsAnswer() {
		return
	}
	switch {
	case a.phase == forgetting:
		m.finish(a)
	case a.txn.heard:
		m.retire(a)
	default:
		a.phase = lingering
	}
}

// retire finishes a commit that every participant has logged, and its client has heard of. Nothing refers to its transaction
// any more, unless an earlier attempt is still listed as parked.
func (m *machine) retire(a *attempt) {
	m.finish(a)
	if a == &a.txn.first {
		m.spent = append(m.spent, a.txn)
	}
}

func (m *machine) recycle() {
	for i, t := range m.spent {
		t.values, t.annex = nil, nil // it may stay spare for ever
		m.spare.Give(t)
		m.spent[i] = nil
	}
	m.spent = m.spent[:0]
}
