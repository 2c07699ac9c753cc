package store

import (
	"strings"
	"testing"

	"github.com/txbus/txbus/internal/once"
)

func TestEachInvariantCanFail(t *testing.T) {
	for want, fault := range map[string]func(s *Store){
		`"x" is both an account`:          func(s *Store) { s.values.Set("x", value{}) },
		`"h" has an expiry that is not`:   func(s *Store) { s.dues.Clear() },
		`"x", which is no account`:        func(s *Store) { s.Remove("x") },
		`the store counts 2 and 1`:        func(s *Store) { s.holds++ },
		`the store counts 1 and 2`:        func(s *Store) { s.dues.Set(Due{1, "gone"}) },
		`its holds add up to 4`:           func(s *Store) { s.Put("another", Value{Text: "x", Held: 1}) },
		`"x" is below its floor of -2`:    func(s *Store) { s.Add(s.Open("x"), -1, 0) },
		`and 0 in the ordered one`:        func(s *Store) { s.names.order.Clear() },
		`0 are in the hash index`:         func(s *Store) { s.Remove("h"); s.Add(s.Open("x"), 0, -3); clear(s.names.index) },
		`records, and the store counts 2`: func(s *Store) { s.records.count++ },
	} {
		s := New(nil)
		s.SetAccount(s.Open("x"), Account{Balance: 1, Floor: -2, Held: 3})
		s.Put("h", Value{Text: "x", Held: 3, Due: 9})
		s.AddRecord(&once.Record{}, 9)
		if err := s.CheckInvariants(); err != nil {
			t.Fatal(err)
		}
		fault(s)
		if err := s.CheckInvariants(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
