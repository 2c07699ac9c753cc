package executor

import (
	"errors"
	"fmt"
	"slices"

	"github.com/txbus/txbus/bus"
)

// Action is what a Change does to its key. The numbers are stored.
type Action uint8

// The actions. Those that make a key take the place of any other of its name.
const (
	Lock     Action = iota // only hold the lock
	Add                    // add Amount to the account's balance and Held to its holds, creating it if need be
	Put                    // make the text value Text
	Remove                 // remove the key
	Receipt                // in format 1: keep the idempotency key, with the digest Text, until Amount
	Range                  // only hold the names from Name up to Text, which all start with the first Amount bytes of Name
	Open                   // make an account with the balance Amount, and Floor and Held
	Hold                   // make a hold of Amount on the account Text, whose own change counts it
	Expire                 // only change when the text value or hold expires
	Receipts               // keep the idempotency keys in Text: see appendReceipt
)

// Change is one lock of a draft, and what to do to its key on commit. Drafts and committed keys leave the books in this
// form, and come back in it.
type Change struct {
	Name   string
	Mode   bus.Mode
	Action Action
	Amount int64
	Text   string
	Held   int64

	// Under an escrow lock, Peak and Floor are the furthest that the transaction moves the balance up, and what is available
	// down, on its way. Floor is left out if Held is zero, and Amount tells as much. For anything that expires, Peak is how
	// long after the commit. For a committed account, it is its link.
	Peak, Floor int64
	// Due is when a committed key expires, by the branch's clock.
	Due int64
}

// AppendChanges appends what Restore needs to make the draft again: one for each lock that it holds.
func (b *Executor[O]) AppendChanges(changes []Change, d *WriteSet[O]) []Change {
	changes = slices.Grow(changes, len(d.keys))
	if d.scans != nil {
		for _, r := range d.scans.held {
			changes = append(changes, Change{Name: r.From, Mode: bus.Shared, Action: Range, Amount: int64(len(r.prefix)), Text: r.To})
		}
	}
	for _, a := range d.keys {
		if a.request.Held() != 0 {
			changes = append(changes, b.changeOf(a))
		}
	}
	return changes
}

func (b *Executor[O]) changeOf(a *access[O]) Change {
	c := Change{Name: a.request.Name, Mode: a.request.Held()}
	switch {
	case !a.dirty:
	case a.reserved:
		c.Action, c.Amount, c.Held, c.Peak = Add, a.delta, a.held, a.peak
		if a.held != 0 || a.fall != max(-a.delta, 0) {
			c.Floor = -a.fall
		}
	case a.receipt != nil:
		c.Action, c.Peak, c.Text = Receipts, a.Left, string(appendReceipt(make([]byte, 0, 128), a.receipt, a.amount))
	case a.kind == bus.Absent:
		c.Action = Remove
	case !a.remade && a.stored:
		// The differences may wrap around, and then so do the sums.
		before := b.store.Account(a.slot)
		c.Action, c.Amount, c.Held = Add, a.amount-before.Balance, a.Held-before.Held
	case !a.remade:
		c.Action, c.Peak = Expire, a.Left
	case a.kind == bus.Account:
		c.Action, c.Amount, c.Floor, c.Held = Open, a.amount, a.Floor, a.Held
	case a.kind == bus.Held:
		c.Action, c.Amount, c.Text, c.Peak = Hold, a.amount, a.text, a.Left
	default:
		c.Action, c.Text, c.Peak = Put, a.text, a.Left
	}
	return c
}

// take makes a draft's change to a key, and reports whether that has made the key anew.
func (k *key) take(c *Change) (remade bool) {
	switch c.Action {
	case Add:
		if remade = k.kind != bus.Account; remade {
			*k = key{kind: bus.Account}
		}
		k.amount += c.Amount
		k.Held += c.Held
		return remade
	case Expire:
		k.Left = c.Peak
		return false
	case Open:
		*k = key{kind: bus.Account, amount: c.Amount, Terms: bus.Terms{Floor: c.Floor, Held: c.Held}}
	case Hold:
		*k = key{kind: bus.Held, amount: c.Amount, text: c.Text, Terms: bus.Terms{Left: c.Peak}}
	case Put:
		*k = key{kind: bus.Text, text: c.Text, Terms: bus.Terms{Left: c.Peak}}
	default:
		*k = key{}
	}
	return true
}

// Restore gives a draft one of its Changes back, with the lock. An error's text goes after the transaction's name.
func (b *Executor[O]) Restore(d *WriteSet[O], c *Change) error {
	if c.Action == Range || c.Name == everyKey {
		return b.restoreRange(d, c)
	}
	a, mode := b.access(d, c.Name), c.Mode
	if c.Action == Lock && mode == bus.Exclusive && isKey(c.Name) {
		mode = bus.Shared // it has only read the key. In format 1, that lock could lie in another's range
	}
	if a.request.Held() != 0 || !c.fitsLock() || !c.wellFormed() || !b.locks.TryAcquire(&a.request, mode) {
		return c.cannotBe()
	}
	switch {
	case c.Action == Lock:
	case isReceipt(c.Name):
		if b.receipts.reclaim(&a.entry, c) != nil {
			return c.cannotBe()
		}
	case c.Mode == bus.Escrow:
		if a.slot, a.stored = b.store.Find(c.Name); !a.stored {
			return c.wrongKind()
		}
		a.movement = movement{delta: c.Amount, held: c.Held, peak: c.Peak, fall: -c.Floor}
		if c.Held == 0 && c.Floor == 0 {
			a.fall = max(-c.Amount, 0)
		}
		a.reserve()
	default:
		if b.load(a); c.Action == Expire && (a.stored || a.kind == bus.Absent) {
			return c.wrongKind()
		}
		a.dirty, a.remade = true, a.take(c)
	}
	return nil
}

func (c *Change) cannotBe() error {
	return fmt.Errorf("votes with a lock on %q that it cannot have had", c.Name)
}

func (c *Change) wrongKind() error { return fmt.Errorf("changes %q as the wrong kind of key", c.Name) }

var errMalformed = errors.New("a change has a floor above zero, or a hold of nothing")

func (c *Change) wellFormed() bool { return c.Floor <= 0 && (c.Action != Hold || c.Amount > 0) }

// fitsLock reports whether the lock is one under which a draft takes the action.
func (c *Change) fitsLock() bool {
	switch {
	case c.Action == Lock:
		return c.Mode != 0
	case isReceipt(c.Name) != (c.Action == Receipt || c.Action == Receipts):
		return false
	}
	return c.Mode == bus.Exclusive || c.Mode == bus.Escrow && c.Action == Add
}
