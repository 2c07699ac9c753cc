package store

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/txbus/txbus/bus"
)

func TestRangeMergesBothKindsInOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.StringMatching("[ab]{1,4}")
		s, isText := New(), rapid.MapOf(name, rapid.Bool()).Draw(t, "keys")
		for key, text := range isText {
			if text {
				s.Texts.Set(key, "v")
			} else {
				s.Accounts.Open(key)
			}
		}
		prefix, after := rapid.StringMatching("[ab]{0,2}").Draw(t, "prefix"), rapid.StringMatching("[ab]{0,3}").Draw(t, "after")
		limit := rapid.IntRange(1, 8).Draw(t, "limit")
		want := slices.DeleteFunc(slices.Sorted(maps.Keys(isText)), func(key string) bool { return !strings.HasPrefix(key, prefix) || key <= after })
		rows, more := s.Range(prefix, after, limit, 1<<20)
		same := slices.EqualFunc(rows, want[:min(limit, len(want))], func(r bus.Row, key string) bool {
			return r.Name == key && (r.Kind == bus.Text) == isText[key]
		})
		if !same || more != (len(want) > limit) {
			t.Fatalf("got %v and %v, want %v", rows, more, want)
		}
	})
}

func TestFrozenAccountsDoNotChange(t *testing.T) {
	const n = 2*pageSlots + 10
	a := NewAccounts()
	for i := range n {
		a.Add(a.Open(strconv.Itoa(i)), int64(i))
	}
	frozen := a.Freeze()
	for i := range 2 * n {
		a.Add(a.Open(strconv.Itoa(i)), 1)
	}
	for i := range n + 1 {
		if name, balance, ok := frozen.Next(); ok != (i < n) || ok && (string(name) != strconv.Itoa(i) || balance != int64(i)) {
			t.Fatalf("frozen account %d is %q = %d, %v", i, name, balance, ok)
		}
	}
	if slot, ok := a.Find("7"); !ok || a.Balance(slot) != 8 || a.Len() != 2*n {
		t.Errorf("the live accounts have not changed as they should")
	}
}

func TestReceiptsExpire(t *testing.T) {
	var r Receipts
	r.Add(Receipt{Key: "late", Expires: 1000})
	r.Add(Receipt{Key: "a", Expires: 10})
	r.Add(Receipt{Key: "b", Expires: 20})
	r.Add(Receipt{Key: "a", Expires: 30}) // as a replay finds it, when the key was used again after it had expired
	if r.Expire(20); r.Find("b") != nil || r.Find("a") == nil {
		t.Errorf("at 20: a is %v and b is %v", r.Find("a"), r.Find("b"))
	}
}
