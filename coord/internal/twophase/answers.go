package twophase

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
)

// Receive takes a branch's RESULT, WAITING or DONE. It may be late, or a copy.
func (p *Protocol) Receive(branch string, msg *bus.Message) {
	a := p.Attempts.Find(msg.Txn)
	part := a.PartAt(branch)
	if part == nil {
		return
	}
	p.hearOwner(a, part, msg)
	switch a.State() {
	case txn.Executing, txn.Gathering, txn.Confirming:
		p.onAnswer(a, part, msg)
	case txn.Voting, txn.Resolving, txn.GivingUp:
		if msg.Kind == bus.KindResult && part.Reported == bus.Prepared {
			p.onAnswerAfterYes(a, part, msg.State)
		} else {
			p.onAnswer(a, part, msg)
		}
	case txn.Committing, txn.Forgetting:
		p.onDone(a, part, msg)
	default: // nothing is awaited
	}
}

// hearOwner takes what any answer tells of the branch's owner: that it is alive, or that it is leaving.
func (p *Protocol) hearOwner(a *txn.Attempt, part *txn.Part, msg *bus.Message) {
	// An owner with another log answers too, though only of a loss. That is no sign that the fencing token is still good.
	ofLoss := msg.State == bus.Lost || a.State() == txn.Forgetting
	if msg.Failure == nil && !ofLoss && node.SameOwner(part.Token, part.Link.FencingToken) {
		part.Link.Hear(*p.Now)
		p.Waitlist.Wake(part.Link)
	}
	if f := msg.Failure; f != nil && f.Handover && f.Branch == part.Token.Branch {
		p.Cluster.Refused(*p.Now, part.Link, part.Token)
	}
}

// onAnswer takes a RESULT or a WAITING, if it is news of the round under way.
func (p *Protocol) onAnswer(a *txn.Attempt, part *txn.Part, msg *bus.Message) {
	if !part.Pending() || msg.Kind == bus.KindDone || ofEarlierRound(part, msg) {
		return
	}
	done := int(min(msg.Done, uint64(len(part.Ops))))
	switch {
	case msg.Kind == bus.KindResult:
		p.takeResult(a, part, msg, done)
	case done >= part.Done:
		p.takeWaiting(a, part, msg, done)
	default:
		return // a later WAITING has overtaken it
	}
	noRoom := p.chargeValues(a, part)
	if noRoom == nil || a.State().Votes() { // the votes may have decided already
		p.evaluate(a)
	}
	if noRoom != nil {
		p.Interrupt(a, noRoom)
	}
}

// ofEarlierRound recognizes a late answer by its count of operations. A round that only ends the attempt adds nothing to that
// count, but its RESULT never says RUNNING.
func ofEarlierRound(part *txn.Part, msg *bus.Message) bool {
	return msg.State == bus.Running && (msg.OpCount() != part.Count || msg.Kind == bus.KindResult && part.End != bus.EndOpen)
}

func (p *Protocol) takeWaiting(a *txn.Attempt, part *txn.Part, msg *bus.Message, done int) {
	if news := part.Blocked(p.Now.Mono, a.Txn, msg, done); news && !a.Txn.Whole {
		a.Txn.Tell(p.Now.Mono)
	}
}

func (p *Protocol) takeResult(a *txn.Attempt, part *txn.Part, msg *bus.Message, done int) {
	yes := msg.State == bus.Prepared || msg.State == bus.Committed
	if yes {
		done = len(part.Ops)
	}
	part.Answered(p.Now.Mono, a.Txn, msg, done)
	if a.Reader != nil && msg.State == bus.Running {
		a.SnapshotAt(part).Exceptions = nil // the branch has them now
	}
	if !yes && done == len(part.Ops) && blamesOperation(msg.Failure) {
		p.Env.Port.Malformed++
		part.Failure = node.Unavailable(part.Token.Branch, "it reports a failure, and no operation that failed")
	}
	switch {
	case !a.State().BeforePrepare():
	case msg.State == bus.Committed:
		p.reject(part, "it reports a commit, and was not asked to vote")
	case msg.State == bus.Running && done < len(part.Ops):
		p.reject(part, "it reports a success, and has not done all the operations")
	}
}

// reject takes an answer that cannot be right for a refusal. That is safe only before PREPARE, while the coordinator alone may abort.
func (p *Protocol) reject(part *txn.Part, why string) {
	p.Env.Port.Malformed++
	part.Reported, part.Failure = bus.Aborted, node.Unavailable(part.Token.Branch, why)
}

// blamesOperation reports whether a failure is one that only a single operation can have.
func blamesOperation(f *bus.Failure) bool {
	return f != nil && f.Cause.Deterministic() && f.Cause != bus.Negative && f.Cause != bus.TooLarge
}

// chargeValues counts the values that a part has just had towards the budget. It returns why they cannot be kept, or nil.
func (p *Protocol) chargeValues(a *txn.Attempt, part *txn.Part) *bus.Failure {
	t := a.Txn
	if !t.Reads || t.State() == txn.Ended {
		return nil
	}
	p.Budget.ChargeResults(&t.Account, a.CountValues(part))
	a.ResultBytes = t.Account.ResultBytes()
	if t.Client() == txn.Sessionless && !a.AwaitsAnswer() {
		return nil // they are about to be sent, and are not kept for a repeat
	}
	return p.Budget.CheckResults(&t.Account, a.ReadSize)
}

// onAnswerAfterYes hears again from a participant that has voted. It may have settled the matter with the others, or, when it
// was asked to, have given up.
func (p *Protocol) onAnswerAfterYes(a *txn.Attempt, part *txn.Part, reported bus.TxnState) {
	settled := reported == bus.Committed || reported == bus.Aborted
	if settled || part.Pending() && reported > bus.Aborted {
		part.Settle(reported)
		p.evaluate(a)
	}
}

// onDone takes the acknowledgement of a COMMIT or a FORGET. A late one of the first must not pass for one of the second.
func (p *Protocol) onDone(a *txn.Attempt, part *txn.Part, msg *bus.Message) {
	ofForget := msg.Acknowledges(bus.KindForget)
	if msg.Kind == bus.KindDone && part.Pending() && ofForget == (a.State() == txn.Forgetting) {
		part.Acknowledged()
		p.reviewAcknowledgements(a)
	}
}
