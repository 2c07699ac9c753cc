package store

import (
	"cmp"
	"iter"

	"github.com/txbus/txbus/bus"
)

// Value is a text value or a hold.
type Value struct {
	Text string // of a hold, its account's name
	Held int64  // above zero for a hold
	Due  int64  // when it expires, by the branch's clock; or zero
}

// value is a Value with the Store's generation when its Text was written.
type value struct {
	Value
	generation uint64
}

func (v *Value) row(name string, clock int64) bus.Row {
	row := bus.Row{Name: name, Kind: bus.Text, Amount: v.Held, Text: v.Text}
	if v.Held > 0 {
		row.Kind = bus.Held
	}
	if v.Due != 0 {
		row.ExpiresIn = max(v.Due-clock, 1)
	}
	return row
}

// Due is when a key expires.
type Due struct {
	At   int64
	Name string
}

// Before is the order in which keys expire.
func (d Due) Before(other Due) bool {
	return cmp.Or(cmp.Compare(d.At, other.At), cmp.Compare(d.Name, other.Name)) < 0
}

// Value returns a text value or a hold.
func (s *Store) Value(name string) (Value, bool) {
	v, found := s.values.Get(name)
	return v.Value, found
}

// Put writes a text value or a hold, in place of any kind of key.
func (s *Store) Put(name string, v Value) {
	s.closeAccount(name)
	old, _ := s.values.Set(name, value{v, s.generation})
	s.holds += int(min(v.Held, 1) - min(old.Held, 1))
	s.keep(old.generation, len(old.Text))
	s.keepNode()
	s.moveDue(name, old.Due, v.Due)
}

// SetDue changes when a text value or a hold expires, if it is there.
func (s *Store) SetDue(name string, due int64) {
	if v, found := s.values.Get(name); found {
		s.moveDue(name, v.Due, due)
		v.Due = due
		s.values.Set(name, v)
		s.keepNode()
	}
}

func (s *Store) deleteValue(name string) {
	if old, existed := s.values.Delete(name); existed {
		s.holds -= int(min(old.Held, 1))
		s.keep(old.generation, len(name)+len(old.Text))
		s.keepNode()
		s.moveDue(name, old.Due, 0)
	}
}

func (s *Store) moveDue(name string, from, to int64) {
	if from != 0 {
		s.dues.Delete(Due{from, name})
	}
	if to != 0 {
		s.dues.Set(Due{to, name})
	}
}

// Holds returns how many holds there are.
func (s *Store) Holds() int { return s.holds }

// Expiring returns how many keys have an expiry.
func (s *Store) Expiring() int { return s.dues.Len() }

// Dues yields the expiries that come after one, which need not be there. Nothing may be changed meanwhile.
func (s *Store) Dues(after Due) iter.Seq[Due] {
	return func(yield func(Due) bool) {
		s.dues.Ascend(after, func(d Due) bool { return d == after || yield(d) })
	}
}
