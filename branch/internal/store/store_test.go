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
)

// Enough keys for trees of several levels, where an iterator has to turn round between nodes.
func TestWalksAndSumsOfLiveAndFrozenKeys(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.StringMatching("[abé]{1,7}")
		s, want := New(), map[string]bus.Row{}
		change := func() {
			for _, key := range rapid.SliceOfN(name, rapid.SampledFrom([]int{0, 400}).Draw(t, "least"), 500).Draw(t, "keys") {
				switch row := want[key]; {
				case strings.HasSuffix(key, "a"):
					s.Add(s.Open(key), int64(len(key)))
					want[key] = bus.Row{Name: key, Kind: bus.Account, Amount: row.Amount + int64(len(key))}
				case row.Text == "vv":
					s.DeleteText(key)
					delete(want, key)
				default:
					s.SetText(key, row.Text+"v")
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
			if got := keys.Get(after); got.Kind != want[after].Kind || got.Amount != want[after].Amount || got.Text != want[after].Text {
				t.Fatalf("%s is %v, want %v", after, got, want[after])
			}
		}
		change()
		first, thenFirst := s.Freeze(), maps.Clone(want)
		change()
		second, thenSecond := s.Freeze(), maps.Clone(want)
		change()
		check(second.Keys, thenSecond)
		s.Thaw(second)
		change()
		for range 10 {
			check(first.Keys, thenFirst)
			check(s.Keys(), want)
		}
	})
}

func TestATotalMayPass64BitsOnItsWay(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var total Total
		want := new(big.Int)
		for _, n := range rapid.SliceOf(rapid.SampledFrom([]int64{math.MaxInt64, math.MinInt64, -1, 1})).Draw(t, "balances") {
			if rapid.Bool().Draw(t, "remove") {
				total.Remove(n)
				want.Sub(want, big.NewInt(n))
			} else {
				total.Add(n)
				want.Add(want, big.NewInt(n))
			}
		}
		if sum, fits := total.Sum(); fits != want.IsInt64() || fits && sum != want.Int64() {
			t.Fatalf("got %d and %t, want %s", sum, fits, want)
		}
	})
}

func TestFrozenAccountsDoNotChange(t *testing.T) {
	const n = 2*pageSlots + 10
	s := New()
	for i := range n {
		s.Add(s.Open(strconv.Itoa(i)), int64(i))
	}
	frozen := s.Freeze()
	for i := range 2 * n {
		s.Add(s.Open(strconv.Itoa(i)), 1)
	}
	for i := range n + 1 {
		if name, balance, ok := frozen.Account(i); ok != (i < n) || ok && (string(name) != strconv.Itoa(i) || balance != int64(i)) {
			t.Fatalf("frozen account %d is %q = %d, %v", i, name, balance, ok)
		}
	}
	if slot, ok := s.Find("7"); !ok || s.Balance(slot) != 8 || s.Len() != 2*n {
		t.Errorf("the live accounts have not changed as they should")
	}
}

// A long snapshot must not be charged for what short ones beside it make the store copy.
func TestWhatIsKeptCountsOnce(t *testing.T) {
	s, large := New(), strings.Repeat("x", 50_000)
	for i := range pageSlots {
		s.Open(strconv.Itoa(i))
	}
	s.SetText("text", large)
	s.AddReceipt(Receipt{Key: "key", Digest: large, Expires: 1})
	long := s.Freeze()
	for i := range 100 {
		short := s.Freeze()
		s.Add(0, 1)
		s.SetText("text", large+strconv.Itoa(i))
		s.Expire(1)
		if kept := short.Kept(); kept < 58_000 {
			t.Fatalf("round %d keeps a page and a value, and counts %d bytes", i, kept)
		}
		s.Thaw(short)
	}
	if kept := long.Kept(); kept < 108_000 || kept > 120_000 {
		t.Errorf("it keeps a page, a value and a receipt, and counts %d bytes", kept)
	}
	s.Thaw(long)
	first, second := s.Freeze(), s.Freeze()
	for range 100 {
		s.SetText("text", large)
	}
	if kept := first.Kept() + second.Kept(); kept < 50_000 || kept > 60_000 {
		t.Errorf("two keep one value between them, and count %d bytes", kept)
	}
}

func TestReceiptsExpire(t *testing.T) {
	s := New()
	s.AddReceipt(Receipt{Key: "late", Expires: 1000})
	s.AddReceipt(Receipt{Key: "a", Expires: 10})
	s.AddReceipt(Receipt{Key: "b", Expires: 20})
	s.AddReceipt(Receipt{Key: "a", Expires: 30}) // as a replay finds it, when the key was used again after it had expired
	if s.Expire(20); s.Receipt("b") != nil || s.Receipt("a") == nil {
		t.Errorf("at 20: a is %v and b is %v", s.Receipt("a"), s.Receipt("b"))
	}
}
