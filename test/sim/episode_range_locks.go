package sim

import (
	"strconv"
	"time"

	"github.com/txbus/txbus/bus"
)

// payAmongRangeLocks runs a long transaction on a branch with so many range locks that it must execute in several steps. Those locks
// are released between two of the steps. Each of its operations must apply once.
func payAmongRangeLocks(f *fixture) {
	const staff = 12
	f.Shrink("executor.manyRanges", 1)
	f.Shrink("branch.sliceAccounts", 1)
	f.commit(f.op(bus.Deposit, "wages/firm", staff))
	ops := []bus.Op{f.op(bus.Withdraw, "wages/firm", staff)}
	for i := range staff {
		ops = append(ops, f.op(bus.Deposit, "wages/"+strconv.Itoa(i), 1))
	}
	// The other two wait for this one's locks, so that they go on in the same step.
	gate := f.open(f.op(bus.Withdraw, "wages/firm", 1), f.op(bus.Deposit, "gate/x", 1))
	reader, payroll := f.client.Begin(0), f.client.Begin(0)
	reader.Submit(bus.EndCommit, f.op(bus.Sum, "one/", 0), f.op(bus.Sum, "two/", 0), f.op(bus.Sum, "gate/", 0))
	payroll.Submit(bus.EndCommit, ops...)
	f.RunFor(500 * time.Millisecond)
	gate.Submit(bus.EndAbort)
	f.await("the payroll ends", func() bool { return reader.Ended() && payroll.Ended() })
	values := f.commit(f.op(bus.Sum, "wages/", 0), f.op(bus.Balance, "wages/firm", 0))
	if f.err == nil && (values[0].Amount != staff || values[1].Amount != 0) {
		f.Failf("the payroll has left a total of %d, of which the firm has %d: %s", values[0].Amount, values[1].Amount, payroll)
	}
}
