package branch

import (
	"time"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// maxDescribed bounds the holders and waiters in one report.
const maxDescribed = 10_000

func (p *participant) describe(r *node.Report, detail bool) {
	r.Epoch, r.Trouble, r.Keys, r.Commits = p.log.Epoch(), p.peers.trouble, p.books.Len(), p.commits
	r.Locked, r.Waiting, r.LockWaits = p.books.Locked(), p.locks.Waiting(), p.lockWaits
	r.Appends, r.LogBytes, r.Checkpoints = p.log.Appends, p.log.Bytes, p.log.Checkpoints
	r.Latency = p.log.Latency
	count := func(t *txn) {
		switch {
		case t.holdsLocks():
			r.Open++
		case t.peer != nil:
			r.Remembered++
		}
		if t.doubt != nil {
			r.InDoubt++
		}
	}
	for _, c := range p.peers.byName {
		for _, t := range c.txns {
			count(t)
		}
	}
	for _, t := range p.plain.byName {
		count(t)
	}
	p.plain.describe(r)
	if p.cfg.Durable {
		p.describeLog(r)
	}
	if detail {
		p.describeLocks(r)
	}
}

func (p *participant) describeLocks(r *node.Report) {
	room := maxDescribed
	parties := func(claims []*lock.Claim[*txn], mode func(*lock.Claim[*txn]) bus.Mode) (list []node.PartyReport) {
		for _, c := range claims {
			room--
			if room < 0 {
				r.Truncated = true
				break
			}
			t := c.Owner
			party := node.PartyReport{Txn: t.id.String(), Mode: mode(c).String(), State: t.describeState()}
			if t.peer != nil {
				party.Age = time.Duration(p.now.Wall - t.age)
			}
			if c.Wanted() != 0 && mode(c) == c.Wanted() {
				party.WaitsFor = p.locks.Blocker(c).Owner.id.String()
			}
			if t.doubt != nil {
				party.Missing = t.doubt.Branch
			}
			list = append(list, party)
		}
		return list
	}
	for _, name := range p.books.LockNames() {
		holders, waiters := p.locks.Holders(name), p.locks.Waiters(name)
		if r.Truncated {
			return
		}
		r.Locks = append(r.Locks, node.LockReport{
			Name: name, Holders: parties(holders, (*lock.Claim[*txn]).Held), Waiters: parties(waiters, (*lock.Claim[*txn]).Wanted),
		})
	}
}

func (t *txn) describeState() string {
	switch {
	case t.doubt != nil:
		return "in doubt"
	case t.state == prepared:
		return "prepared"
	case t.state == voting:
		return "voting"
	case t.wound != nil:
		return "wounded"
	case t.state == failed:
		return "failed"
	case t.waiting != nil:
		return "waiting"
	}
	return "running"
}
