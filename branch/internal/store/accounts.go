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

// closedFloor marks a slot without an account. No floor is above zero.
const closedFloor = 1

type terms struct{ floor, held int64 }

// sheet holds the numbers of a page's accounts.
type sheet struct {
	balances []int64
	terms    []terms  // as far as the last slot that has had any
	links    []uint64 // likewise; see Link
	// generation is the Store's when the sheet was last copied. Any later Frozen shares it.
	generation uint64
}

func (h *sheet) get(i Slot) Account {
	a := Account{Balance: h.balances[i]}
	if int(i) < len(h.terms) {
		a.Floor, a.Held = h.terms[i].floor, h.terms[i].held
	}
	return a
}

func (h *sheet) link(i Slot) uint64 {
	if int(i) < len(h.links) {
		return h.links[i]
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

// sheetOf returns the sheet that has a slot's numbers, and their place there.
func (s *Store) sheetOf(slot Slot) (*sheet, Slot) {
	page, i := s.names.split(slot)
	return &s.sheets[page], i
}

// Account returns an account's numbers.
func (s *Store) Account(slot Slot) Account {
	h, i := s.sheetOf(slot)
	return h.get(i)
}

// Prefetch hints at an account's balance.
func (s *Store) Prefetch(slot Slot) {
	h, i := s.sheetOf(slot)
	prefetch.Head(&h.balances[i])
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
	if len(s.names.pages) > len(s.sheets) {
		s.sheets = append(s.sheets, sheet{generation: s.generation})
	}
	if h, i := s.sheetOf(slot); int(i) == len(h.balances) {
		h.balances = append(h.balances, 0) // beyond what any Frozen reads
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
	h, i := s.sheetOf(slot)
	if len(s.frozen) > 0 {
		s.keepSheet(h)
	}
	h.balances[i] = a.Balance
	if int(i) >= len(h.terms) {
		if a.Plain() {
			return
		}
		h.terms = append(h.terms, make([]terms, int(i)+1-len(h.terms))...)
	}
	h.terms[i] = terms{a.Floor, a.Held}
}

// Link returns the number that an account has been given with SetLink, or zero.
func (s *Store) Link(slot Slot) uint64 {
	h, i := s.sheetOf(slot)
	return h.link(i)
}

// SetLink keeps a number with an account, for as long as that is open. It says where the account's history ends.
func (s *Store) SetLink(slot Slot, link uint64) {
	h, i := s.sheetOf(slot)
	if h.link(i) == link {
		return
	}
	if len(s.frozen) > 0 {
		s.keepSheet(h)
	}
	if int(i) >= len(h.links) {
		h.links = append(h.links, make([]uint64, int(i)+1-len(h.links))...)
	}
	h.links[i] = link
}

func (s *Store) closeAccount(name string) {
	slot, found := s.names.find(name)
	if !found {
		return
	}
	s.SetAccount(slot, Account{Floor: closedFloor})
	s.SetLink(slot, 0)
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

// keepSheet leaves a sheet's numbers to those that share them, and gives the Store a copy.
func (s *Store) keepSheet(h *sheet) {
	if s.frozen[len(s.frozen)-1].generation <= h.generation {
		return
	}
	s.keep(h.generation, cap(h.balances)*8+cap(h.terms)*16+cap(h.links)*8)
	*h = sheet{balances: slices.Clone(h.balances), terms: slices.Clone(h.terms), links: slices.Clone(h.links), generation: s.generation}
}
