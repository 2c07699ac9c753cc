package store

import (
	"slices"

	"github.com/txbus/txbus/internal/prefetch"
)

// Account is an account's numbers.
type Account struct {
	Balance int64
	Floor   int64
	Held    int64
}

// Plain reports whether the account has neither a floor of its own nor a hold.
func (a Account) Plain() bool { return a.Floor == 0 && a.Held == 0 }

// closedFloor is the floor of a slot without an account. No floor is above zero.
const closedFloor = 1

type terms struct{ floor, held int64 }

// balancePage holds the numbers of a page's accounts.
type balancePage struct {
	balances     []int64
	terms        []terms  // as far as the last slot that has had any
	backPointers []uint64 // likewise; see BackPointer
	// generation is the Store's when the page was last copied. Any later Frozen shares it.
	generation uint64
}

func (p *balancePage) get(i Slot) Account {
	a := Account{Balance: p.balances[i]}
	if int(i) < len(p.terms) {
		a.Floor, a.Held = p.terms[i].floor, p.terms[i].held
	}
	return a
}

func (p *balancePage) backPointer(i Slot) uint64 {
	if int(i) < len(p.backPointers) {
		return p.backPointers[i]
	}
	return 0
}

// closed is a slot that each Frozen up to a generation may still read.
type closed struct {
	slot       Slot
	generation uint64
}

// Find returns the slot of an account.
func (s *Store) Find(name string) (Slot, bool) { return s.names.find(name) }

// balancePageOf returns the page that has a slot's numbers, and their place there.
func (s *Store) balancePageOf(slot Slot) (*balancePage, Slot) {
	page, i := s.names.split(slot)
	return &s.balancePages[page], i
}

// Account returns an account's numbers.
func (s *Store) Account(slot Slot) Account {
	p, i := s.balancePageOf(slot)
	return p.get(i)
}

// Prefetch has the processor fetch an account's balance into its cache.
func (s *Store) Prefetch(slot Slot) {
	p, i := s.balancePageOf(slot)
	prefetch.Head(&p.balances[i])
}

// Open returns the slot of an account, which it creates at zero if need be, in place of any other kind of key.
func (s *Store) Open(name string) Slot {
	slot, found := s.names.find(name)
	if found {
		return slot
	}
	s.deleteValue(name)
	s.keepNode()
	slot = s.names.add(name)
	if len(s.names.pages) > len(s.balancePages) {
		s.balancePages = append(s.balancePages, balancePage{generation: s.generation})
	}
	if p, i := s.balancePageOf(slot); int(i) == len(p.balances) {
		p.balances = append(p.balances, 0) // beyond what any Frozen reads
	} else {
		s.SetAccount(slot, Account{})
	}
	return slot
}

// Add changes an account's balance, and what is held of it.
func (s *Store) Add(slot Slot, delta, held int64) {
	a := s.Account(slot)
	s.SetAccount(slot, Account{Balance: a.Balance + delta, Floor: a.Floor, Held: a.Held + held})
}

// SetAccount replaces an account's numbers.
func (s *Store) SetAccount(slot Slot, a Account) {
	p, i := s.balancePageOf(slot)
	if len(s.frozen) > 0 {
		s.copyOnWrite(p)
	}
	p.balances[i] = a.Balance
	if int(i) >= len(p.terms) {
		if a.Plain() {
			return
		}
		p.terms = append(p.terms, make([]terms, int(i)+1-len(p.terms))...)
	}
	p.terms[i] = terms{a.Floor, a.Held}
}

// BackPointer returns the number that an account has been given with SetBackPointer, or zero.
func (s *Store) BackPointer(slot Slot) uint64 {
	p, i := s.balancePageOf(slot)
	return p.backPointer(i)
}

// SetBackPointer keeps a number with an account, for as long as that is open. It leads to the account's latest change.
func (s *Store) SetBackPointer(slot Slot, backPointer uint64) {
	p, i := s.balancePageOf(slot)
	if p.backPointer(i) == backPointer {
		return
	}
	if len(s.frozen) > 0 {
		s.copyOnWrite(p)
	}
	if int(i) >= len(p.backPointers) {
		p.backPointers = append(p.backPointers, make([]uint64, int(i)+1-len(p.backPointers))...)
	}
	p.backPointers[i] = backPointer
}

func (s *Store) closeAccount(name string) {
	slot, found := s.names.find(name)
	if !found {
		return
	}
	s.SetAccount(slot, Account{Floor: closedFloor})
	s.SetBackPointer(slot, 0)
	s.names.remove(name, slot)
	s.keepNode()
	s.keep(0, closedBytes+len(name))
	s.closed = append(s.closed, closed{slot, s.generation})
	s.recycle()
}

// recycle frees the slots of closed accounts that no Frozen has.
func (s *Store) recycle() {
	for len(s.closed) > 0 && (len(s.frozen) == 0 || s.frozen[0].generation > s.closed[0].generation) {
		s.names.recycle(s.closed[0].slot)
		s.closed = s.closed[1:]
	}
}

// copyOnWrite leaves a page's numbers to those that share them, and gives the Store a copy.
func (s *Store) copyOnWrite(p *balancePage) {
	if s.frozen[len(s.frozen)-1].generation <= p.generation {
		return
	}
	s.keep(p.generation, cap(p.balances)*8+cap(p.terms)*16+cap(p.backPointers)*8)
	*p = balancePage{balances: slices.Clone(p.balances), terms: slices.Clone(p.terms), backPointers: slices.Clone(p.backPointers), generation: s.generation}
}
