package store

import (
	"iter"
	"slices"

	"github.com/tidwall/btree"
)

// About how much memory things take, for Frozen.Kept: a page in a list, a node of a B-tree, a receipt besides its
// text, and an account, a text value and a receipt in their trees.
const (
	listedBytes, nodeBytes, receiptBytes = 24, 2 << 10, 48
	slotBytes, textBytes, dueBytes       = 8, 64, 16
)

// Frozen is a Store as it was at one instant. It shares all its memory with the Store at first, and keeps what the Store
// goes on to replace.
type Frozen struct {
	Keys
	receipts   *btree.BTreeG[*Receipt] // nil if there were none
	generation uint64

	kept int
	// shared is how much of its trees the Store may still replace.
	shared int
}

// Freeze returns a view that later changes do not reach. It copies nothing but the list of pages. Thaw must follow.
func (s *Store) Freeze() *Frozen {
	s.generation++
	f := &Frozen{Keys: s.Keys(), generation: s.generation}
	f.balances, f.order, f.texts = slices.Clone(f.balances), f.order.Copy(), f.texts.Copy()
	if s.receipts.byDue != nil {
		f.receipts = s.receipts.byDue.Copy()
	}
	f.kept = len(f.balances) * listedBytes
	f.shared = f.count*slotBytes + f.texts.Len()*textBytes + len(s.receipts.byKey)*dueBytes
	s.frozen = append(s.frozen, f)
	return f
}

// Thaw ends the use of a Frozen, so that nothing more is copied for its sake.
func (s *Store) Thaw(f *Frozen) {
	s.frozen = slices.DeleteFunc(s.frozen, func(other *Frozen) bool { return other == f })
}

// Kept returns about how many bytes it keeps that the Store has no more use for. What several keep counts for each.
func (f *Frozen) Kept() int { return f.kept }

// Account returns the nth account in order of creation, if there is one. The name must not be changed.
func (f *Frozen) Account(n int) (name []byte, balance int64, ok bool) {
	if n >= f.count {
		return nil, 0, false
	}
	return f.accounts.name(Slot(n)), f.balance(Slot(n)), true
}

// Texts returns an iterator over the text values.
func (f *Frozen) Texts() btree.MapIter[string, string] { return f.texts.Iter() }

// Receipts yields those that come after one, which need not be there, in the order of DueBefore.
func (f *Frozen) Receipts(after *Receipt) iter.Seq[*Receipt] {
	return func(yield func(*Receipt) bool) {
		if f.receipts != nil {
			f.receipts.Ascend(after, func(r *Receipt) bool { return !DueBefore(after, r) || yield(r) })
		}
	}
}

// keepPage leaves a page's balances to those that share them, and gives the Store a copy.
func (s *Store) keepPage(n int) {
	a := s.accounts
	if s.frozen[len(s.frozen)-1].generation <= a.pages[n].generation {
		return
	}
	for i := len(s.frozen) - 1; i >= 0 && s.frozen[i].generation > a.pages[n].generation; i-- {
		s.frozen[i].kept += cap(a.balances[n]) * 8
	}
	a.balances[n], a.pages[n].generation = slices.Clone(a.balances[n]), s.generation
}

// keepNode counts a change to a tree.
func (s *Store) keepNode() {
	for _, f := range s.frozen {
		f.keepNode()
	}
}

func (f *Frozen) keepNode() {
	size := min(nodeBytes, f.shared)
	f.kept += size
	f.shared -= size
}

// keepText counts a text value that has been replaced, or the absence of one, for those that still have it so.
func (s *Store) keepText(name, old string, existed bool) {
	for _, f := range slices.Backward(s.frozen) {
		if text, found := f.texts.Get(name); found != existed || text != old {
			return // the older ones have had their turn at an earlier change
		}
		f.keepNode()
		f.kept += len(old)
	}
}

func (s *Store) keepReceipt(r *Receipt) {
	for _, f := range s.frozen {
		if f.receipts == nil {
			continue
		}
		if _, has := f.receipts.Get(r); has {
			f.kept += receiptBytes + len(r.Key) + len(r.Digest)
		}
	}
}
