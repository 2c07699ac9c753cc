package sim

import (
	"strconv"
	"time"

	"github.com/txbus/txbus/bus"
)

// payAmongRanges has a payroll put off for the many ranges on its branch, and has those go while it waits for its turn. Each of its
// operations must apply once.
func (e *episode) payAmongRanges() {
	const staff = 12
	e.Shrink("books.manyRanges", 1)
	e.Shrink("branch.sliceAccounts", 1)
	e.commit(e.op(bus.Deposit, "wages/firm", staff))
	ops := []bus.Op{e.op(bus.Withdraw, "wages/firm", staff)}
	for i := range staff {
		ops = append(ops, e.op(bus.Deposit, "wages/"+strconv.Itoa(i), 1))
	}
	// Both wait for the gate, so that they go on in the same step.
	gate := e.open(e.op(bus.Withdraw, "wages/firm", 1), e.op(bus.Deposit, "gate/x", 1))
	reader, payroll := e.client.Begin(0), e.client.Begin(0)
	reader.Submit(bus.EndCommit, e.op(bus.Sum, "one/", 0), e.op(bus.Sum, "two/", 0), e.op(bus.Sum, "gate/", 0))
	payroll.Submit(bus.EndCommit, ops...)
	e.RunFor(500 * time.Millisecond)
	gate.Submit(bus.EndAbort)
	e.await("the payroll ends", func() bool { return reader.Ended() && payroll.Ended() })
	values := e.commit(e.op(bus.Sum, "wages/", 0), e.op(bus.Balance, "wages/firm", 0))
	if e.err == nil && (values[0].Amount != staff || values[1].Amount != 0) {
		e.Failf("the payroll has left a total of %d, of which the firm has %d: %s", values[0].Amount, values[1].Amount, payroll)
	}
}
