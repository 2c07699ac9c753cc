package branch

import (
	"time"

	"github.com/txbus/txbus/branch/internal/hot"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// What a branch counts for `txbus top`. A conflict goes under the name of the lock that is in the way, which for a scan's
// is its range: writers that each add another key to it would otherwise have nothing in common.

// stall is a wait for a lock that has yet to be counted.
type stall struct {
	hot.Wait
	inCycle bool // the detector has found it in one
}

// beginWait notes that a transaction waits, unless it has been granted its lock already.
func (p *participant) beginWait(t *txn) {
	if claim := t.waiting; claim.Wanted() != 0 {
		p.lockWaits++
		name := p.exec.LockName(&p.locks.Blocker(claim).Owner.writeSet, claim.Name)
		t.stall = &stall{Wait: hot.Wait{Name: name, Began: p.now.Mono}}
	}
}

// endWait counts a transaction's wait, if it has one. Call it before the claim is released.
//
// The detector wounds nobody, and an ABORT gives no reason. So a transaction that is aborted while it waits in a cycle is
// taken for the victim, and counts as a wound.
func (p *participant) endWait(t *txn) {
	s := t.stall
	if s == nil {
		return
	}
	t.stall = nil
	p.contended.Waited(p.now.Mono, s.Name, s.Began)
	if s.inCycle && t.waiting.Wanted() != 0 && (t.failure == nil || t.failure.Cause == bus.Deadlock) {
		p.contended.Wounded(p.now.Mono, s.Name)
	}
}

// noteCycle marks the waits that the branch has confirmed to the detector.
func (p *participant) noteCycle(edges []bus.Edge) {
	for _, e := range edges {
		p.find(e.Waiter).stall.inCycle = true
	}
}

// countWound counts a wound of a lock's holder.
func (p *participant) countWound(victim *txn, name string) {
	p.contended.Wounded(p.now.Mono, p.exec.LockName(&victim.writeSet, name))
}

// countRefusal counts a plain-text transaction that has found a lock taken.
func (p *participant) countRefusal(name string) {
	p.contended.Refused(p.now.Mono, p.exec.LockName(&p.locks.First(name).Owner.writeSet, name))
}

func (p *participant) worstLocks() ([]node.Contended, time.Duration) {
	for _, c := range p.locks.Granted { // they have left their queues, and settle has yet to see them
		if c.Owner.waiting == c {
			p.endWait(c.Owner)
		}
	}
	waits := make([]hot.Wait, 0, p.locks.Waiting())
	for _, name := range p.locks.Contended() {
		for _, c := range p.locks.Waiters(name) {
			waits = append(waits, c.Owner.stall.Wait)
		}
	}
	return p.contended.Worst(p.now.Mono, waits)
}
