package store

import (
	"cmp"

	"github.com/tidwall/btree"
)

// Receipt records that a transaction with an idempotency key has committed.
type Receipt struct {
	Key     string
	Digest  string // of the transaction's operations
	Expires int64  // by the branch's clock
}

// Receipts holds receipts until they expire. The zero value is empty.
type Receipts struct {
	byKey map[string]*Receipt
	byDue *btree.BTreeG[*Receipt]
}

func dueBefore(a, b *Receipt) bool {
	if a.Expires != b.Expires {
		return a.Expires < b.Expires
	}
	return cmp.Less(a.Key, b.Key)
}

// Len returns the number of receipts.
func (r *Receipts) Len() int { return len(r.byKey) }

// Find returns the receipt for a key, or nil.
func (r *Receipts) Find(key string) *Receipt { return r.byKey[key] }

// Add stores a receipt, in place of any with the same key.
func (r *Receipts) Add(receipt Receipt) {
	if r.byKey == nil {
		r.byKey, r.byDue = map[string]*Receipt{}, btree.NewBTreeGOptions(dueBefore, btree.Options{NoLocks: true})
	}
	if old := r.byKey[receipt.Key]; old != nil {
		r.byDue.Delete(old)
	}
	r.byKey[receipt.Key] = &receipt
	r.byDue.Set(&receipt)
}

// Expire drops the receipts whose time has come.
func (r *Receipts) Expire(now int64) {
	for r.Len() > 0 {
		first, _ := r.byDue.Min()
		if first.Expires > now {
			return
		}
		r.byDue.PopMin()
		delete(r.byKey, first.Key)
	}
	*r = Receipts{} // a map does not shrink
}

// Freeze returns a function that gives each receipt, and then nil. Later changes do not reach it.
func (r *Receipts) Freeze() (next func() *Receipt) {
	if r.Len() == 0 {
		return func() *Receipt { return nil }
	}
	all := r.byDue.Copy().Iter()
	more := all.First()
	return func() (receipt *Receipt) {
		if more {
			receipt = all.Item()
			more = all.Next()
		}
		return receipt
	}
}
