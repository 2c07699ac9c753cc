package branch

import (
	"strings"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
)

// prepare votes. A NO leaves the transaction failed. A YES goes into the log with the transaction's
// locks and writes, and voted is called once it is durable.
func (p *participant) prepare(t *txn, voted func()) {
	for _, a := range t.keys {
		if a.kind == bus.Account && a.dirty && a.amount < 0 {
			t.voteNo(&bus.Failure{Cause: bus.Negative, Branch: p.cfg.Name, Name: a.claim.Name})
			return
		}
	}
	t.mark = p.log.Mark() + 1
	if p.log.Durable() {
		vote := p.encode(p.voteOf(t))
		if p.log.Limited() && !p.log.Admits(p.now, len(vote), p.growth(t) > 0) {
			t.voteNo(p.noRoom())
			return
		}
		p.log.Add(p.now, vote)
	}
	t.state = voting
	p.undecided++
	p.log.Sync(func() {
		if t.state == voting {
			if t.state = prepared; t.onePhase() {
				p.commit(t)
			}
		}
		voted()
	})
}

func (t *txn) voteNo(why *bus.Failure) {
	t.state, t.standing, t.failure = failed, bus.Aborted, why
	t.needProof()
}

// growth returns about how many bytes more the transaction would leave the branch to keep.
func (p *participant) growth(t *txn) (growth int) {
	for _, a := range t.keys {
		if !a.dirty || a.stored {
			continue
		}
		if text, ok := p.store.Texts.Get(a.claim.Name); ok {
			growth -= len(a.claim.Name) + len(text)
		}
		if a.kind != bus.Absent || strings.HasPrefix(a.claim.Name, oncePrefix) {
			growth += len(a.claim.Name) + len(a.text)
		}
	}
	return growth
}

func (p *participant) voteOf(t *txn) *record.Record {
	rec := &record.Record{
		Kind: record.Vote, Txn: t.id, Ref: t.ref, Age: t.age, Mark: t.mark, Pins: t.pins, Values: t.values,
		Changes: make([]record.Change, 0, len(t.keys)+1),
	}
	for a := range t.locks {
		if a.claim.Held() != 0 {
			rec.Changes = append(rec.Changes, p.changeOf(a))
		}
	}
	return rec
}

func (p *participant) changeOf(a *access) record.Change {
	c := record.Change{Name: a.claim.Name, Mode: a.claim.Held()}
	switch {
	case !a.dirty:
	case a.reserved:
		c.Action, c.Amount, c.Peak = record.Add, a.delta, a.peak
	case strings.HasPrefix(c.Name, oncePrefix):
		c.Action, c.Amount, c.Peak, c.Text = record.Receipt, a.amount, a.peak, a.text
	case a.kind == bus.Text:
		c.Action, c.Text = record.Put, a.text
	case a.kind == bus.Absent:
		c.Action = record.Remove
	case a.stored:
		c.Action, c.Amount = record.Add, a.amount-p.store.Accounts.Balance(a.slot)
	default:
		// Earlier in the transaction this name may have been a text value, which Add replaces.
		c.Action, c.Amount = record.Add, a.amount
	}
	return c
}

// applyChange makes one change to the committed state.
func (p *participant) applyChange(c *record.Change) {
	switch c.Action {
	case record.Add:
		p.store.Texts.Delete(c.Name)
		p.store.Accounts.Add(p.store.Accounts.Open(c.Name), c.Amount)
	case record.Put:
		p.store.Texts.Set(c.Name, c.Text)
	case record.Remove:
		p.store.Texts.Delete(c.Name)
	case record.Receipt:
		p.store.Receipts.Add(receiptOf(c, c.Amount))
	case record.Hold:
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
	if p.log != nil && p.log.Limited() && p.growth(t) < 0 {
		p.log.Shrank()
	}
	wrote := false
	for _, a := range t.keys {
		if !a.dirty {
			continue
		}
		wrote = true
		switch c := p.changeOf(a); {
		case a.stored:
			p.store.Accounts.Add(a.slot, c.Amount)
		case c.Action == record.Receipt:
			p.commitReceipt(&c)
		default:
			p.applyChange(&c)
		}
	}
	if !t.onePhase() {
		p.write(&record.Record{Kind: record.Commit, Txn: t.id})
	}
	p.release(t, committed)
	if t.peer == nil {
		p.plain.remember(t)
	}
	if p.log == nil {
		return
	}
	p.commits++
	if wrote && p.cfg.OnCommit != nil {
		p.cfg.OnCommit(p.cfg.Name, p.store.Accounts.From(""))
	}
}

// abort rolls back a transaction that has voted. The caller knows that it can never commit.
func (p *participant) abort(t *txn, standing bus.Standing) {
	p.write(&record.Record{Kind: record.Abort, Txn: t.id})
	p.release(t, ended)
	t.standing, t.values = standing, nil
	t.needProof()
}

// refuse rolls back a transaction that has not voted, for good. Its writes were only ever tentative, so
// there is nothing to undo. An operation's own failure outranks why.
func (p *participant) refuse(t *txn, why *bus.Failure) {
	if t.state == running {
		t.standing, t.failure, t.values, t.done = bus.Aborted, why, nil, 0
	}
	p.release(t, ended)
}

func (p *participant) release(t *txn, final state) {
	if t.hasVoted() {
		p.undecided--
	}
	if t.peer == nil && t.state == running {
		p.plain.leave(t)
	}
	for a := range t.locks {
		if a.reserved {
			p.unreserve(a)
		}
		p.locks.Release(&a.claim)
	}
	t.state = final
	t.ops, t.keys, t.byName, t.waiting, t.resolution, t.doubt = nil, nil, nil, nil, nil, nil
}

// onCommit hears that every participant has voted YES. The acknowledgement says that this branch will
// never ask about the transaction again, so it waits for the log.
func (p *participant) onCommit(r *request, quietly bool) {
	switch t := r.txn; {
	case t == nil || !t.hasVoted() || t.onePhase():
	case t.givenUp:
		p.startResolving(t) // only another participant's answer can still make it commit
		return
	default:
		p.commit(t)
	}
	to := p.replyTo(r)
	if quietly {
		to = p.subjects.BranchUpkeep(r.from)
	}
	p.acknowledge(r, to)
}

func (p *participant) acknowledge(r *request, to string) {
	if id, kind := r.Txn, r.Kind; p.logTrouble() == "" {
		p.log.Eventually(p.now, func() { p.port.Send(to, &bus.Message{Kind: bus.KindDone, Txn: id, Seq: uint64(kind)}) })
	}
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
