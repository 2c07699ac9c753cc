package twophase

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
)

const (
	// doubtAfter is how long a missing vote may hold up an attempt before those who wait for its locks elsewhere are failed. If
	// that participant is in memory, the client is then told "unknown" too.
	doubtAfter = time.Second
	// takeoverTime is how long the client waits for a durable participant that is down to come back with its vote.
	takeoverTime = 15 * time.Second
)

// LinkChanged ends what cannot go on after a branch has gone down, begun to move, or come back under a new fencing token.
func (p *Protocol) LinkChanged(l *cluster.Link) {
	for _, a := range p.Attempts.List() {
		part := a.PartAt(l.Branch)
		if part == nil || part.Link != l {
			continue
		}
		a.NoteOutage(p.Now.Mono, part)
		switch state := a.State(); {
		case state.Waits():
			p.linkChangedWhileWaiting(a, part)
		case state.BeforePrepare():
			if a.Reader == nil || part.Pending() { // a snapshot's reader holds nothing there, and may never read there again
				p.interruptIfFenced(a, part)
			}
		case state.Votes():
			p.linkChangedWhileVoting(a, part)
		default:
			p.askNewOwner(a, part)
		}
	}
}

func (p *Protocol) linkChangedWhileWaiting(a *txn.Attempt, part *txn.Part) {
	used := part.Count > 0
	if !used && part.Link.Down() == "" {
		part.Token = part.Link.FencingToken // nothing has been sent under the old one
	} else if !used || a.Reader == nil {
		p.interruptIfFenced(a, part)
	}
}

func (p *Protocol) linkChangedWhileVoting(a *txn.Attempt, part *txn.Part) {
	l := part.Link
	if !part.Pending() {
		if l.Moving() && a.Blocker() != nil { // its vote there would hold the handover up
			p.Interrupt(a, l.Handover())
		}
		return
	}
	if a.Interruption() != nil && !node.SameOwner(part.Token, l.FencingToken) {
		p.askNewOwner(a, part)
	}
	p.interruptIfFenced(a, part)
}

// interruptIfFenced interrupts an attempt that can no longer use a branch under the fencing token that it has.
func (p *Protocol) interruptIfFenced(a *txn.Attempt, part *txn.Part) {
	switch l := part.Link; {
	case l.Down() != "":
		p.Interrupt(a, node.Unavailable(l.Branch, l.Down()))
	case l.Moving():
		p.Interrupt(a, l.Handover())
	case !node.SameOwner(part.Token, l.FencingToken):
		p.Interrupt(a, l.Restarted(part.Token, "it has restarted"))
	case part.Token.Link != l.Link:
		p.Interrupt(a, node.Unavailable(l.Branch, "it lost touch with the coordinator"))
	}
}

// askNewOwner repeats the round at once, if it awaits a branch that is back.
func (p *Protocol) askNewOwner(a *txn.Attempt, part *txn.Part) {
	if l := part.Link; l.Down() == "" && !l.Moving() && part.Pending() {
		p.sendRound(a)
	}
}

// LinkDropped stops waiting for a branch that an operator has had forgotten, and takes a vote that it owes as lost. LinkChanged
// has already aborted the attempts that awaited it and had sent no PREPARE.
func (p *Protocol) LinkDropped(l *cluster.Link) {
	for _, a := range p.Attempts.List() {
		part := a.PartAt(l.Branch)
		if part == nil || part.Link != l || !part.Pending() {
			continue
		}
		if a.State().Votes() {
			part.Settle(bus.Lost)
			p.evaluate(a)
		} else {
			part.Acknowledged()
			p.reviewAcknowledgements(a)
		}
	}
}

// reviewDoubt stops a client from waiting for ever for the vote of a participant that is down. The attempt itself goes on until
// that participant is back.
func (p *Protocol) reviewDoubt(a *txn.Attempt) {
	a.ReviewDoubt(p.Now.Mono)
	since, inDoubt := a.InDoubt()
	if !inDoubt {
		return
	}
	missing, patience := a.Missing(), doubtAfter
	if missing.Link.Durable {
		patience = takeoverTime
	}
	switch {
	case p.Now.Mono-since < patience:
	case a.Tally().Committed: // it was waiting only for values
		p.commit(a)
	default:
		p.listener.End(a.Txn, bus.Unknown, node.Unavailable(missing.Token.Branch, missing.Link.Down()))
	}
}

// sendDoubts has the participants that have voted YES fail those who wait for the locks of an attempt that is in doubt.
func (p *Protocol) sendDoubts(a *txn.Attempt) {
	if since, inDoubt := a.InDoubt(); !inDoubt || p.Now.Mono-since < doubtAfter {
		return
	}
	why := &bus.Failure{Cause: bus.Unavailable, Branch: a.Missing().Token.Branch}
	for i := range a.Parts {
		if part := &a.Parts[i]; part.Reported == bus.Prepared {
			p.Env.Port.Send(part.Link.Control, &bus.Message{Kind: bus.KindDoubt, Txn: a.ID, Tokens: []bus.FencingToken{part.Token}, Failure: why})
		}
	}
}
