// Package txntable maps transaction numbers to transactions. The numbers are mostly consecutive, so the table is made of pages of
// neighbours: the usual look-up indexes the page that the last one used. It imports bus, bus/threshold and prefetch.
package txntable

import (
	"cmp"
	"iter"
	"maps"
	"math/bits"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/prefetch"
)

// pageSlots is the size of a page. Only usedSlots of them are used, which must be a power of two.
const pageSlots = 64

var usedSlots = threshold.New("txntable.usedSlots", pageSlots, 1, 4)

// Table maps numbers to pointers. An entry that has no neighbour takes about 600 bytes. The zero value is empty.
type Table[T any] struct {
	// Thresholds must not change while it has entries.
	Thresholds threshold.Set

	pages  map[uint64]*page[T] // by their first numbers
	recent *page[T]            // the last that was found, or nil. Only this one may be empty
	count  int
}

type page[T any] struct {
	first uint64
	used  uint64 // a bit for each slot
	slots [pageSlots]*T
}

// Len returns the number of entries.
func (t *Table[T]) Len() int { return t.count }

// slot returns a number's index in its page.
func (t *Table[T]) slot(n uint64) uint64 { return n & uint64(t.Thresholds.Of(usedSlots)-1) % pageSlots }

// find returns the page for a number, or nil.
func (t *Table[T]) find(n uint64) *page[T] {
	first := n - t.slot(n)
	if p := t.recent; p != nil && p.first == first {
		return p
	}
	p := t.pages[first]
	if p != nil {
		t.setRecent(p)
	}
	return p
}

// setRecent also frees the previous recent page, if that is empty.
func (t *Table[T]) setRecent(p *page[T]) {
	if t.recent != nil && t.recent.used == 0 {
		delete(t.pages, t.recent.first)
	}
	t.recent = p
}

// Get returns an entry, or nil.
func (t *Table[T]) Get(n uint64) *T {
	if p := t.find(n); p != nil {
		return p.slots[t.slot(n)]
	}
	return nil
}

// Set adds or replaces an entry, which must not be nil.
func (t *Table[T]) Set(n uint64, entry *T) {
	p := t.find(n)
	if p == nil {
		if t.pages == nil {
			t.pages = map[uint64]*page[T]{}
		}
		p = &page[T]{first: n - t.slot(n)}
		t.pages[p.first] = p
		t.setRecent(p)
	}
	bit := uint64(1) << t.slot(n)
	if p.used&bit == 0 {
		t.count++
	}
	p.used |= bit
	p.slots[t.slot(n)] = entry
}

// Delete removes an entry, if it is there.
func (t *Table[T]) Delete(n uint64) {
	if p, bit := t.find(n), uint64(1)<<t.slot(n); p != nil && p.used&bit != 0 {
		t.count--
		p.used &^= bit
		p.slots[t.slot(n)] = nil
	}
}

// All yields the entries in the order of their numbers. The table may change meanwhile: an entry that has been deleted is left
// out, and one that has been added may be.
func (t *Table[T]) All() iter.Seq2[uint64, *T] {
	return t.entries(func(p *page[T]) uint64 { return p.used })
}

// Finished is All for the entries that progress reports as finished.
func (t *Table[T]) Finished(progress *bus.Progress) iter.Seq2[uint64, *T] {
	return t.entries(func(p *page[T]) (slots uint64) {
		for left := p.used; left != 0; left &= left - 1 {
			if i := bits.TrailingZeros64(left); progress.Finished(p.first + uint64(i)) {
				slots |= 1 << i
				prefetch.Of(p.slots[i])
			}
		}
		return slots
	})
}

// entries yields the entries of the slots that pick selects from each page, as a bit mask.
func (t *Table[T]) entries(pick func(*page[T]) uint64) iter.Seq2[uint64, *T] {
	return func(yield func(uint64, *T) bool) {
		for _, p := range slices.SortedFunc(maps.Values(t.pages), func(a, b *page[T]) int { return cmp.Compare(a.first, b.first) }) {
			for left := pick(p); left != 0; left &= p.used & (left - 1) {
				i := bits.TrailingZeros64(left)
				if !yield(p.first+uint64(i), p.slots[i]) {
					return
				}
			}
		}
	}
}

// List returns the entries in the order of their numbers, in a list of the caller's own.
func (t *Table[T]) List() []*T {
	list := make([]*T, 0, t.count)
	for _, entry := range t.All() {
		list = append(list, entry)
	}
	return list
}

// Progress returns a report that all the numbers up to high have finished, except those in the table.
func (t *Table[T]) Progress(high uint64) *bus.Progress {
	p := &bus.Progress{High: high}
	for n := range t.All() {
		p.Keep(n)
	}
	return p
}
