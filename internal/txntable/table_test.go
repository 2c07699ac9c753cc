package txntable

import (
	"maps"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestItBehavesAsAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var table Table[int]
		model := map[uint64]*int{}
		number := rapid.OneOf(rapid.Uint64Range(0, 200), rapid.Uint64Range(math.MaxUint64-70, math.MaxUint64))
		remove := func(n uint64) {
			table.Delete(n)
			delete(model, n)
		}
		t.Repeat(map[string]func(*rapid.T){
			"set": func(t *rapid.T) {
				n := number.Draw(t, "n")
				model[n] = new(int)
				table.Set(n, model[n])
			},
			"delete": func(t *rapid.T) { remove(number.Draw(t, "n")) },
			"get": func(t *rapid.T) {
				if n := number.Draw(t, "n"); table.Get(n) != model[n] {
					t.Fatalf("entry %d is wrong", n)
				}
			},
			"delete on the way": func(t *rapid.T) {
				step := rapid.Uint64Range(0, 3).Draw(t, "step")
				for n, entry := range table.All() {
					if entry == nil || entry != model[n] {
						t.Fatalf("entry %d has been deleted", n)
					}
					remove(n + step)
				}
			},
			"": func(t *rapid.T) {
				var want []*int
				pages := map[uint64]bool{}
				for _, n := range slices.Sorted(maps.Keys(model)) {
					want, pages[n/pageSlots] = append(want, model[n]), true
				}
				if table.Len() != len(want) || !slices.Equal(table.List(), want) || len(table.pages) > len(pages)+1 {
					t.Fatalf("it has %d entries in %d pages, and should have %d in %d", table.Len(), len(table.pages), len(want), len(pages))
				}
			},
		})
	})
}
