package branch

import (
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// maxDescribed bounds the holders and waiters in one report.
const maxDescribed = 10_000

const abandonedTime = 5 * time.Second

func (p *participant) describe(r *node.Report, detail bool) {
	r.Epoch, r.Trouble, r.Keys, r.Commits = p.log.Epoch(), p.trouble, p.store.Len(), p.commits
	r.Locked, r.Waiting, r.LockWaits = p.locks.Locked(), p.locks.Waiting(), p.lockWaits
	if p.onlyWritersHoldEveryKey() {
		r.Locked--
	}
	r.Appends, r.LogBytes, r.Snapshots = p.log.Appends, p.log.Bytes, p.log.Snapshots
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
	for _, c := range p.peers {
		for _, t := range c.txns {
			count(t)
		}
	}
	for _, t := range p.plain.byName {
		count(t)
	}
	p.describePlain(r)
	if p.cfg.Durable {
		p.describeLog(r)
	}
	if detail {
		p.describeLocks(r)
	}
}

// describePlain names the prepared plain-text transaction that has waited longest. Only its sender can end it, and
// nothing shows whether that lives, so after abandonedTime it counts as in doubt.
func (p *participant) describePlain(r *node.Report) {
	var oldest *txn
	prepared := 0
	for _, t := range p.plain.byName {
		if !t.hasVoted() {
			continue
		}
		prepared++
		if p.now.Mono-t.votedAt >= abandonedTime {
			r.InDoubt++
		}
		if oldest == nil || cmp.Or(cmp.Compare(t.votedAt, oldest.votedAt), t.id.Compare(oldest.id)) < 0 {
			oldest = t
		}
	}
	if oldest == nil {
		return
	}
	text := fmt.Sprintf("plain-text transaction %s has been prepared for %v, and keeps its locks until COMMIT or ABORT is sent to %s",
		oldest.id, (p.now.Mono - oldest.votedAt).Round(time.Second), p.ops)
	if prepared > 1 {
		text += fmt.Sprintf("; so do %d more", prepared-1)
	}
	r.Warnings = append(r.Warnings, text)
}

// onlyWritersHoldEveryKey reports whether the branch-wide lock is held but in nobody's way, and so not worth showing.
func (p *participant) onlyWritersHoldEveryKey() bool {
	holders := p.locks.Holders(everyKey)
	return len(holders) > 0 && holders[0].Held() == bus.Escrow && len(p.locks.Waiters(everyKey)) == 0
}

func (p *participant) describeLocks(r *node.Report) {
	room := maxDescribed
	parties := func(claims []*lock.Claim[*txn], mode func(*lock.Claim[*txn]) bus.Mode) (list []node.PartyReport) {
		for _, c := range claims {
			if room--; room < 0 {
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
	for _, name := range p.locks.Names() {
		if name == everyKey && p.onlyWritersHoldEveryKey() {
			continue
		}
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
