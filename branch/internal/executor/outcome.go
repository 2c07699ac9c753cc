package executor

import "github.com/txbus/txbus/bus"

// Outcome is what a commit makes of one key.
type Outcome struct {
	// Row is the key afterwards. Of one that is Gone it has only the Name and the Kind.
	bus.Row
	Gone  bool
	Delta int64 // of an account's balance, modulo 2⁶⁴
}

// tell tells the Witness of a key that a draft has written.
func (b *Executor[O]) tell(a *access[O]) {
	before, after := b.sides(a)
	outcomes(a.request.Name, &before, &after, b.Witness)
}

// sides returns a key as it is committed, and as a draft's commit would leave it now.
func (b *Executor[O]) sides(a *access[O]) (before, after key) {
	if !a.stored {
		keys := b.store.Keys(b.clock)
		return keyOf(keys.Value(a.request.Name)), a.key
	}
	account := b.store.Account(a.slot)
	before = key{kind: bus.Account, amount: account.Balance, Terms: bus.Terms{Floor: account.Floor, Held: account.Held}}
	if !a.reserved {
		return before, a.key
	}
	after = before
	after.amount += a.delta
	after.Held += a.held
	return before, after
}

// outcomes gives two for a key that becomes one of another kind, and none for one that neither was nor is.
func outcomes(name string, before, after *key, take func(Outcome)) {
	var balance int64
	if before.kind == bus.Account {
		balance = before.amount
	}
	if before.kind != bus.Absent && before.kind != after.kind {
		take(Outcome{Row: bus.Row{Name: name, Kind: before.kind}, Gone: true, Delta: -balance})
	}
	switch after.kind {
	case bus.Absent:
	case bus.Account:
		take(Outcome{Row: after.row(name), Delta: after.amount - balance})
	default:
		take(Outcome{Row: after.row(name)})
	}
}

// Written yields the names and texts of the keys that a draft has written.
func (d *WriteSet[O]) Written(yield func(name, text string) bool) {
	for _, a := range d.keys {
		if a.dirty && a.receipt == nil && !yield(a.request.Name, a.text) {
			return
		}
	}
}

// BackPointer returns the number that an open account has been given with SetLink, or zero.
func (b *Executor[O]) BackPointer(name string) uint64 {
	if slot, found := b.store.Find(name); found {
		return b.store.Link(slot)
	}
	return 0
}

// SetBackPointer keeps a number with an account until that is closed. It reports false if there is no such account.
func (b *Executor[O]) SetBackPointer(name string, link uint64) bool {
	slot, found := b.store.Find(name)
	if found {
		b.store.SetLink(slot, link)
	}
	return found
}
