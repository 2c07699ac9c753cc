package sim

import (
	"slices"

	"github.com/txbus/txbus/bus"
)

// auditor is the client that reads the keys while there are no faults. What it sees goes into the history, where the checker compares
// it with what the workload has done.
type auditor struct {
	blockingClient
	settings *settings
	cluster  *cluster
}

// audit reads every key. It returns nil only if the world has failed.
func (a *auditor) audit() *Txn { return a.mustCommit(settleTime, a.cluster.audit().Ops...) }

// resendKeyed shows the checker whether the latest idempotency keys still hold.
func (a *auditor) resendKeyed(end bus.End) {
	for _, plan := range a.settings.workload.Keyed() {
		if t := a.run(end, settleTime, plan.Ops...); !t.Ended() {
			a.cluster.Failf("without faults, a transaction does not end within %v: %s", settleTime, t)
		}
	}
}

// outliveExpiries shows the checker that every key with an expiry goes, and what that leaves.
func (a *auditor) outliveExpiries() {
	workload := &a.settings.workload
	if slices.ContainsFunc(a.cluster.slots, func(sl *slot) bool { return sl.Alive() && sl.Report(false).Expiring > 0 }) {
		a.cluster.RunFor(slices.Max(workload.Lives) + expiryTime)
		a.audit()
	}
	if workload.Closed && a.cluster.losses.none() {
		a.run(bus.EndCommit, settleTime, workload.Totals()...)
	}
}

// drainAccounts withdraws an idle branch's balances in two halves at once. Neither may wait for the other, as one would
// if an ended transaction still had a part of the balance in escrow.
func (a *auditor) drainAccounts() {
	audit := a.audit()
	if audit == nil {
		return
	}
	var halves []bus.Op
	for i, v := range audit.Values {
		op, firstBranch := audit.Ops[i], audit.Ops[0].Branch
		if v.Kind == bus.Account && v.Amount > 1 && v.Amount-v.Held > 1 && op.Branch == firstBranch {
			halves = append(halves, bus.Op{Verb: bus.Withdraw, Branch: op.Branch, Name: op.Name, Amount: (v.Amount - v.Held) / 2})
		}
	}
	before := a.lockWaits()
	first := a.start(bus.EndCommit, halves...)
	a.run(bus.EndCommit, settleTime, halves...)
	if !a.cluster.RunUntil(settleTime, first.Ended) || a.lockWaits() > before {
		a.cluster.Failf("two withdrawals that the balances cover do not pass each other: %s", first)
	}
}

func (a *auditor) lockWaits() (sum uint64) {
	for _, sl := range a.cluster.slots {
		sum += sl.Report(false).LockWaits
	}
	return sum
}
