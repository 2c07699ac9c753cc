// Package store holds a branch's committed state: accounts, text values, holds and idempotency records. It can be frozen
// cheaply, so that snapshots are read and checkpoints written while commits go on. It imports bus, once, prefetch and threshold.
package store

import (
	"github.com/tidwall/btree"

	"github.com/txbus/txbus/bus/threshold"
)

// Store is a branch's committed state. A name has one kind of key at a time. Make one with New.
type Store struct {
	names        *names
	balancePages []balancePage // by page
	closed       []closed

	values *btree.Map[string, value]
	dues   *btree.BTreeG[Due]
	holds  int

	records records

	frozen     []*Frozen // those in use, oldest first
	generation uint64    // of the latest
}

// New returns an empty Store.
func New(thresholds threshold.Set) *Store {
	return &Store{
		names: newNames(thresholds), records: records{thresholds: thresholds},
		values: &btree.Map[string, value]{}, dues: btree.NewBTreeGOptions(Due.Before, btree.Options{NoLocks: true}),
	}
}

// Len returns the number of accounts, text values and holds.
func (s *Store) Len() int { return s.names.order.Len() + s.values.Len() }

// Keys returns the keys as they are, with the time that they have left at a reading of the clock. It is valid until the next change.
func (s *Store) Keys(clock int64) Keys {
	return Keys{names: s.names, slots: s.names.slots, balancePages: s.balancePages, order: s.names.order, values: s.values, clock: clock}
}

// Remove removes any kind of key, if it is there.
func (s *Store) Remove(name string) {
	s.closeAccount(name)
	s.deleteValue(name)
}
