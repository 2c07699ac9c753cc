package branch

import (
	"cmp"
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

// reportWaits sends a report if one is due, and returns when the next may be.
func (p *participant) reportWaits() time.Duration {
	r := &p.reporter
	if p.cfg.Deadlock != bus.Detect || p.locks.Waiting() == 0 && (r.empty || r.seq == 0) {
		return node.Never
	}
	due := r.by
	if r.changes != p.locks.Changes {
		due = r.notBefore
	}
	if p.now.Mono < due {
		return due
	}
	r.seq++
	m := bus.Message{Kind: bus.KindWaits, Seq: r.seq, Pins: []bus.Pin{{Branch: p.cfg.Name, Epoch: p.log.Epoch()}}}
	parties, lasting := 0, false
	for _, name := range p.locks.Contended() {
		q := bus.Queue{Name: name}
		for _, c := range p.locks.Holders(name) {
			q.Holders = append(q.Holders, party(c, c.Held(), 0))
		}
		for _, c := range p.locks.Waiters(name) {
			q.Waiters = append(q.Waiters, party(c, c.Wanted(), c.Since()))
			lasting = lasting || p.now.Mono-c.Owner.waitedAt >= longWait
		}
		m.Queues, parties = append(m.Queues, q), parties+len(q.Holders)+len(q.Waiters)
	}
	for _, c := range p.listeners(lasting) {
		p.port.Send(p.subjects.Detector(c.name), &m)
	}
	r.changes, r.empty = p.locks.Changes, parties == 0
	r.notBefore = p.now.Mono + minReportGap + time.Duration(parties)*gapPerParty
	r.by = max(r.notBefore, p.now.Mono+watchInterval)
	return r.by
}

func party(c *lock.Claim[*txn], mode bus.Mode, since int64) bus.Party {
	return bus.Party{Txn: c.Owner.id, Mode: mode, Retry: c.Owner.retry, Age: c.Owner.age, Since: since}
}

// listeners returns the coordinators that the next report goes to.
func (p *participant) listeners(lasting bool) []*peer {
	if lasting && p.reporter.spread.Due(p.now, longWait) {
		return slices.DeleteFunc(p.sortedPeers(), func(c *peer) bool { return c.link == 0 })
	}
	if c := p.detector(); c != nil {
		return []*peer{c}
	}
	return nil
}

// detector returns the coordinator whose detector is the cluster's: the oldest that is alive. Every
// branch comes to the same choice, and a successor's graph fills from the next reports.
func (p *participant) detector() *peer {
	var oldest *peer
	for _, c := range p.peers {
		if c.link != 0 && (oldest == nil || cmp.Or(cmp.Compare(c.started, oldest.started), cmp.Compare(c.name, oldest.name)) < 0) {
			oldest = c
		}
	}
	return oldest
}

// onConfirm tells the detector which of these waits have gone on without a break since it heard of them.
func (p *participant) onConfirm(from string, m *bus.Message) {
	standing := slices.DeleteFunc(m.Edges, func(e bus.Edge) bool {
		waiter, blocker := p.find(e.Waiter), p.find(e.Blocker)
		if waiter == nil || blocker == nil || waiter.waiting == nil {
			return true
		}
		held := blocker.lookup(e.Name)
		return held == nil || waiter.waiting.Since() != e.Since || !p.locks.Blocks(&held.claim, waiter.waiting)
	})
	p.port.Send(p.subjects.Detector(from), &bus.Message{Kind: bus.KindConfirmed, Seq: m.Seq, Edges: standing})
}
