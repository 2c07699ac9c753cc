// Package store holds a branch's committed state: accounts, text values and idempotency keys. It can be frozen
// cheaply, so that snapshots are read and checkpoints written while commits go on. It imports only bus.
package store

import "github.com/tidwall/btree"

// Store is a branch's committed state. A name is an account or a text value, never both. Make one with New.
type Store struct {
	accounts *accounts
	texts    *btree.Map[string, text]
	receipts receipts

	frozen     []*Frozen // those in use, oldest first
	generation uint64    // of the latest
}

// text is a text value, with the Store's generation when it was written.
type text struct {
	value      string
	generation uint64
}

// New returns an empty Store.
func New() *Store { return &Store{accounts: newAccounts(), texts: &btree.Map[string, text]{}} }

// Len returns the number of accounts and text values.
func (s *Store) Len() int { return len(s.accounts.index) + s.texts.Len() }

// Keys returns the accounts and text values as they are. It is valid until the next change.
func (s *Store) Keys() Keys {
	a := s.accounts
	return Keys{accounts: a, count: len(a.index), balances: a.balances, order: a.order, texts: s.texts}
}

// Find returns the slot of an account.
func (s *Store) Find(name string) (Slot, bool) {
	_, slot, found := s.accounts.locate(name)
	return slot, found
}

// Open returns the slot of an account, which it creates at zero if need be.
func (s *Store) Open(name string) Slot {
	hash, slot, found := s.accounts.locate(name)
	if !found {
		s.keepNode()
		slot = s.accounts.create(hash, name, s.generation)
	}
	return slot
}

// Balance returns an account's balance.
func (s *Store) Balance(slot Slot) int64 { return s.accounts.balances[slot/pageSlots][slot%pageSlots] }

// Add changes an account's balance.
func (s *Store) Add(slot Slot, delta int64) {
	if len(s.frozen) > 0 {
		s.keepPage(int(slot / pageSlots))
	}
	s.accounts.balances[slot/pageSlots][slot%pageSlots] += delta
}

// Text returns a text value.
func (s *Store) Text(name string) (string, bool) {
	t, found := s.texts.Get(name)
	return t.value, found
}

// SetText writes a text value.
func (s *Store) SetText(name, value string) {
	old, _ := s.texts.Set(name, text{value, s.generation})
	s.keep(old.generation, len(old.value))
	s.keepNode()
}

// DeleteText removes a text value, if it is there.
func (s *Store) DeleteText(name string) {
	if old, existed := s.texts.Delete(name); existed {
		s.keep(old.generation, len(name)+len(old.value))
		s.keepNode()
	}
}
