package executor

import (
	"fmt"

	"github.com/txbus/txbus/bus"
)

// The tally is a second opinion on what a draft does to accounts. It goes by the list of operations alone, and shares nothing
// with Perform or the plan. So an operation that they apply twice, or not at all, shows before the draft can commit.

// asked is what a draft's operations ask of one key. The sums are modulo 2⁶⁴.
type asked struct {
	balance, held int64
	hold          *bus.Op // the latest that has made the key a hold, or nil
}

// Tally counts operations that are Done. Each must be counted once, in order, and stay unchanged until Release.
func (b *Executor[O]) Tally(d *WriteSet[O], ops []bus.Op) {
	for i := range ops {
		switch op := &ops[i]; op.Verb {
		case bus.Deposit, bus.Credit, bus.Create:
			b.access(d, op.Name).asked.balance += op.Amount
		case bus.Withdraw:
			b.access(d, op.Name).asked.balance -= op.Amount
		case bus.Hold:
			b.access(d, op.Name).asked.held += op.Amount
			b.access(d, op.Text).asked.hold = op
		case bus.Capture:
			b.tallyFreeing(d, op.Name, op.Amount)
		case bus.Release:
			b.tallyFreeing(d, op.Name, 0)
		default:
		}
	}
}

func (b *Executor[O]) tallyFreeing(d *WriteSet[O], name string, taken int64) {
	hold, _ := b.store.Value(name) // the draft has its lock
	if own := b.access(d, name).asked.hold; own != nil {
		hold.Text, hold.Held = own.Name, own.Amount
	}
	account := &b.access(d, hold.Text).asked
	account.balance -= taken
	account.held -= hold.Held
}

// Audit fails unless the changes that the draft would log and commit move each account as its Tally asks.
func (b *Executor[O]) Audit(d *WriteSet[O]) error {
	for _, a := range d.keys {
		if balance, held := b.moved(a); balance != a.asked.balance || held != a.asked.held {
			return fmt.Errorf("it would change %q by %d and its holds by %d, where its operations ask for %d and %d",
				a.request.Name, balance, held, a.asked.balance, a.asked.held)
		}
	}
	return nil
}

// moved returns what a key's change adds to the accounts' balances, and to what is held of them.
func (b *Executor[O]) moved(a *access[O]) (balance, held int64) {
	if !a.dirty || a.receipt != nil {
		return 0, 0
	}
	switch c := b.changeOf(a); c.Action {
	case Add:
		return c.Amount, c.Held
	case Open:
		balance, held = c.Amount, c.Held
	default:
	}
	if slot, replaced := b.store.Find(a.request.Name); replaced {
		before := b.store.Account(slot)
		balance, held = balance-before.Balance, held-before.Held
	}
	return balance, held
}
