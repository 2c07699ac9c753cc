package executor

import "github.com/txbus/txbus/bus"

// Outcome is what a commit makes of one key.
type Outcome struct {
	// Row is the key afterwards. Of one that is Gone it has only the Name and the Kind.
	bus.Row
	Gone  bool
	Delta int64 // of an account's balance, modulo 2⁶⁴
}

// after returns the key as the entry's commit would leave it now, given the committed one.
func (en *entry) after(before key) key {
	if !en.reserved {
		return en.key
	}
	before.amount += en.delta
	before.Held += en.heldDelta
	return before
}

// outcomes reports a write to a key. There are two for a key that becomes one of another kind, and none for one that neither was nor is.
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

// BackPointer returns the number that an open account has been given with SetBackPointer, or zero.
func (e *Executor[O]) BackPointer(name string) uint64 {
	if slot, found := e.committed.store.Find(name); found {
		return e.committed.store.BackPointer(slot)
	}
	return 0
}

// SetBackPointer keeps a number with an account until that is closed: the feed finds the account's latest change by it. It reports
// false if there is no such account.
func (e *Executor[O]) SetBackPointer(name string, backPointer uint64) bool {
	slot, found := e.committed.store.Find(name)
	if found {
		e.committed.store.SetBackPointer(slot, backPointer)
	}
	return found
}
