package executor

import (
	"fmt"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
)

// The self-check works out a second time what a write set does to accounts. It goes by the list of operations alone, and shares
// nothing with Perform or the plan. So an operation that they apply twice, or not at all, shows before the write set can commit.
// Unlike CheckInvariants, it runs in production.

// expected is what a write set's operations should add to one key. The sums are modulo 2⁶⁴.
type expected struct {
	balance, held int64
	hold          *bus.Op // the latest that has made the key a hold, or nil
}

// AddExpected adds operations that are Done to what Audit expects. Each must be added once, in order, and stay unchanged until Release.
func (e *Executor[O]) AddExpected(ws *WriteSet[O], ops []bus.Op) {
	for i := range ops {
		switch op := &ops[i]; op.Verb {
		case bus.Deposit, bus.Credit, bus.Create:
			e.locks.access(ws, op.Name).expected.balance += op.Amount
		case bus.Withdraw:
			e.locks.access(ws, op.Name).expected.balance -= op.Amount
		case bus.Hold:
			e.locks.access(ws, op.Name).expected.held += op.Amount
			e.locks.access(ws, op.Text).expected.hold = op
		case bus.Capture:
			e.expectFreed(ws, op.Name, op.Amount)
		case bus.Release:
			e.expectFreed(ws, op.Name, 0)
		default:
		}
	}
}

// expectFreed expects that a hold is gone, and that so much of it is taken from its account.
func (e *Executor[O]) expectFreed(ws *WriteSet[O], name string, taken int64) {
	hold, _ := e.committed.store.Value(name) // the write set has its lock
	if own := e.locks.access(ws, name).expected.hold; own != nil {
		hold.Text, hold.Held = own.Name, own.Amount
	}
	account := &e.locks.access(ws, hold.Text).expected
	account.balance -= taken
	account.held -= hold.Held
}

// Audit fails unless the changes that the write set would log and commit move each account as its operations should.
func (e *Executor[O]) Audit(ws *WriteSet[O]) error {
	for _, a := range ws.keys {
		if balance, held := a.moved(e.committed.store); balance != a.expected.balance || held != a.expected.held {
			return fmt.Errorf("it would change %q by %d and its holds by %d, where its operations ask for %d and %d",
				a.request.Name, balance, held, a.expected.balance, a.expected.held)
		}
	}
	return nil
}

// moved returns what the access's change adds to the accounts' balances, and to what is held of them.
func (a *access[O]) moved(committed *store.Store) (balance, held int64) {
	if !a.dirty || a.record != nil {
		return 0, 0
	}
	var c Change
	a.describe(&c, committed)
	switch c.Action {
	case Add:
		return c.Amount, c.Held
	case Open:
		balance, held = c.Amount, c.Held
	default:
	}
	if slot, replaced := committed.Find(a.request.Name); replaced {
		before := committed.Account(slot)
		balance, held = balance-before.Balance, held-before.Held
	}
	return balance, held
}
