package store

import (
	"maps"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/once"
)

// Enough keys for trees of several levels, where an iterator has to turn round between nodes.
func TestWalksAndSumsOfLiveAndFrozenKeys(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.StringMatching("[abé]{1,7}")
		s, want := New(threshold.Set{hashBits: rapid.SampledFrom([]int{64, 6}).Draw(t, "hashBits")}), map[string]bus.Row{}
		change := func() {
			for _, key := range rapid.SliceOfN(name, rapid.SampledFrom([]int{0, 400}).Draw(t, "least"), 500).Draw(t, "keys") {
				switch row := want[key]; {
				case row.Text == "vv" || row.Held == 2:
					s.Remove(key)
					delete(want, key)
				case strings.HasSuffix(key, "a") || row.Text == "v" && len(key) == 3:
					held := int64(len(key) % 2)
					s.Add(s.Open(key), int64(len(key)), held)
					want[key] = bus.Row{Name: key, Kind: bus.Account, Amount: row.Amount + int64(len(key)), Attributes: bus.Attributes{Held: row.Held + held}}
				default:
					s.Put(key, Value{Text: row.Text + "v"})
					want[key] = bus.Row{Name: key, Kind: bus.Text, Text: row.Text + "v"}
				}
			}
		}
		check := func(keys Keys, want map[string]bus.Row) {
			prefix, after, reverse := rapid.StringMatching("[abé]{0,2}").Draw(t, "prefix"), name.Draw(t, "after"), rapid.Bool().Draw(t, "reverse")
			var rows []bus.Row
			var sum, count int64
			for _, key := range slices.Sorted(maps.Keys(want)) {
				if strings.HasPrefix(key, prefix) && key != after && key < after == reverse {
					rows, sum = append(rows, want[key]), sum+want[key].Amount
					count += min(want[key].Amount, 1)
				}
			}
			if reverse {
				slices.Reverse(rows)
			}
			span := Prefixed(prefix).Past(after, reverse)
			if got := slices.Collect(keys.Walk(span, reverse)); !slices.Equal(got, rows) {
				t.Fatalf("the walk gives %v, want %v", got, rows)
			}
			var total Total
			for !span.Empty() {
				span, _ = keys.AddUp(&total, span, 3)
			}
			if got, _ := total.Sum(); got != sum || total.Count != uint64(count) {
				t.Fatalf("%d accounts add up to %d, want %d and %d", total.Count, got, count, sum)
			}
			for _, key := range append(slices.Collect(maps.Keys(want)), after) {
				row := want[key]
				row.Name = key
				if keys.Get(key) != row {
					t.Fatalf("%s is %v, want %v", key, keys.Get(key), row)
				}
			}
		}
		change()
		first, thenFirst := s.Freeze(0), maps.Clone(want)
		change()
		second, thenSecond := s.Freeze(0), maps.Clone(want)
		change()
		check(second.Keys, thenSecond)
		s.Thaw(second)
		change()
		for range 10 {
			check(first.Keys, thenFirst)
			check(s.Keys(0), want)
		}
	})
}

func TestATotalMayPass64BitsOnItsWay(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var total Total
		want := new(big.Int)
		for _, n := range rapid.SliceOf(rapid.SampledFrom([]int64{math.MaxInt64, math.MinInt64, -1, 1})).Draw(t, "balances") {
			if rapid.Bool().Draw(t, "remove") {
				total.Remove(Account{Balance: n})
				want.Sub(want, big.NewInt(n))
			} else {
				total.Add(Account{Balance: n})
				want.Add(want, big.NewInt(n))
			}
		}
		if sum, fits := total.Sum(); fits != want.IsInt64() || fits && sum != want.Int64() {
			t.Fatalf("got %d and %t, want %s", sum, fits, want)
		}
	})
}

func TestFrozenAccountsDoNotChange(t *testing.T) {
	n := 2<<pageBits.Usual + 10
	s := New(nil)
	for i := range n + 1 {
		slot := s.Open(strconv.Itoa(i))
		s.Add(slot, int64(i), 0)
		s.SetBackPointer(slot, uint64(i))
	}
	s.Remove(strconv.Itoa(n))
	next := s.Freeze(0).AllAccounts()
	s.SetBackPointer(5, 99)
	for i := range 2 * n {
		s.Remove(strconv.Itoa(i / 2 * 3))
		s.Add(s.Open(strconv.Itoa(i)), 1, 1)
	}
	for i := range n + 1 {
		if name, a, backPointer, ok := next(); ok != (i < n) || ok && (backPointer != uint64(i) || name != strconv.Itoa(i) || a != Account{Balance: int64(i)}) {
			t.Fatalf("frozen account %d is %q = %v, %v", i, name, a, ok)
		}
	}
	if slot, ok := s.Find("7"); !ok || s.Account(slot) != (Account{Balance: 8, Held: 1}) {
		t.Errorf("the live accounts have not changed as they should")
	}
}

// There is always a snapshot, and never the same one for long.
func TestClosedAccountsAreReused(t *testing.T) {
	const live = 3000
	s := New(nil)
	frozen := s.Freeze(0)
	for i := range 40 * live {
		s.Open("account/" + strconv.Itoa(i))
		s.Remove("account/" + strconv.Itoa(i-live))
		if i%100 == 0 {
			older := frozen
			frozen = s.Freeze(0)
			s.Thaw(older)
		}
	}
	bytes := 0
	for _, p := range s.names.pages {
		bytes += len(p.bytes)
	}
	if s.Len() != live || s.names.slots > live+101 || bytes > 3*live*len("account/100000") || len(s.names.index) != live {
		t.Errorf("%d accounts take %d slots, and %d bytes of names", s.Len(), s.names.slots, bytes)
	}
}

// A long snapshot must not be charged for what short ones beside it make the store copy.
func TestWhatIsKeptCountsOnce(t *testing.T) {
	s, large := New(nil), strings.Repeat("x", 50_000)
	for i := range 1 << pageBits.Usual {
		s.Open(strconv.Itoa(i))
	}
	s.Put("text", Value{Text: large})
	s.AddRecord(&once.Record{Result: large}, 1)
	long := s.Freeze(0)
	for i := range 100 {
		short := s.Freeze(0)
		s.Add(0, 1, 0)
		s.Put("text", Value{Text: large + strconv.Itoa(i)})
		s.ExpireRecords(dueStep, math.MaxInt)
		if kept := short.Kept(); kept < 58_000 {
			t.Fatalf("round %d keeps a page and a value, and counts %d bytes", i, kept)
		}
		s.Thaw(short)
	}
	if kept := long.Kept(); kept < 108_000 || kept > 120_000 {
		t.Errorf("it keeps a page, a value and a record, and counts %d bytes", kept)
	}
	s.Thaw(long)
	first, second := s.Freeze(0), s.Freeze(0)
	for range 100 {
		s.Put("text", Value{Text: large})
	}
	if kept := first.Kept() + second.Kept(); kept < 50_000 || kept > 60_000 {
		t.Errorf("two keep one value between them, and count %d bytes", kept)
	}
}
