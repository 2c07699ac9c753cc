package twophase

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/once"
)

// Start sends a request whose operations have been assigned to their branches. Where it can, the request's end goes along with
// them: a transfer's one round is its PREPARE.
func (p *Protocol) Start(a *txn.Attempt) {
	t, now := a.Txn, p.Now.Mono
	switch r := &t.Request; {
	case t.Usage.ReadOnly:
		a.Execute()
	case (t.Prepares() || r.End == bus.EndDryRun) && mustGather(a):
		a.Gather()
	case r.End == bus.EndDryRun:
		a.Confirm(now, dryRunEnd(t))
	case t.Prepares():
		a.Vote(now)
	case r.End == bus.EndCommit && (len(r.Ops) == 0 || len(a.Parts) <= 1):
		a.Confirm(now, bus.EndConfirm)
	default:
		a.Execute()
	}
	a.Resend.Start(*p.Now, t.Account.Request(), p.Env.Thresholds)
	p.sender.sendPending(a)
	if !a.AwaitsAnswer() { // it needs no branch
		p.evaluate(a)
	}
}

// sendRound sends the messages of any later round. They carry no operations.
func (p *Protocol) sendRound(a *txn.Attempt) {
	a.Resend.Start(*p.Now, 0, p.Env.Thresholds)
	p.sender.sendPending(a)
}

// mustGather reports whether all the operations must be done before any branch is asked to end the attempt.
//
// A result that is stored with an idempotency key has the values of all the branches. Events go out in the order of their votes,
// so they must not be voted on while a lock is still awaited. And a dry run's end releases its locks.
func mustGather(a *txn.Attempt) bool {
	t, r := a.Txn, &a.Txn.Request
	return storesReads(t) && txn.AnyReads(r.Ops) || (t.Publishes || r.End == bus.EndDryRun) && len(a.Parts) > 1 && len(r.Ops) > 0
}

// storesReads reports whether the coordinator makes, from the values, the result that is stored with the idempotency key.
// The client of a transaction with several requests sends its own.
func storesReads(t *txn.Txn) bool { return t.Whole && t.Key.Branch() != "" }

// dryRunEnd returns how a dry run ends at the branches. If it only reads, its commit would need no vote, nor pass a vote's checks.
func dryRunEnd(t *txn.Txn) bus.End {
	if t.Writes() {
		return bus.EndDryRun
	}
	return bus.EndConfirm
}

// advance takes the next step of an attempt whose round has succeeded at every branch, and was no vote.
func (p *Protocol) advance(a *txn.Attempt) {
	if !a.Collect(len(a.Txn.Request.Ops), p.Env.Thresholds) {
		p.Abort(a, readTooMuch())
		return
	}
	switch a.State() {
	case txn.Gathering:
		p.afterGathering(a)
	case txn.Confirming:
		p.afterConfirming(a)
	default:
		p.afterExecuting(a)
	}
}

func (p *Protocol) afterExecuting(a *txn.Attempt) {
	switch t := a.Txn; t.Request.End {
	case bus.EndCommit:
		if t.Usage.ReadOnly {
			p.commitReadOnly(a)
			return
		}
		// Every read has returned. Only now does it mean anything that each branch still holds its locks.
		a.Confirm(p.Now.Mono, bus.EndConfirm)
		p.sendRound(a)
	case bus.EndDryRun:
		p.Abort(a, &bus.Failure{Cause: bus.DryRun})
	case bus.EndAbort:
		p.Abort(a, &bus.Failure{Cause: bus.Canceled})
	default:
		p.listener.Executed(t)
	}
}

func (p *Protocol) afterGathering(a *txn.Attempt) {
	t := a.Txn
	if storesReads(t) {
		t.Request.Result = once.EncodeResult(t.Request.Ops.Body(), t.Answer.Values)
	}
	if err := once.CheckResult(t.Request.Result); err != nil {
		t.Answer.Clear()
		p.Abort(a, limits.Refusal(err))
		return
	}
	if t.Request.End == bus.EndDryRun {
		a.Confirm(p.Now.Mono, dryRunEnd(t))
	} else {
		a.Vote(p.Now.Mono)
	}
	p.sendRound(a)
}

func (p *Protocol) afterConfirming(a *txn.Attempt) {
	if a.Txn.Request.End == bus.EndDryRun {
		p.Abort(a, &bus.Failure{Cause: bus.DryRun})
		return
	}
	p.commitUnlogged(a)
}

func readTooMuch() *bus.Failure { return &bus.Failure{Cause: bus.TooLarge, Detail: limits.TooMuchRead} }
