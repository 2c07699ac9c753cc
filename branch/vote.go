package branch

import (
	"cmp"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
)

// prepare votes. A NO leaves the transaction failed. A YES goes into the log with the transaction's
// locks and writes, and its coordinator is told once it is durable.
func (p *participant) prepare(t *txn) {
	if p.awaitLimits(t) {
		return
	}
	vote, f := p.draftVote(t)
	if f != nil {
		t.voteNo(f)
		return
	}
	if p.log.Durable() {
		p.log.Add(p.now, vote)
	}
	t.state = voting
	t.timing.awaitLog(p.now)
	p.addVote(t)
	p.log.Sync(p.landing.Then(t))
}

// draftVote returns the record of a YES, which is nil in memory, or else the reason for a NO. A dry run goes no further, so every
// such reason belongs here.
func (p *participant) draftVote(t *txn) (vote []byte, no *bus.Failure) {
	f := cmp.Or(p.gate.bar(t), p.audit(t), p.exec.Check(&t.writeSet))
	if f == nil && (t.extra != nil || p.feed.On()) {
		f = cmp.Or(p.admitEvents(t), p.admitChanges(t))
	}
	if f != nil {
		return nil, f
	}
	if t.keyed {
		t.writeSet.Sign(t.id, t.result)
		t.result = ""
	}
	t.logIndex = p.log.Index() + 1
	if p.log.Durable() {
		vote = p.encode(new(p.voteOf(t, p.changes[:0])))
		if p.log.Limited() && !p.log.Admits(p.now, len(vote)+p.owed(t), !t.restores() && (p.exec.Growth(&t.writeSet) > 0 || t.publishes())) {
			return nil, p.noRoom(t.restores())
		}
	}
	return vote, nil
}

// voteLanded is called when a YES is durable.
func (p *participant) voteLanded(t *txn) {
	if t.state == voting {
		t.state = prepared
		if t.onePhase() {
			p.commit(t)
		}
	}
	if t.peer != nil {
		p.answer(t, t.peer.inbox)
	}
}

// addVote is the part of a vote that a replay does too.
func (p *participant) addVote(t *txn) {
	p.voted.add(t)
	if t.publishes() {
		t.eventBatch = p.outbox.Add(t.id, t.extra)
	}
}

func (t *txn) voteNo(why *bus.Failure) {
	t.state, t.standing, t.failure = failed, bus.Aborted, why
	t.needProof()
}

// voteOf appends the vote's changes to room.
func (p *participant) voteOf(t *txn, room []executor.Change) record.Record {
	return record.Record{
		Kind: record.Vote, Txn: t.id, Ref: t.ref, Age: t.age, LogIndex: t.logIndex, Tokens: t.tokens, Values: t.reads.Values,
		Changes: p.exec.AppendChanges(room, &t.writeSet), Extra: t.extra,
	}
}

// write adds a record to the log, unless there is none or it is being replayed.
func (p *participant) write(rec *record.Record) {
	if p.log != nil && p.log.Durable() {
		p.log.Add(p.now, p.encode(rec))
	}
}

// encode returns a record's bytes, which are valid until the next call.
func (p *participant) encode(rec *record.Record) []byte {
	p.writer.Reset()
	rec.Write(p.writer)
	return p.writer.Data()
}

// commit applies a transaction that has voted, and releases its locks. Nobody need wait for the commit
// record: whatever depends on it follows it in the log, and without it the vote would be resolved again.
func (p *participant) commit(t *txn) {
	if p.log.Limited() && p.exec.Growth(&t.writeSet) < 0 {
		p.log.Shrank()
	}
	clock, late, restores := p.log.Clock(p.now), t.late(), t.restores()
	p.feed.Tick()
	wrote, timed := p.apply(t, clock)
	switch {
	case late && timed:
		p.write(&record.Record{Kind: record.Commit, Txn: t.id, Clock: clock})
	case late:
		p.write(&record.Record{Kind: record.Commit, Txn: t.id})
	case timed:
		p.log.Eventually(p.now, func() {}) // a replay dates the commit by the next entry, so that must come soon
	}
	if restores || p.gate.why != "" {
		p.gate.review()
	}
	p.commits++
	if t.noted {
		p.log.Sync(func() { t.logged = true })
	}
	if wrote && p.cfg.OnCommit != nil {
		p.cfg.OnCommit(p.cfg.Name, p.exec.Accounts())
	}
}

