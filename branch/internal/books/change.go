package books

import (
	"fmt"
	"math"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
)

// Action is what a Change does to its key. The numbers are stored.
type Action uint8

// The actions.
const (
	Hold    Action = iota // only hold the lock
	Add                   // add Amount to the account, creating it if need be
	Put                   // set the text value to Text
	Remove                // delete the text value
	Receipt               // keep the idempotency key, with digest Text, for Peak from the commit and at least until Amount
	Range                 // only hold the names from Name up to Text, which all start with the first Amount bytes of Name
)

// Change is one lock of a draft, and what to do to its key on commit. Drafts and committed keys leave the books in this
// form, and come back in it.
type Change struct {
	Name   string
	Mode   bus.Mode
	Action Action
	Amount int64
	Peak   int64 // under an escrow lock, the most that the transaction raises the balance on its way
	Text   string
}

// Changes returns what Restore needs to make the draft again: one for each lock that it holds.
func (b *Books[O]) Changes(d *Draft[O]) []Change {
	changes := make([]Change, 0, len(d.keys))
	if d.scans != nil {
		for _, r := range d.scans.held {
			changes = append(changes, Change{Name: r.From, Mode: bus.Shared, Action: Range, Amount: int64(len(r.prefix)), Text: r.To})
		}
	}
	for _, a := range d.keys {
		if a.claim.Held() != 0 {
			changes = append(changes, b.changeOf(a))
		}
	}
	return changes
}

func (b *Books[O]) changeOf(a *access[O]) Change {
	c := Change{Name: a.claim.Name, Mode: a.claim.Held()}
	switch {
	case !a.dirty:
	case a.reserved:
		c.Action, c.Amount, c.Peak = Add, a.delta, a.peak
	case isReceipt(c.Name):
		c.Action, c.Amount, c.Peak, c.Text = Receipt, a.amount, a.peak, a.text
	case a.kind == bus.Text:
		c.Action, c.Text = Put, a.text
	case a.kind == bus.Absent:
		c.Action = Remove
	case a.stored:
		c.Action, c.Amount = Add, a.amount-b.store.Balance(a.slot)
	default:
		// Earlier in the transaction this name may have been a text value, which Add replaces.
		c.Action, c.Amount = Add, a.amount
	}
	return c
}

// Restore gives a draft one of its Changes back, with the lock. An error's text goes after the transaction's name.
func (b *Books[O]) Restore(d *Draft[O], c *Change) error {
	if c.Action == Range || c.Name == everyKey {
		return b.restoreRange(d, c)
	}
	a, mode := b.access(d, c.Name), c.Mode
	if c.Action == Hold && mode == bus.Exclusive {
		mode = bus.Shared // it has only read the key. In format 1, that lock could lie in another's range
	}
	if a.claim.Held() != 0 || !c.fitsLock() || !b.locks.TryAcquire(&a.claim, mode) {
		return c.cannotBe()
	}
	if c.Action == Hold {
		return nil
	}
	b.load(a).dirty = true
	switch {
	case a.stored && c.Action != Add, !a.stored && c.Mode == bus.Escrow:
		return fmt.Errorf("changes %q as the wrong kind of key", c.Name)
	case c.Mode == bus.Escrow:
		a.delta, a.peak = c.Amount, c.Peak
		b.reserved.add(&a.entry)
	case c.Action == Add:
		a.kind, a.amount = bus.Account, a.amount+c.Amount
	case c.Action == Put:
		a.kind, a.text = bus.Text, c.Text
	default:
		a.kind, a.amount, a.text = bus.Absent, c.Amount, c.Text
		a.peak = c.Peak
	}
	return nil
}

func (c *Change) cannotBe() error {
	return fmt.Errorf("votes with a lock on %q that it cannot have had", c.Name)
}

// fitsLock reports whether the lock is one under which a draft takes the action.
func (c *Change) fitsLock() bool {
	switch {
	case c.Action == Hold:
		return c.Mode != 0
	case isReceipt(c.Name) != (c.Action == Receipt):
		return false
	}
	return c.Mode == bus.Exclusive || c.Mode == bus.Escrow && c.Action == Add
}

// Growth returns about how many bytes more the draft would leave the books to keep.
func (b *Books[O]) Growth(d *Draft[O]) (growth int) {
	for _, a := range d.keys {
		if !a.dirty || a.stored {
			continue
		}
		if text, ok := b.store.Text(a.claim.Name); ok {
			growth -= len(a.claim.Name) + len(text)
		}
		if a.kind != bus.Absent || isReceipt(a.claim.Name) {
			growth += len(a.claim.Name) + len(a.text)
		}
	}
	return growth
}

// Commit applies a draft that has passed Check, and reports whether it wrote. Release must follow. Clock is the
// branch's, or Untimed.
func (b *Books[O]) Commit(d *Draft[O], clock int64) (wrote bool) {
	for _, a := range d.keys {
		if !a.dirty {
			continue
		}
		wrote = true
		switch c := b.changeOf(a); {
		case a.stored:
			b.store.Add(a.slot, c.Amount)
		case c.Action == Receipt:
			b.receipts.commit(&c, clock)
		default:
			b.Apply(&c)
		}
	}
	return wrote
}

// Apply makes one change to the committed keys, under no lock. It is the reverse of Freeze.
func (b *Books[O]) Apply(c *Change) {
	switch c.Action {
	case Add:
		b.store.DeleteText(c.Name)
		b.store.Add(b.store.Open(c.Name), c.Amount)
	case Put:
		b.store.SetText(c.Name, c.Text)
	case Remove:
		b.store.DeleteText(c.Name)
	case Receipt:
		b.receipts.keep(c, c.Amount)
	case Hold, Range:
	}
}

// Freeze returns a function that gives each committed key as a change to empty books, and then false. Later commits do
// not reach it. They cost more until it has given all.
func (b *Books[O]) Freeze() func() (Change, bool) {
	frozen := b.store.Freeze()
	accounts, texts, receipt := 0, frozen.Texts(), &store.Receipt{Expires: math.MinInt64}
	return func() (c Change, ok bool) {
		if name, balance, ok := frozen.Account(accounts); ok {
			accounts++
			return Change{Name: string(name), Action: Add, Amount: balance}, true
		}
		if name, text, ok := texts(); ok {
			return Change{Name: name, Action: Put, Text: text}, true
		}
		for receipt = range frozen.Receipts(receipt) {
			return Change{Name: oncePrefix + receipt.Key, Action: Receipt, Amount: receipt.Expires, Text: receipt.Digest}, true
		}
		b.store.Thaw(frozen)
		return c, false
	}
}
