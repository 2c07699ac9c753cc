package twophase

import (
	"github.com/txbus/txbus/coord/internal/txn"
)

// announce sends COMMIT or FORGET to the participants, until each has acknowledged it.
func (p *Protocol) announce(a *txn.Attempt) {
	p.sendRound(a)
	p.reviewAcknowledgements(a)
}

// reviewAcknowledgements ends the round of COMMIT or FORGET if it is complete.
func (p *Protocol) reviewAcknowledgements(a *txn.Attempt) {
	if a.AwaitsAnswer() {
		return
	}
	switch {
	case a.State() == txn.Forgetting:
		p.finish(a)
	case a.Txn.MayBeAskedFor():
		a.AwaitClient()
	default:
		p.retire(a)
	}
}

// Acknowledged takes the news that a transaction's client has heard its outcome.
func (p *Protocol) Acknowledged(t *txn.Txn) {
	if a := t.Attempt; a != nil && a.State() == txn.AwaitingClient {
		p.retire(a)
	}
}

// reviewRetention stops waiting for a client that has been gone for too long.
func (p *Protocol) reviewRetention(a *txn.Attempt) {
	if t := a.Txn; t.Client() == txn.Gone && p.Now.Mono-t.DetachedAt() >= p.Retention {
		a.Forget()
		p.announce(a)
	}
}

// retire finishes a commit that every participant has logged, and its client has heard of.
func (p *Protocol) retire(a *txn.Attempt) {
	p.finish(a)
	p.Pool.Retire(a.Txn)
}

// finish lets the branches forget an attempt, and its snapshot.
func (p *Protocol) finish(a *txn.Attempt) {
	if a.Reader != nil {
		p.Snapshots.Leave(a.Reader)
	}
	p.Attempts.Finish(a)
}
