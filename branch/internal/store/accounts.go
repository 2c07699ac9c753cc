package store

import (
	"bytes"
	"hash/maphash"

	"github.com/tidwall/btree"
)

// Slot locates an account for as long as its Store lives, since accounts are never removed.
type Slot uint32

const (
	pageSlots = 1024
	// minNameBytes sizes a page's first buffer for names.
	minNameBytes = 64

	probeSlot = ^Slot(0)
)

// page holds the names of consecutive slots. They never change once written, so a Frozen reads them here too.
type page struct {
	names []byte
	ends  []uint32 // where each name ends in names
	// generation is the Store's when the page's balances were last copied. Any later Frozen shares them.
	generation uint64
}

func (p *page) name(i int) []byte {
	if i == 0 {
		return p.names[:p.ends[0]]
	}
	return p.names[p.ends[i-1]:p.ends[i]]
}

// accounts holds balances by name, in memory that has almost no pointers for the garbage collector
// to follow. A hash index finds an account; a B-tree, touched only when one is created, orders them.
type accounts struct {
	seed     maphash.Seed
	index    map[uint64]Slot // by the name's hash, or the next free value after it
	order    *btree.BTreeG[Slot]
	pages    []page
	balances [][]int64 // by page
	probe    []byte    // the name of probeSlot, for searching order
}

func newAccounts() *accounts {
	a := &accounts{seed: maphash.MakeSeed(), index: map[uint64]Slot{}}
	less := func(x, y Slot) bool { return bytes.Compare(a.name(x), a.name(y)) < 0 }
	a.order = btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
	return a
}

func (a *accounts) name(s Slot) []byte {
	if s == probeSlot {
		return a.probe
	}
	return a.pages[s/pageSlots].name(int(s % pageSlots))
}

// pivot returns a slot that has this name in a search of order, until the next call.
func (a *accounts) pivot(name string) Slot {
	a.probe = append(a.probe[:0], name...)
	return probeSlot
}

func (a *accounts) locate(name string) (hash uint64, s Slot, found bool) {
	for hash = maphash.String(a.seed, name); ; hash++ {
		if s, found = a.index[hash]; !found || string(a.name(s)) == name {
			return hash, s, found
		}
	}
}

// create adds an account at zero, under the hash that locate has found free.
func (a *accounts) create(hash uint64, name string, generation uint64) Slot {
	s := Slot(len(a.index))
	if s%pageSlots == 0 {
		a.pages = append(a.pages, page{names: make([]byte, 0, minNameBytes), generation: generation})
		a.balances = append(a.balances, nil)
	}
	p := &a.pages[s/pageSlots]
	p.names = append(p.names, name...)
	p.ends = append(p.ends, uint32(len(p.names)))
	a.balances[s/pageSlots] = append(a.balances[s/pageSlots], 0)
	a.index[hash] = s
	a.order.Set(s)
	return s
}