// apply is the part of a commit that a replay does too.
func (p *participant) apply(t *txn, clock int64) (wrote, timed bool) {
	if t.extra != nil {
		p.feed.Renumber(t.extra.Renumber)
	}
	if t.unrecorded() {
		p.exec.Witness = nil
	}
	wrote, timed = p.exec.Commit(&t.writeSet, clock)
	switch {
	case !p.feed.On():
	case t.unrecorded():
		p.watchBooks()
	default:
		t.changes = p.feed.Commit(t.id, t.metadata())
	}
	p.release(t, committed)
	if t.peer == nil {
		p.plain.remember(t)
	}
	return wrote, timed
}

// abort rolls back a transaction that has voted. The caller knows that it can never commit.
func (p *participant) abort(t *txn, standing bus.Standing) {
	p.write(&record.Record{Kind: record.Abort, Txn: t.id})
	p.release(t, ended)
	t.standing = standing
	p.results.free(t)
	t.needProof()
}

// refuse rolls back a transaction that has not voted, for good. An operation's own failure outranks why.
func (p *participant) refuse(t *txn, why *bus.Failure) {
	switch {
	case t.state == running:
		t.standing, t.failure, t.done = bus.Aborted, why, 0
		p.results.free(t)
	case t.peer != nil && t.peer.link == 0: // values are kept only for a coordinator that is still there
		if len(t.reads.Values) > 0 { // an answer that waits for the log would lack them
			t.standing, t.failure, t.done = bus.Aborted, p.lostTouch(), 0
		}
		p.results.free(t)
	}
	p.release(t, ended)
}

func (p *participant) release(t *txn, final state) {
	if t.hasVoted() {
		p.voted.remove(t)
		p.endEvents(t, final == committed)
	}
	if t.peer == nil && t.state == running {
		p.plain.leave(t)
	}
	p.endWait(t)
	p.countEffort(t, final)
	p.exec.Release(&t.writeSet)
	if t.waiting != nil {
		t.timing.locks += p.now.Mono - t.waitedAt
	}
	t.state = final
	t.ops, t.waiting, t.resolution, t.doubt = nil, nil, nil, nil
	t.extra = nil
}

// onCommit hears that every participant has voted YES. The acknowledgement says that this branch will
// never ask about the transaction again, so it waits for the log.
func (p *participant) onCommit(r *request, quietly bool) {
	switch t := r.txn; {
	case r.Snapshot != 0: // it has read a snapshot, and nobody waits to hear of its end
		if t != nil && t.cut != nil {
			p.refuse(t, nil)
		}
		return
	case t == nil || !t.hasVoted() || t.onePhase():
	case t.givenUp:
		p.startResolving(t) // only another participant's answer can still make it commit
		return
	default:
		p.commit(t)
	}
	to := p.replyTo(r)
	if quietly {
		to = p.subjects.BranchControl(r.from)
	}
	p.acknowledge(r, to)
}

// ack is a DONE that waits for the log.
type ack struct {
	to   string
	txn  bus.TxnID
	kind bus.Kind
}

func (p *participant) acknowledge(r *request, to string) {
	if p.logTrouble() == "" {
		p.log.Eventually(p.now, p.acks.Then(ack{to, r.Txn, r.Kind}))
	}
}

func (p *participant) sendAck(a ack) {
	p.port.Send(a.to, &bus.Message{Kind: bus.KindDone, Txn: a.txn, Seq: uint64(a.kind)})
}

// onAbort hears that the transaction can never commit. It needs no answer: if it is lost, the
// coordinator's next heartbeat says the same. One that overtakes its operations leaves a record.
// With the standing Lost it says only that a participant's vote is lost.
func (p *participant) onAbort(r *request) {
	t := r.txn
	if t == nil {
		t = p.admit(r)
	}
	switch {
	case t == nil:
	case t.state <= failed:
		p.refuse(t, r.Failure)
	case !t.hasVoted() || t.onePhase():
	case r.Standing == bus.Lost:
		p.giveUp(t)
		p.startResolving(t)
	default:
		p.abort(t, bus.Aborted)
	}
}
