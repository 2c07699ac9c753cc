package store

import (
	"cmp"
	"slices"
)

// About how much memory things take, for Frozen.Kept: a page in a list, a node of a B-tree, a closed account besides its
// name, and an account and a value in their trees.
const (
	listedBytes, nodeBytes, closedBytes = 80, 2 << 10, 48
	slotBytes, valueBytes               = 8, 112
)

// Frozen is a Store as it was at one instant. It shares all its memory with the Store at first, and keeps what the Store
// goes on to replace.
type Frozen struct {
	Keys
	records    frozenRecords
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
func (s *Store) Freeze(clock int64) *Frozen {
	s.generation++
	f := &Frozen{Keys: s.Keys(clock), records: s.records.freeze(), generation: s.generation, kept: map[uint64]int{}}
	f.balancePages, f.order, f.values, f.past = slices.Clone(f.balancePages), f.order.Copy(), f.values.Copy(), true
	f.bytes = len(f.balancePages) * listedBytes
	f.shared = f.order.Len()*slotBytes + f.values.Len()*valueBytes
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
		s.recycle()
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

// AllAccounts returns a function that gives each account and its back pointer, in no order, and then false.
func (f *Frozen) AllAccounts() func() (name string, a Account, backPointer uint64, ok bool) {
	var next Slot
	return func() (name string, a Account, backPointer uint64, ok bool) {
		for ; !ok && int(next) < f.slots; next++ {
			a = f.account(next)
			if a.Floor != closedFloor {
				page, i := f.names.split(next)
				name, backPointer, ok = string(f.names.name(next)), f.balancePages[page].backPointer(i), true
			}
		}
		return name, a, backPointer, ok
	}
}

// AllValues returns a function that gives each text value and hold, and then false.
func (f *Frozen) AllValues() func() (name string, v Value, ok bool) {
	all := f.values.Iter()
	more := all.First()
	return func() (name string, v Value, ok bool) {
		ok = more
		if ok {
			name, v = all.Key(), all.Value().Value
			more = all.Next()
		}
		return name, v, ok
	}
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
