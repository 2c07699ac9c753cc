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

	generation uint64 // the Store's, when it was added
}

// receipts holds receipts until they expire. The zero value is empty.
type receipts struct {
	byKey map[string]*Receipt
	byDue *btree.BTreeG[*Receipt]
}

// CompareDue is the order of receipts.
func CompareDue(a, b *Receipt) int {
	if a.Expires != b.Expires {
		return cmp.Compare(a.Expires, b.Expires)
	}
	return cmp.Compare(a.Key, b.Key)
}

func dueBefore(a, b *Receipt) bool { return CompareDue(a, b) < 0 }

// Receipt returns the receipt for a key, or nil.
func (s *Store) Receipt(key string) *Receipt { return s.receipts.byKey[key] }

// AddReceipt stores a receipt, in place of any with the same key.
func (s *Store) AddReceipt(receipt Receipt) {
	r := &s.receipts
	if r.byKey == nil {
		r.byKey, r.byDue = map[string]*Receipt{}, btree.NewBTreeGOptions(dueBefore, btree.Options{NoLocks: true})
	}
	if old := r.byKey[receipt.Key]; old != nil {
		r.byDue.Delete(old)
		s.keepReceipt(old)
	}
	receipt.generation = s.generation
	r.byKey[receipt.Key] = &receipt
	r.byDue.Set(&receipt)
	s.keepNode()
}

// Expire drops the receipts whose time has come.
func (s *Store) Expire(now int64) {
	r := &s.receipts
	for len(r.byKey) > 0 {
		first, _ := r.byDue.Min()
		if first.Expires > now {
			return
		}
		r.byDue.PopMin()
		delete(r.byKey, first.Key)
		s.keepReceipt(first)
	}
	*r = receipts{} // a map does not shrink
}
