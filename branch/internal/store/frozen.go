package store

import (
	"cmp"
	"iter"
	"slices"

	"github.com/tidwall/btree"
)

// About how much memory things take, for Frozen.Kept: a page in a list, a node of a B-tree, a receipt besides its
// text, and an account, a text value and a receipt in their trees.
const (
	listedBytes, nodeBytes, receiptBytes = 24, 2 << 10, 48
	slotBytes, textBytes, dueBytes       = 8, 80, 16
)

// Frozen is a Store as it was at one instant. It shares all its memory with the Store at first, and keeps what the Store
// goes on to replace.
type Frozen struct {
	Keys
	receipts   *btree.BTreeG[*Receipt] // nil if there were none
	generation uint64

	// What the Store has replaced counts for the newest Frozen that has it. Kept has the bytes of that by the generation of
	// the oldest, so that Thaw can pass on what is still in use.
	kept  map[uint64]int
	bytes int
	// Nobody knows who shares a node of a tree. Nodes is about what has been copied since this one was the newest, and
	// shared how much more there is that could be.
	nodes, shared int
}

// Freeze returns a view that later changes do not reach. It copies nothing but the list of pages. Thaw must follow.
func (s *Store) Freeze() *Frozen {
	s.generation++
	f := &Frozen{Keys: s.Keys(), generation: s.generation, kept: map[uint64]int{}}
	f.balances, f.order, f.texts = slices.Clone(f.balances), f.order.Copy(), f.texts.Copy()
	if s.receipts.byDue != nil {
		f.receipts = s.receipts.byDue.Copy()
	}
	f.bytes = len(f.balances) * listedBytes
	f.shared = f.count*slotBytes + f.texts.Len()*textBytes + len(s.receipts.byKey)*dueBytes
	s.frozen = append(s.frozen, f)
	return f
}

// Thaw ends the use of a Frozen, so that nothing more is copied for its sake.
func (s *Store) Thaw(f *Frozen) {
	at := slices.Index(s.frozen, f)
	if at < 0 {
		return
	}
	s.frozen = slices.Delete(s.frozen, at, at+1)
	if at == 0 {
		return
	}
	older := s.frozen[at-1]
	older.keepNodes(f.nodes)
	for oldest, bytes := range f.kept {
		if oldest <= older.generation {
			older.keep(oldest, bytes)
		}
	}
}

// Kept returns about how many bytes it keeps that neither the Store nor any later Frozen has a use for.
func (f *Frozen) Kept() int { return f.bytes + f.nodes }

// Account returns the nth account in order of creation, if there is one. The name must not be changed.
func (f *Frozen) Account(n int) (name []byte, balance int64, ok bool) {
	if n >= f.count {
		return nil, 0, false
	}
	return f.accounts.name(Slot(n)), f.balance(Slot(n)), true
}

// Texts returns a function that gives each text value, and then false.
func (f *Frozen) Texts() func() (name, value string, ok bool) {
	all := f.texts.Iter()
	more := all.First()
	return func() (name, value string, ok bool) {
		if ok = more; ok {
			name, value = all.Key(), all.Value().value
			more = all.Next()
		}
		return name, value, ok
	}
}

// Receipts yields those that come after one, which need not be there, in the order of CompareDue.
func (f *Frozen) Receipts(after *Receipt) iter.Seq[*Receipt] {
	return func(yield func(*Receipt) bool) {
		if f.receipts != nil {
			f.receipts.Ascend(after, func(r *Receipt) bool { return !dueBefore(after, r) || yield(r) })
		}
	}
}

// keepPage leaves a page's balances to those that share them, and gives the Store a copy.
func (s *Store) keepPage(n int) {
	a := s.accounts
	if s.frozen[len(s.frozen)-1].generation <= a.pages[n].generation {
		return
	}
	s.keep(a.pages[n].generation, cap(a.balances[n])*8)
	a.balances[n], a.pages[n].generation = slices.Clone(a.balances[n]), s.generation
}

// keep counts something that has been replaced. Every Frozen that is later than the generation of its writing has it.
func (s *Store) keep(written uint64, bytes int) {
	oldest, _ := slices.BinarySearchFunc(s.frozen, written+1, func(f *Frozen, generation uint64) int { return cmp.Compare(f.generation, generation) })
	if oldest < len(s.frozen) {
		s.frozen[len(s.frozen)-1].keep(s.frozen[oldest].generation, bytes)
	}
}

func (f *Frozen) keep(oldest uint64, bytes int) {
	f.kept[oldest] += bytes
	f.bytes += bytes
}

// keepNode counts a change to a tree.
func (s *Store) keepNode() {
	if n := len(s.frozen); n > 0 {
		s.frozen[n-1].keepNodes(nodeBytes)
	}
}

func (f *Frozen) keepNodes(bytes int) {
	bytes = min(bytes, f.shared)
	f.nodes += bytes
	f.shared -= bytes
}

func (s *Store) keepReceipt(r *Receipt) { s.keep(r.generation, receiptBytes+len(r.Key)+len(r.Digest)) }
