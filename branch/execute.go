package branch

import (
	"errors"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/once"
)

func (p *participant) onExecute(r *request) {
	t := r.txn
	if t == nil {
		t = p.admit(r)
	}
	if t == nil {
		return
	}
	t.peer.silent = 0
	fresh := r.Seq > t.count || r.Seq == t.count && r.End != bus.EndOpen && t.end == bus.EndOpen
	if !fresh || t.state != running {
		p.repeat(t, t.peer.inbox)
		return
	}
	if r.End == bus.EndPrepare {
		t.ref = r.Ref
		t.peer.noteRef(t)
	}
	if r.End == bus.EndPrepare || r.End == bus.EndDryRun {
		t.tokens = r.Tokens
		if r.Metadata != nil {
			x := t.needExtra()
			x.Memo, x.Others = r.Metadata.Memo, r.Metadata.Others
		}
	}
	f := p.objection(t, r)
	if f == nil && r.Snapshot != 0 {
		f = p.joinCut(t, r)
	}
	if f != nil {
		p.refuse(t, f)
		p.answer(t, t.peer.inbox)
		return
	}
	whole := t.count == 0 && (r.End == bus.EndPrepare || r.Whole)
	t.planned = t.planned || whole
	t.keyed = t.keyed || t.count == 0 && r.Ops.IdempotencyKey() != nil
	t.result, t.timing = r.Result, timing{}
	t.count, t.ops, t.done, t.end = r.Seq, r.Ops, 0, r.End
	if r.Done == 0 { // or else this ends the client's request that the last one began
		p.results.free(t)
	}
	t.writeSet.Grow(len(t.ops))
	if whole {
		p.exec.Plan(&t.writeSet, t.ops)
	}
	p.run(t)
}

// admit makes a record of a transaction that the branch has not seen. It returns nil for one that
// has finished, or whose pin is stale: neither can ever prepare here, so neither needs a record.
func (p *participant) admit(r *request) *txn {
	c := p.peers.find(r.Txn.Coord)
	switch {
	case c == nil || !p.current(c, r.token):
		if r.Kind != bus.KindAbort {
			p.answerStale(r)
		}
		return nil
	case c.progress.Finished(r.Txn.N):
		if r.Kind == bus.KindResolve {
			p.port.Send(p.replyTo(r), &bus.Message{Kind: bus.KindResult, Txn: r.Txn, Standing: bus.Aborted})
		}
		return nil
	}
	t := p.newTxn(r.Txn, c, r.Age)
	t.retry = r.Retry
	if r.Kind == bus.KindExecute {
		t.arrivedAt = p.now.Mono
	}
	c.txns.Set(r.Txn.N, t)
	return t
}

// objection returns why a fresh request cannot be run, or nil.
func (p *participant) objection(t *txn, r *request) *bus.Failure {
	switch {
	case p.peers.trouble != "":
		return p.peers.refusal()
	case r.Snapshot != 0 && r.End != bus.EndOpen, t.count > 0 && (r.Snapshot != 0) != (t.cut != nil):
		p.port.Malformed++
		return &bus.Failure{Cause: bus.Invalid, Branch: p.cfg.Name, Detail: "a snapshot's reader can do nothing else"}
	case t.waiting != nil || t.suspended || t.end != bus.EndOpen || r.Seq != t.count+uint64(len(r.Ops)):
		return p.unavailable("it has missed an operation")
	case r.End == bus.EndPrepare && t.peer.barred[r.Ref.Session]:
		return p.unavailable("it has told the client that this will not commit")
	}
	if err := t.checkRequest(r); err != nil {
		p.port.Malformed++
		return &bus.Failure{Cause: bus.Invalid, Branch: p.cfg.Name, Detail: err.Error()}
	}
	return nil
}

func (t *txn) checkRequest(r *request) error {
	if t.planned && len(r.Ops) > 0 {
		return errors.New("a whole transaction has had all its operations")
	}
	for i := range r.Ops {
		if err := r.Ops[i].Check(); err != nil {
			return err
		}
	}
	if r.Metadata != nil {
		if err := checkMetadata(r.Metadata); err != nil {
			return err
		}
	}
	return once.CheckResult(r.Result)
}

// joinCut has a transaction read a cut, or returns why it cannot.
func (p *participant) joinCut(t *txn, r *request) *bus.Failure {
	cut := p.cuts.Find(t.id.Coord, r.Snapshot)
	if cut == nil || !cut.Confirmed {
		return p.cuts.Gone(t.id.Coord, r.Snapshot)
	}
	t.cut = cut
	cut.Tell(r.Votes)
	return nil
}

// perform performs the next operation. If that is Waiting or PutOff, it has seen to it that run is called again.
func (p *participant) perform(t *txn) (executor.Progress, *bus.Failure) {
	op := &t.ops[t.done]
	if op.Verb == bus.Restore {
		return endsIn(p.gate.enter(t, op))
	}
	if f := p.gate.barOp(t, op); f != nil {
		return executor.Failed, f
	}
	switch op.Verb {
	case bus.Publish, bus.KeepEvent, bus.Memo, bus.Renumber, bus.Load:
		return endsIn(p.carry(t, op))
	case bus.History:
		return p.readHistory(t, op)
	case bus.Position, bus.ScanEvents:
		return p.readPlace(t, op)
	default:
		return p.performOnKeys(t, op, &t.reads)
	}
}

