package twophase

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/node"
)

// evaluate moves an attempt with a request out on, if the answers so far allow it.
func (p *Protocol) evaluate(a *txn.Attempt) {
	tally := a.Tally()
	if tally.Committed { // a participant's word is final
		if !a.AwaitsValues() {
			p.commit(a)
		}
		return
	}
	switch a.State() {
	case txn.Executing, txn.Gathering, txn.Confirming:
		p.evaluateResults(a, &tally)
	case txn.Voting, txn.Resolving, txn.GivingUp:
		p.evaluateVotes(a, &tally)
	default:
		invariant.Broken("only an attempt with a request out has answers to evaluate")
	}
}

// evaluateResults is for a round that is no vote. After a failure it waits only for earlier operations, which may fail first.
func (p *Protocol) evaluateResults(a *txn.Attempt, y *txn.Tally) {
	repeat := y.Failure != nil && y.Failure.Cause == bus.Repeat
	if a.Txn.Key.LookingUp() && y.Pending && !repeat {
		return // a lookup hears every branch out, since any may have the key
	}
	if f := p.reasonToAbort(a, y); f != nil {
		p.Abort(a, f)
	} else if !y.Pending {
		p.advance(a)
	}
}

// evaluateVotes is the decision of two-phase commit: one refusal aborts, and YES from all commits.
func (p *Protocol) evaluateVotes(a *txn.Attempt, y *txn.Tally) {
	if f := p.reasonToAbort(a, y); f != nil {
		p.Abort(a, f)
		return
	}
	if y.Pending {
		return
	}
	if y.Unsure != nil {
		p.giveUp(a, y.Unsure)
	} else {
		p.commit(a)
	}
}

// reasonToAbort returns the best reason to give the client, if a branch has refused and no better reason is worth waiting for.
// With the failure of an operation, it collects the answers to those before it.
func (p *Protocol) reasonToAbort(a *txn.Attempt, y *txn.Tally) *bus.Failure {
	if y.Failure == nil && y.Refusal == nil {
		return nil
	}
	switch { // the best first
	case y.FailureIsFirst():
		if !a.Collect(y.FailedAt, p.Env.Thresholds) {
			a.Txn.Answer.Done = 0 // without their values, the operations before it would seem to be what has failed
			return readTooMuch()
		}
		return y.Failure
	case a.Interruption() != nil:
		return a.Interruption()
	case y.Refusal != nil:
		return y.Refusal
	case y.Unsure != nil: // it will never say whether its earlier operations have failed
		return node.Unavailable(y.Unsure.Token.Branch, "it has restarted")
	case !y.Pending: // only a wrong answer leaves a failure that is not the first, but it is a refusal all the same
		return &bus.Failure{Cause: bus.Unavailable, Branch: y.Failure.Branch, Detail: "the branches disagree on which operation has failed"}
	}
	return nil
}

// commit answers the client, and sends COMMIT behind that. The votes are the commit, so nothing is logged here.
func (p *Protocol) commit(a *txn.Attempt) {
	a.Collect(len(a.Txn.Request.Ops), p.Env.Thresholds)
	a.Commit(p.Now.Mono)
	p.listener.End(a.Txn, bus.Committed, nil)
	p.Env.Port.Answer(a.Operator, bus.Committed.String())
	p.announce(a)
}

// commitUnlogged commits an attempt that only read, and so leaves the branches nothing to remember.
func (p *Protocol) commitUnlogged(a *txn.Attempt) {
	p.finish(a)
	p.listener.End(a.Txn, bus.Committed, nil)
}

// commitReadOnly commits an attempt that has read a snapshot. It holds no locks, so there is nothing to confirm.
func (p *Protocol) commitReadOnly(a *txn.Attempt) {
	a.RecallParts()
	p.sender.sendOnce(a, bus.KindCommit, a.Reader.Snapshot().N)
	if t := a.Txn; t.Kept != nil && !t.ContinuesSnapshot() {
		t.Kept.Reader = p.Snapshots.Share(a.Reader)
	}
	p.commitUnlogged(a)
}

// Abort ends an attempt that can never commit: it has sent no PREPARE, or a participant has refused.
func (p *Protocol) Abort(a *txn.Attempt, f *bus.Failure) {
	a.Abort(p.Now.Mono)
	p.sender.sendOnce(a, bus.KindAbort, 0)
	p.Env.Port.Answer(a.Operator, bus.Aborted.String())
	p.finish(a)
	p.listener.Aborted(a.Txn, f)
}

// Interrupt aborts an attempt if it still can be: for a wound, a cancel, or a branch that has gone.
func (p *Protocol) Interrupt(a *txn.Attempt, why *bus.Failure) {
	switch state := a.State(); {
	case state.BeforePrepare():
		p.Abort(a, why)
	case state.Votes() && a.Interruption() == nil:
		p.resolve(a, why)
	}
}

// resolve has the participants that have not answered either vote or refuse. The attempt may have committed already.
func (p *Protocol) resolve(a *txn.Attempt, why *bus.Failure) {
	a.Resolve(why)
	p.evaluate(a)
	if a.State().Votes() {
		p.sendRound(a)
	}
}

// giveUp is for an attempt whose participants have all answered, and whose outcome is still not known.
//
// If a vote is lost, those that have voted YES are first asked to give up. One of them may have settled the matter with the
// lost one, so only when all have given up is it certain that none will commit.
func (p *Protocol) giveUp(a *txn.Attempt, unsure *txn.Part) {
	why := "it has forgotten commits this old"
	if unsure.Reported == bus.Lost {
		unsure = a.GiveUp()
		if a.AwaitsAnswer() {
			p.sendRound(a)
			return
		}
		why = "it has lost its log"
		if node.InMemory(unsure.Token) {
			why = "it keeps no log, and has restarted"
		}
	}
	p.listener.End(a.Txn, bus.Unknown, node.Unavailable(unsure.Token.Branch, why))
	a.Forget()
	p.announce(a)
}
