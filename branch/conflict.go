package branch

import (
	"slices"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/bus"
)

// What becomes of a transaction that needs another's lock: it waits, it wounds, or it is failed behind one in doubt.

// wait parks the transaction until settle resumes it.
func (p *participant) wait(t *txn, claim *lock.Request[*txn]) {
	t.waiting = claim
	t.waitedAt = p.now.Mono
	p.plain.displace(claim)
	if claim.Wanted() != 0 {
		p.beginWait(t)
		p.answer(t, t.peer.inbox)
	}
}

// settle acts on what the lock table has decided: it resumes those who were granted a lock, and
// wounds those who are in the way.
func (p *participant) settle() {
	for i := 0; i < len(p.locks.Granted); i++ {
		claim := p.locks.Granted[i]
		switch t := claim.Owner; {
		case t.waiting != claim:
		case t.expiry != nil:
			p.endWait(t)
			p.expirer.resume(t)
		default:
			p.endWait(t)
			t.waiting = nil
			t.timing.locks += p.now.Mono - t.waitedAt
			p.run(t)
		}
	}
	clear(p.locks.Granted)
	p.locks.Granted = p.locks.Granted[:0]
	for _, w := range p.locks.Wounds {
		p.wound(w)
	}
	clear(p.locks.Wounds)
	p.locks.Wounds = p.locks.Wounds[:0]
}

// wound asks the victim's coordinator to abort it. The branch cannot do that itself: a prepared victim
// may have committed already, and only its coordinator can tell.
func (p *participant) wound(w lock.Wound[*txn]) {
	t := w.Victim
	if t.wound != nil || t.peer == nil || !t.holdsLocks() || t.state == voting && t.onePhase() {
		return
	}
	t.wound = &bus.Failure{Cause: bus.Wounded, Branch: p.cfg.Name, Name: w.Name, Rival: w.Rival.id}
	p.countWound(t, w.Name)
	p.sendWound(t)
	p.watched.add(p.now, t)
}

func (p *participant) sendWound(t *txn) {
	if t.peer.link != 0 {
		p.port.Send(t.peer.inbox, &bus.Message{Kind: bus.KindWound, Txn: t.id, Failure: t.wound})
	}
}

// markInDoubt notes that a prepared transaction cannot be settled until a participant is back.
func (p *participant) markInDoubt(t *txn, why *bus.Failure) {
	if t == nil || !t.hasVoted() || t.doubt != nil || why == nil {
		return
	}
	t.doubt = why
	p.watched.add(p.now, t)
	p.failWaitersOf(t)
}

func (p *participant) failWaitersOf(t *txn) {
	for _, claim := range t.writeSet.LockRequests() {
		name := claim.Name
		for _, w := range slices.Backward(p.locks.Waiters(name)) {
			if !p.locks.Blocks(claim, w) {
				continue
			}
			if w.Owner.expiry != nil {
				p.expirer.dismiss(w.Owner) // others may be waiting only for it
				continue
			}
			p.refuse(w.Owner, &bus.Failure{
				Cause: bus.Unavailable, Branch: p.cfg.Name, Name: name,
				Detail: "it is locked by " + t.id.String() + ", which is in doubt until branch " + t.doubt.Branch + " is back",
			})
			p.answer(w.Owner, w.Owner.peer.inbox)
		}
	}
}
