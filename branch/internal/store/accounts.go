package store

import (
	"bytes"
	"hash/maphash"
	"iter"

	"github.com/tidwall/btree"
)

// Slot locates an account for as long as its Accounts lives, since accounts are never removed.
type Slot uint32

const (
	pageSlots = 1024
	// minNameBytes sizes a page's first buffer for names.
	minNameBytes = 64
)

// page holds the accounts of consecutive slots. Its names never change once written.
type page struct {
	names    []byte
	ends     []uint32 // where each name ends in names
	balances []int64
	shared   bool // a frozen view holds balances too, so copy before writing
}

func (p *page) name(i int) []byte {
	if i == 0 {
		return p.names[:p.ends[0]]
	}
	return p.names[p.ends[i-1]:p.ends[i]]
}

// Accounts holds balances by name, in memory that has almost no pointers for the garbage collector
// to follow. A hash index finds an account; a B-tree, touched only when one is created, orders them.
type Accounts struct {
	seed  maphash.Seed
	index map[uint64]Slot // by the name's hash, or the next free value after it
	order *btree.BTreeG[Slot]
	pages []page
	probe []byte // the name of probeSlot, for searching order
}

const probeSlot = ^Slot(0)

// NewAccounts returns an empty set of accounts.
func NewAccounts() *Accounts {
	a := &Accounts{seed: maphash.MakeSeed(), index: map[uint64]Slot{}}
	less := func(x, y Slot) bool { return bytes.Compare(a.name(x), a.name(y)) < 0 }
	a.order = btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
	return a
}

func (a *Accounts) name(s Slot) []byte {
	if s == probeSlot {
		return a.probe
	}
	return a.pages[s/pageSlots].name(int(s % pageSlots))
}

// Len returns the number of accounts.
func (a *Accounts) Len() int { return len(a.index) }

func (a *Accounts) locate(name string) (hash uint64, s Slot, found bool) {
	for hash = maphash.String(a.seed, name); ; hash++ {
		if s, found = a.index[hash]; !found || string(a.name(s)) == name {
			return hash, s, found
		}
	}
}

// Find returns the slot of an account.
func (a *Accounts) Find(name string) (Slot, bool) {
	_, s, found := a.locate(name)
	return s, found
}

// Open returns the slot of an account, which it creates at zero if need be.
func (a *Accounts) Open(name string) Slot {
	hash, s, found := a.locate(name)
	if found {
		return s
	}
	s = Slot(len(a.index))
	if s%pageSlots == 0 {
		a.pages = append(a.pages, page{names: make([]byte, 0, minNameBytes)})
	}
	p := &a.pages[s/pageSlots]
	p.names = append(p.names, name...)
	p.ends = append(p.ends, uint32(len(p.names)))
	p.balances = append(p.balances, 0)
	a.index[hash] = s
	a.order.Set(s)
	return s
}

// Balance returns an account's balance.
func (a *Accounts) Balance(s Slot) int64 { return a.pages[s/pageSlots].balances[s%pageSlots] }

// Add changes an account's balance.
func (a *Accounts) Add(s Slot, delta int64) {
	p := &a.pages[s/pageSlots]
	if p.shared {
		p.balances, p.shared = append([]int64(nil), p.balances...), false
	}
	p.balances[s%pageSlots] += delta
}

// From yields the accounts whose names are not below start, in order. Nothing may be changed meanwhile.
func (a *Accounts) From(start string) iter.Seq2[string, int64] {
	return func(yield func(string, int64) bool) {
		a.probe = []byte(start)
		a.order.Ascend(probeSlot, func(s Slot) bool { return yield(string(a.name(s)), a.Balance(s)) })
	}
}

// FrozenAccounts is the accounts as they were at one instant, to be read out a few at a time.
type FrozenAccounts struct {
	pages []page
	next  int
}

// Freeze returns a view that later changes do not reach. It copies nothing but the list of pages.
func (a *Accounts) Freeze() *FrozenAccounts {
	for i := range a.pages {
		a.pages[i].shared = true
	}
	return &FrozenAccounts{pages: append([]page(nil), a.pages...)}
}

// Next returns the next account, in order of creation. The name must not be changed.
func (f *FrozenAccounts) Next() (name []byte, balance int64, ok bool) {
	if len(f.pages) > 0 && f.next == len(f.pages[0].ends) {
		f.pages[0] = page{}
		f.pages, f.next = f.pages[1:], 0
	}
	if len(f.pages) == 0 {
		return nil, 0, false
	}
	f.next++
	return f.pages[0].name(f.next - 1), f.pages[0].balances[f.next-1], true
}
