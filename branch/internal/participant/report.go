package participant

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/nodereport"
)

// maxDescribed bounds the holders and waiters in one report.
var maxDescribed = threshold.New("branch.maxDescribed", 10_000, 1, 3)

// keysWarning is the share of its limit, in percent, from which the memory of idempotency keys draws a warning.
const keysWarning = 80

// Describe fills in an owner's report, with its locks if detail is set.
func (p *Participant) Describe(r *nodereport.Report, detail bool) {
	r.Epoch, r.Trouble, r.Keys = p.log.Epoch(), p.status.Trouble(), p.exec.Len()
	r.Locked, r.Waiting, r.LockWaits = p.exec.Locked(), p.locks.Waiting(), p.contention.Waits()
	r.Appends, r.LogBytes, r.Checkpoints, r.Latency = p.log.Appends, p.log.Bytes, p.log.Checkpoints, p.log.Latency
	r.Snapshots, r.SnapshotBytes, r.SnapshotAge = p.snapshots.Len(), p.snapshots.Bytes(), p.snapshots.Age(p.proc.Now)
	r.ResultBytes = p.budget.Bytes()
	p.describeTxns(r)
	p.plain.Names.Describe(r)
	p.voter.Describe(r)
	p.gate.Describe(r)
	p.describeKeys(r)
	p.streams.Describe(r)
	if p.proc.Durable {
		p.monitor.Describe(r, p.log, r.Trouble != "")
	}
	if detail {
		p.describeLocks(r)
		r.Contended, r.ContendedFor = p.contention.Worst()
	}
}

func (p *Participant) describeTxns(r *nodereport.Report) {
	for _, c := range p.txns.Coordinators.Sorted() {
		for _, t := range c.Txns.All() {
			if t.HoldsLocks() && (t.Snapshot == nil || !t.Snapshot.Closed()) {
				r.Open++
			} else {
				r.Remembered++
			}
			if t.Doubt != nil {
				r.InDoubt++
			}
		}
	}
}

func (p *Participant) describeKeys(r *nodereport.Report) {
	r.Expiring, r.Expired = p.exec.Expiring(), p.expirer.Expired()
	usage, limit := p.exec.KeyUsage(), p.cfg.Keys.MaxBytes
	r.IdempotencyKeys, r.KeyBytes, r.MaxKeyBytes, r.KeysRefused = usage.Count, usage.Bytes, limit, usage.Refused
	switch share := usage.Bytes * 100 / limit; {
	case usage.Full:
		r.KeysFull = true
	case share >= keysWarning:
		r.Warnings = append(r.Warnings, fmt.Sprintf("its idempotency keys take %d%% of --max-key-memory", share))
	}
}

func (p *Participant) describeLocks(r *nodereport.Report) {
	room := p.proc.Thresholds.Of(maxDescribed)
	add := func(list *[]nodereport.LockRequestReport, entry nodereport.LockRequestReport) {
		room--
		r.Truncated = room < 0
		if !r.Truncated {
			*list = append(*list, entry)
		}
	}
	for _, locked := range p.exec.Ranges() {
		if r.Truncated {
			return
		}
		report := nodereport.LockReport{Name: locked.Name}
		for _, t := range locked.Owners {
			add(&report.Holders, p.describeRequest(t, bus.Shared))
		}
		r.Locks = append(r.Locks, report)
	}
	for _, name := range p.locks.Names() {
		if r.Truncated {
			return
		}
		report := nodereport.LockReport{Name: name}
		for _, h := range p.locks.Holders(name) {
			add(&report.Holders, p.describeRequest(h.Owner, h.Held()))
		}
		for _, w := range p.locks.Waiters(name) {
			entry := p.describeRequest(w.Owner, w.Wanted())
			entry.WaitsFor = p.locks.Blocker(w).Owner.ID.String()
			add(&report.Waiters, entry)
		}
		r.Locks = append(r.Locks, report)
	}
}

func (p *Participant) describeRequest(t *txn.Txn, mode bus.Mode) nodereport.LockRequestReport {
	entry := nodereport.LockRequestReport{Txn: t.ID.String(), Mode: mode.String(), State: describeState(t)}
	switch {
	case t.Coordinator != nil:
		entry.Age = time.Duration(p.proc.Now.Wall - t.Age)
	case t.State() == txn.Waiting: // only a coordinator's Age is a time
		entry.Age = p.proc.Now.Mono - t.Wait().Since
	}
	if t.Doubt != nil {
		entry.Missing = t.Doubt.Branch
	}
	return entry
}

// describeState returns what `txbus locks` shows of a transaction that holds locks.
func describeState(t *txn.Txn) string {
	switch {
	case t.Doubt != nil:
		return "in doubt"
	case t.Wound != nil && t.Abortable():
		return "wounded"
	}
	switch t.State() {
	case txn.Waiting:
		return "waiting"
	case txn.Failed:
		return "failed"
	case txn.Voting:
		return "voting"
	case txn.Prepared, txn.GivenUp:
		return "prepared"
	default:
		return "running"
	}
}
