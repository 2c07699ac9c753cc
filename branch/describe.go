package branch

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// maxDescribed bounds the holders and waiters in one report.
var maxDescribed = threshold.New("branch.maxDescribed", 10_000, 1, 3)

func (p *participant) describe(r *node.Report, detail bool) {
	r.Epoch, r.Trouble, r.Keys, r.Commits = p.log.Epoch(), p.peers.trouble, p.exec.Len(), p.commits
	r.Locked, r.Waiting, r.LockWaits = p.exec.Locked(), p.locks.Waiting(), p.lockWaits
	r.Appends, r.LogBytes, r.Checkpoints = p.log.Appends, p.log.Bytes, p.log.Checkpoints
	r.Latency = p.log.Latency
	r.Snapshots, r.SnapshotBytes, r.SnapshotAge = p.cuts.Len(), p.cuts.Bytes(), p.cuts.Age(p.now)
	r.ResultBytes = p.results.bytes
	count := func(t *txn) {
		switch {
		case t.holdsLocks() && (t.cut == nil || !t.cut.Closed()):
			r.Open++
		case t.peer != nil:
			r.Remembered++
		}
		if t.doubt != nil {
			r.InDoubt++
		}
	}
	for _, c := range p.peers.byName {
		for _, t := range c.txns.All() {
			count(t)
		}
	}
	for _, t := range p.plain.byName {
		count(t)
	}
	p.plain.describe(r)
	p.audits.describe(r)
	p.gate.describe(r)
	p.describeKeys(r)
	p.outbox.Describe(r, p.backlogLimit())
	p.feed.Describe(r, p.backlogLimit())
	if p.cfg.Durable {
		p.describeLog(r)
	}
	if detail {
		p.describeLocks(r)
		r.Contended, r.ContendedFor = p.worstLocks()
	}
}

// keysWarning is the share of its limit, in percent, from which the memory of idempotency keys draws a warning.
const keysWarning = 80

func (p *participant) describeKeys(r *node.Report) {
	r.Expiring, r.Expired = p.exec.Expiring(), p.expirer.expired
	usage := p.exec.KeyUsage()
	r.IdempotencyKeys, r.KeyBytes, r.MaxKeyBytes, r.KeysRefused = usage.Count, usage.Bytes, p.cfg.MaxKeyMemory, usage.Refused
	switch share := usage.Bytes * 100 / p.cfg.MaxKeyMemory; {
	case usage.Full:
		r.KeysFull = true
	case share >= keysWarning:
		r.Warnings = append(r.Warnings, fmt.Sprintf("its idempotency keys take %d%% of --max-key-memory", share))
	}
}

func (p *participant) describeLocks(r *node.Report) {
	room := p.env.Thresholds.Of(maxDescribed)
	add := func(list *[]node.PartyReport, party node.PartyReport) {
		room--
		if r.Truncated = room < 0; !r.Truncated {
			*list = append(*list, party)
		}
	}
	for _, locked := range p.exec.Ranges() {
		if r.Truncated {
			return
		}
		report := node.LockReport{Name: locked.Name}
		for _, t := range locked.Owners {
			add(&report.Holders, p.describeParty(t, bus.Shared))
		}
		r.Locks = append(r.Locks, report)
	}
	for _, name := range p.locks.Names() {
		if r.Truncated {
			return
		}
		report := node.LockReport{Name: name}
		for _, c := range p.locks.Holders(name) {
			add(&report.Holders, p.describeParty(c.Owner, c.Held()))
		}
		for _, c := range p.locks.Waiters(name) {
			party := p.describeParty(c.Owner, c.Wanted())
			party.WaitsFor = p.locks.Blocker(c).Owner.id.String()
			add(&report.Waiters, party)
		}
		r.Locks = append(r.Locks, report)
	}
}

func (p *participant) describeParty(t *txn, mode bus.Mode) node.PartyReport {
	party := node.PartyReport{Txn: t.id.String(), Mode: mode.String(), State: t.describeState()}
	if t.peer != nil {
		party.Age = time.Duration(p.now.Wall - t.age)
	} else if t.expiry != nil {
		party.Age = p.now.Mono - t.waitedAt
	}
	if t.doubt != nil {
		party.Missing = t.doubt.Branch
	}
	return party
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
