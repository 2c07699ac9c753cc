package executor

import (
	"math"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// Untimed stands for the clock at a commit that is being redone, when nothing tells what it read.
const Untimed = math.MinInt64

// undated is the due time of a key until its Untimed commit has one.
const undated = math.MaxInt64

// Growth returns about how many bytes more the draft would leave the books to keep.
func (b *Executor[O]) Growth(d *WriteSet[O]) (growth int) {
	for _, a := range d.keys {
		if a.receipt != nil {
			growth += store.ReceiptBytes + len(a.receipt.Result)
		}
		if !a.remade {
			continue
		}
		if v, found := b.store.Value(a.request.Name); found || a.stored {
			growth -= len(a.request.Name) + len(v.Text)
		}
		if a.kind != bus.Absent {
			growth += len(a.request.Name) + len(a.text)
		}
	}
	return growth
}

// Commit applies a draft that has passed Check. It reports whether that wrote, and whether it gave a key an expiry. Release
// must follow. Clock is the branch's, or Untimed.
func (b *Executor[O]) Commit(d *WriteSet[O], clock int64) (wrote, timed bool) {
	b.clock, b.loading = max(b.clock, clock), false
	for _, a := range d.keys {
		if !a.dirty {
			continue
		}
		wrote = true
		if a.receipt != nil {
			b.commitReceipt(&a.entry, clock)
			continue
		}
		if b.Witness != nil {
			b.tell(a)
		}
		switch c := b.changeOf(a); {
		case c.Action == Add:
			b.store.Add(a.slot, c.Amount, c.Held)
		case c.Peak <= 0:
			b.apply(&c)
		case clock == Untimed:
			c.Due = undated
			b.apply(&c)
			name, life := c.Name, c.Peak // or c would be on the heap, in every commit
			b.untimed = append(b.untimed, func(clock int64) { b.date(name, after(clock, life)) })
		default:
			c.Due, timed = after(clock, c.Peak), true
			b.apply(&c)
		}
	}
	return wrote, timed
}

func (b *Executor[O]) commitReceipt(e *entry, clock int64) {
	receipt, life, least := e.receipt, e.Left, e.amount
	switch {
	case clock != Untimed:
		b.store.AddReceipt(receipt, max(after(clock, life), least))
	case b.clocked:
		b.untimed = append(b.untimed, func(clock int64) { b.store.AddReceipt(receipt, max(after(clock, life), least)) })
	default:
		b.store.AddReceipt(receipt, least) // from before branches had a clock, so the change has the time itself
	}
}

func after(clock, life int64) int64 {
	due, _ := add(clock, life)
	return max(due, 1)
}

func (b *Executor[O]) date(name string, due int64) {
	if v, _ := b.store.Value(name); v.Due == undated {
		b.store.SetDue(name, due)
	}
}

// Advance takes a reading of the branch's clock from after all the commits so far. Nothing goes by that alone: see Lapse and
// DropReceipts.
func (b *Executor[O]) Advance(clock int64) {
	for _, date := range b.untimed {
		date(clock)
	}
	b.clock, b.clocked, b.untimed = clock, true, nil
}

// Apply makes one change to the committed keys, under no lock. It is the reverse of Freeze.
func (b *Executor[O]) Apply(c *Change) error {
	b.loading = true
	switch {
	case !c.wellFormed():
		return errMalformed
	case c.Action == Receipt || c.Action == Receipts:
		return eachReceipt(c, b.store.AddReceipt)
	}
	if b.apply(c); c.Action == Open && c.Peak != 0 {
		b.SetBackPointer(c.Name, uint64(c.Peak))
	}
	return nil
}

func (b *Executor[O]) apply(c *Change) {
	switch c.Action {
	case Add:
		b.store.Add(b.store.Open(c.Name), c.Amount, c.Held)
	case Open:
		b.store.SetAccount(b.store.Open(c.Name), store.Account{Balance: c.Amount, Floor: c.Floor, Held: c.Held})
	case Put:
		b.store.Put(c.Name, store.Value{Text: c.Text, Due: c.Due})
	case Hold:
		b.store.Put(c.Name, store.Value{Text: c.Text, Held: c.Amount, Due: c.Due})
	case Expire:
		b.store.SetDue(c.Name, c.Due)
	case Remove:
		b.store.Remove(c.Name)
	default:
	}
}

// receiptsBytes is about how many bytes of idempotency keys Freeze puts in one change.
var receiptsBytes = threshold.New("books.receiptsBytes", 2<<10, 1, 100)

// Freeze returns a function that gives the committed keys as changes to empty books, and then false. Later commits do
// not reach it. They cost more until it has given all.
func (b *Executor[O]) Freeze() func() (Change, bool) {
	frozen := b.store.Freeze(b.clock)
	accounts, values, position := frozen.AllAccounts(), frozen.AllValues(), 0
	var receipts []byte
	return func() (c Change, ok bool) {
		if name, a, link, ok := accounts(); ok {
			return Change{Name: name, Action: Open, Amount: a.Balance, Floor: a.Floor, Held: a.Held, Peak: int64(link)}, true
		}
		if name, v, ok := values(); ok {
			c = Change{Name: name, Action: Put, Amount: v.Held, Text: v.Text, Due: v.Due}
			if v.Held > 0 {
				c.Action = Hold
			}
			return c, true
		}
		for receipts = receipts[:0]; len(receipts) < b.thresholds.Of(receiptsBytes); {
			receipt, due, at := frozen.Receipt(position)
			if position = at + 1; at == frozen.ReceiptsEnd() {
				break
			}
			receipts = appendReceipt(receipts, &receipt, due)
		}
		if len(receipts) == 0 {
			b.store.Thaw(frozen)
			return c, false
		}
		return Change{Action: Receipts, Text: string(receipts)}, true
	}
}
