package branch

import (
	"strings"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
)

// prepare votes. A NO leaves the transaction failed. A YES goes into the log with the transaction's
// locks and writes, and voted is called once it is durable.
func (p *participant) prepare(t *txn, voted func()) {
	for _, a := range t.keys {
		if a.kind == bus.Account && a.dirty && a.amount < 0 {
			t.state, t.standing, t.unproved = failed, bus.Aborted, true
			t.failure = &bus.Failure{Cause: bus.Negative, Branch: p.cfg.Name, Name: a.claim.Name}
			return
		}
	}
	t.state, t.mark = voting, p.log.Mark()+1
	p.undecided++
	if p.log.Durable() {
		p.write(p.voteOf(t))
	}
	p.log.Sync(func() {
		if t.state == voting {
			if t.state = prepared; t.onePhase() {
				p.commit(t)
			}
		}
		voted()
	})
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
		c.Action, c.Amount, c.Text = record.Receipt, a.amount, a.text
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
		p.store.Receipts.Add(store.Receipt{Key: strings.TrimPrefix(c.Name, oncePrefix), Digest: c.Text, Expires: c.Amount})
	case record.Hold:
	}
}

// write adds a record to the log, unless there is none or it is being replayed.
func (p *participant) write(rec *record.Record) {
	if p.log != nil && p.log.Durable() {
		p.writer.Reset()
		rec.Write(p.writer)
		p.log.Add(p.now, p.writer.Data())
	}
}

// commit applies a transaction that has voted, and releases its locks. Nobody need wait for the commit
// record: whatever depends on it follows it in the log, and without it the vote would be resolved again.
func (p *participant) commit(t *txn) {
	wrote := false
	for _, a := range t.keys {
		if !a.dirty {
			continue
		}
		wrote = true
		if c := p.changeOf(a); a.stored {
			p.store.Accounts.Add(a.slot, c.Amount)
		} else {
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
	t.standing, t.values, t.unproved = standing, nil, true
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
	if t := r.txn; t != nil && t.hasVoted() && !t.onePhase() {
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
func (p *participant) onAbort(r *request) {
	t := r.txn
	if t == nil {
		t = p.admit(r)
	}
	switch {
	case t == nil:
	case t.state <= failed:
		p.refuse(t, r.Failure)
	case t.hasVoted() && !t.onePhase():
		standing := bus.Aborted
		if r.Standing == bus.Lost {
			standing = bus.Lost
		}
		p.abort(t, standing)
	}
}