// endsIn returns the result of an operation that has failed, or with nil of one that is done.
func endsIn(f *bus.Failure) (executor.Progress, *bus.Failure) {
	if f != nil {
		return executor.Failed, f
	}
	return executor.Done, nil
}

func (p *participant) performOnKeys(t *txn, op *bus.Op, reads *executor.Reads) (executor.Progress, *bus.Failure) {
	if t.cut != nil {
		return p.suspended.follow(t, t.cut.Perform(p.now.Mono, op, reads))
	}
	r := p.exec.Perform(&t.writeSet, op, p.now.Wall, reads)
	switch r.Progress {
	case executor.Waiting:
		p.wait(t, r.Awaited)
	case executor.Yielded:
		p.suspended.putOff(t)
	default:
	}
	return r.Progress, r.Failure
}

// run performs the request's remaining operations, until one must wait.
func (p *participant) run(t *txn) {
	for ; t.done < len(t.ops); t.done++ {
		switch progress, f := p.results.perform(t); progress {
		case executor.Done:
		case executor.Failed:
			p.fail(t, f)
			return
		case executor.Waiting, executor.Yielded:
			return
		default:
			panic("an operation has no result")
		}
	}
	p.exec.Tally(&t.writeSet, t.ops)
	if t.end == bus.EndOpen && t.ops.IdempotencyKey() != nil {
		t.needProof() // "the key is new" lets another branch's failure stand
	}
	t.ops = nil
	switch t.end {
	case bus.EndPrepare:
		p.prepare(t)
		if t.state != failed {
			return
		}
	case bus.EndDryRun:
		if _, f := p.draftVote(t); f != nil {
			t.voteNo(f)
			break
		}
		fallthrough
	case bus.EndConfirm:
		// Every read of the transaction has returned, so its locks have done their work.
		p.release(t, ended)
		t.standing = bus.Prepared
		t.needProof()
	default:
	}
	p.answer(t, t.peer.inbox)
}

// fail ends the request with an operation's own answer. The locks stay, so that what the transaction
// reads elsewhere is consistent with it.
func (p *participant) fail(t *txn, f *bus.Failure) {
	t.state, t.standing, t.failure, t.ops = failed, bus.Aborted, f, nil
	if t.cut == nil { // a cut has had its proof
		t.needProof()
	}
	p.answer(t, t.peer.inbox)
}

// onProbe repeats an answer. That a request still waits is said off the subjects that people tap.
func (p *participant) onProbe(r *request) {
	switch t := r.txn; {
	case t == nil:
		if c := p.peers.find(r.Txn.Coord); c == nil || !p.current(c, r.token) {
			p.answerStale(r)
		}
	case t.waiting != nil || t.suspended && t.state == running:
		p.repeat(t, t.peer.control)
	default:
		p.repeat(t, t.peer.inbox)
	}
}

func (p *participant) repeat(t *txn, to string) {
	if len(t.reads.Values) == 0 || !node.InTransit(p.now, t.answeredAt, t.reads.Bytes, p.env.Thresholds) {
		p.answer(t, to)
	}
}

// answer tells where the transaction stands.
func (p *participant) answer(t *txn, to string) {
	t.answeredAt = p.now.Mono
	if claims := t.claims; t.proved < claims {
		t.timing.awaitLog(p.now)
		p.prove(func() {
			t.proved = max(t.proved, claims)
			p.answer(t, to)
		})
		return
	}
	if t.reads.Evicted {
		p.results.disown(t)
	}
	m := bus.Message{Kind: bus.KindResult, Txn: t.id, Seq: t.count, Done: uint64(t.done), Values: t.reads.Values}
	switch t.state {
	case running:
		if t.waiting != nil || t.suspended {
			m.Kind = bus.KindWaiting
		}
		if t.waiting != nil && t.waiting.Wanted() != 0 {
			m.Failure = &bus.Failure{Branch: p.cfg.Name, Name: t.waiting.Name, Rival: p.locks.Blocker(t.waiting).Owner.id}
		}
	case voting:
		m = bus.Message{Kind: bus.KindWaiting, Txn: t.id, Seq: t.count}
	case prepared:
		m.Standing = bus.Prepared
		if t.givenUp {
			m.Standing = bus.Lost
		}
	case committed:
		m.Standing = bus.Committed
	case failed, ended:
		m.Standing, m.Failure = t.standing, t.failure
	}
	if to != t.peer.inbox && to != t.peer.control {
		m.Values = nil // another participant has no use for them
		m.Retry = t.state == committed
	} else if m.Kind == bus.KindResult {
		m.Spent = t.timing.spent(p.now)
	}
	p.port.Send(to, &m)
}

// prove calls done once the log shows that this process still owned the branch after now. While the
// log is stuck it does nothing: the question will be repeated, and must not pile up meanwhile.
func (p *participant) prove(done func()) {
	if p.logTrouble() == "" {
		p.log.Sync(done)
	}
}
