package branch

import (
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const (
	// A report waits for the previous one by minReportGap, and by gapPerParty for each entry that it had.
	// The work of reporting thus stays a small share of the time, however long the queues are.
	minReportGap = time.Millisecond
	gapPerParty  = 50 * time.Microsecond
	// A cut link can keep a branch from the detector, or the detector from a victim's coordinator. So while any wait
	// has lasted for longWait, every coordinator gets a report that often, and its own detector can find the cycle.
	longWait = time.Second
)

// reporter paces a branch's reports to the deadlock detector. Reports get lost and arrive late, so each
// holds every queue and not a change, and they are repeated while anybody waits.
type reporter struct {
	changes       uint64 // of the lock table, at the last report
	seq           uint64
	notBefore, by time.Duration
	spread        node.Timer // paces the reports to every coordinator
	empty         bool
}

// due returns when the next report is.
func (r *reporter) due(locks *lock.Table[*txn]) time.Duration {
	switch {
	case locks.Waiting() == 0 && (r.empty || r.seq == 0):
		return node.Never
	case r.changes != locks.Changes:
		return r.notBefore
	}
	return r.by
}

// next returns the queues of a new report, and whether it goes to every coordinator.
func (r *reporter) next(now node.Now, locks *lock.Table[*txn]) (queues []bus.Queue, toAll bool) {
	parties, lasting := 0, false
	for _, name := range locks.Contended() {
		q := bus.Queue{Name: name}
		for _, c := range locks.Holders(name) {
			q.Holders = appendParty(q.Holders, c, c.Held(), 0)
		}
		for _, c := range locks.Waiters(name) {
			q.Waiters = appendParty(q.Waiters, c, c.Wanted(), c.Since())
			lasting = lasting || now.Mono-c.Owner.waitedAt >= longWait
		}
		queues = append(queues, q)
		parties += len(q.Holders) + len(q.Waiters)
	}
	r.seq++
	r.changes, r.empty = locks.Changes, parties == 0
	r.notBefore = now.Mono + minReportGap + time.Duration(parties)*gapPerParty
	r.by = max(r.notBefore, now.Mono+watchInterval)
	return queues, lasting && r.spread.Due(now, longWait)
}

// appendParty leaves out an expiry, which soon gives way by itself.
func appendParty(parties []bus.Party, c *lock.Request[*txn], mode bus.Mode, since int64) []bus.Party {
	if c.Owner.expiry != nil {
		return parties
	}
	return append(parties, bus.Party{Txn: c.Owner.id, Mode: mode, Retry: c.Owner.retry, Age: c.Owner.age, Since: since})
}

// reportWaits sends a report if one is due, and returns when the next may be. The cluster's detector is that of the
// oldest coordinator that is alive. Every branch comes to the same choice, and a successor's graph fills from the next
// reports.
func (p *participant) reportWaits() time.Duration {
	if p.cfg.Deadlock != bus.Detect {
		return node.Never
	}
	if due := p.reporter.due(p.locks); p.now.Mono < due {
		return due
	}
	queues, toAll := p.reporter.next(p.now, p.locks)
	m := bus.Message{Kind: bus.KindWaits, Seq: p.reporter.seq, Tokens: []bus.FencingToken{{Branch: p.cfg.Name, Epoch: p.log.Epoch()}}, Queues: queues}
	if toAll {
		for _, c := range p.peers.linked() {
			p.port.Send(p.subjects.Detector(c.name), &m)
		}
	} else if c := p.peers.oldest(); c != nil {
		p.port.Send(p.subjects.Detector(c.name), &m)
	}
	return p.reporter.by
}

// onConfirm tells the detector which of these waits have gone on without a break since it heard of them.
func (p *participant) onConfirm(from string, m *bus.Message) {
	standing := slices.DeleteFunc(m.Edges, func(e bus.Edge) bool {
		waiter, blocker := p.find(e.Waiter), p.find(e.Blocker)
		if waiter == nil || blocker == nil || waiter.waiting == nil {
			return true
		}
		held := blocker.writeSet.LockRequest(e.Name)
		return held == nil || waiter.waiting.Since() != e.Since || !p.locks.Blocks(held, waiter.waiting)
	})
	p.noteCycle(standing)
	p.port.Send(p.subjects.Detector(from), &bus.Message{Kind: bus.KindConfirmed, Seq: m.Seq, Edges: standing})
}
