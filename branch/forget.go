package branch

import (
	"slices"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
)

// A commit is remembered for as long as another participant, or its client, may ask how it ended.

// sweep drops the transactions that their coordinator has finished with. It finishes with a commit only
// when every participant has logged it and the client has heard.
func (p *participant) sweep(c *peer) {
	var commits []uint64
	var unended []*txn
	for n, t := range c.txns.Finished(&c.progress) {
		p.results.free(t)
		if t.holdsLocks() {
			unended = append(unended, t)
			continue
		}
		c.txns.Delete(n)
		if t.state == committed {
			commits = append(commits, n)
		}
		if t.reusable() {
			p.spare.Give(t)
		}
	}
	// One that still holds locks has missed its ABORT.
	for _, t := range unended {
		if t.hasVoted() {
			p.startResolving(t)
		} else {
			p.refuse(t, nil)
			c.txns.Delete(t.id.N)
		}
	}
	if len(commits) > 0 && p.log.Durable() {
		p.write(&record.Record{Kind: record.Forget, Txn: bus.TxnID{Coord: c.name}, Numbers: commits})
	}
}

// forgetOrphans drops what a long-dead coordinator left. A commit goes only when every other
// participant has said that it has logged it, however long that takes.
func (p *participant) forgetOrphans(c *peer) {
	for _, t := range c.sorted(func(t *txn) bool { return !t.holdsLocks() }) {
		unlogged := slices.DeleteFunc(p.others(t), func(token bus.FencingToken) bool {
			return t.state != committed || slices.Contains(t.loggedAt, token.Branch) || p.lost(t, token)
		})
		for i, token := range unlogged {
			p.port.Send(p.subjects.BranchControl(token.Branch), &bus.Message{Kind: bus.KindCommit, Txn: t.id, Tokens: unlogged[i : i+1]})
		}
		if len(unlogged) == 0 {
			p.forgetUnheard(t)
		}
	}
}

func (p *participant) onLoggedElsewhere(t *txn, branch string) {
	if t != nil && t.state == committed && !slices.Contains(t.loggedAt, branch) {
		t.loggedAt = append(t.loggedAt, branch)
	}
}

// onForget hears from a coordinator that every participant has logged a commit, but its client is gone.
// Of one that has been given up, it says that all have, so that it can never commit.
func (p *participant) onForget(r *request) {
	if t := r.txn; t != nil && t.state == prepared && t.givenUp {
		p.abort(t, bus.Lost)
	}
	if t := r.txn; t != nil && t.state == committed {
		p.forgetUnheard(t)
		// A late copy of its request must still find that it has ended.
		if c := t.peer; p.current(c, r.token) {
			tomb := p.newTxn(t.id, c, t.age)
			tomb.state, tomb.standing = ended, bus.TooOld
			c.txns.Set(t.id.N, tomb)
		}
	}
	p.acknowledge(r, p.subjects.CoordControl(r.from))
}

// forgetUnheard drops a transaction whose client may never have heard the outcome, and logs how far the
// branch has forgotten.
func (p *participant) forgetUnheard(t *txn) {
	t.peer.txns.Delete(t.id.N)
	p.results.free(t)
	if t.state == committed || t.standing == bus.Lost {
		p.forgotten = max(p.forgotten, t.logIndex)
		p.write(&record.Record{Kind: record.Forget, Txn: bus.TxnID{Coord: t.id.Coord}, LogIndex: t.logIndex, Numbers: []uint64{t.id.N}})
	}
}
