package lock

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/testkit/transcript"
)

// An owner is its own age: 1 is the oldest.
type harness struct {
	*Table[int]
	requests map[int]map[string]*Request[int]
	wounded  map[int]bool
}

func newHarness(woundWait bool) *harness {
	b := &harness{Table: NewTable[int](nil, nil), requests: map[int]map[string]*Request[int]{}, wounded: map[int]bool{}}
	if woundWait {
		b.Table = NewTable(cmp.Compare[int], nil)
	}
	return b
}

func (b *harness) acquire(owner int, name string, mode bus.Mode) bool {
	if b.requests[owner] == nil {
		b.requests[owner] = map[string]*Request[int]{}
	}
	if b.requests[owner][name] == nil {
		b.requests[owner][name] = &Request[int]{Owner: owner, Name: name}
	}
	return b.Acquire(b.requests[owner][name], mode, 0)
}

func (b *harness) release(owner int) {
	for _, name := range slices.Sorted(maps.Keys(b.requests[owner])) {
		b.Release(b.requests[owner][name])
	}
	delete(b.requests, owner)
	delete(b.wounded, owner)
}

func (b *harness) events() (lines []string) {
	for _, c := range b.Granted {
		lines = append(lines, fmt.Sprintf("t%d is granted %s", c.Owner, c.Name))
	}
	for _, w := range b.Wounds {
		b.wounded[w.Victim] = true
		lines = append(lines, fmt.Sprintf("t%d wounds t%d on %s", w.Rival, w.Victim, w.Name))
	}
	b.Granted, b.Wounds = nil, nil
	return lines
}

func (b *harness) print() (lines []string) {
	for _, name := range b.Names() {
		line := name + ":"
		for _, c := range b.Holders(name) {
			line += fmt.Sprintf(" t%d/%s", c.Owner, c.Held())
		}
		for i, c := range b.Waiters(name) {
			line += map[bool]string{true: " <-"}[i == 0] + fmt.Sprintf(" t%d/%s", c.Owner, c.Wanted())
		}
		lines = append(lines, line)
	}
	return lines
}

// check returns a broken invariant, or "".
func (b *harness) check() string {
	var open []*Request[int]
	for _, byName := range b.requests {
		open = slices.AppendSeq(open, maps.Values(byName))
	}
	if err := b.CheckInvariants(open); err != nil {
		return err.Error()
	}
	waiting := 0
	for _, name := range b.Names() {
		holders, waiters := b.Holders(name), b.Waiters(name)
		waiting += len(waiters)
		if len(holders) == 0 || (len(waiters) > 0) != slices.Contains(b.Contended(), name) {
			return name + " has no holder, or is wrongly listed as contended or not"
		}
		for _, h := range holders[1:] {
			if h.Held().Conflicts(holders[0].Held()) {
				return name + " has holders that conflict"
			}
		}
		for _, w := range waiters {
			if !b.Blocks(b.Blocker(w), w) {
				return fmt.Sprintf("t%d waits on %s for nobody", w.Owner, name)
			}
		}
	}
	if waiting != b.Waiting() {
		return "the count of waiters is wrong"
	}
	if b.byAge != nil && b.deadlocked() {
		return "there is a cycle of waits in which nobody is wounded"
	}
	return ""
}

// deadlocked reports whether some would still wait after the wounded and the running had all ended.
func (b *harness) deadlocked() bool {
	blockers := map[int][]int{}
	for _, name := range b.Contended() {
		for _, w := range b.Waiters(name) {
			for _, other := range slices.Concat(b.Holders(name), b.Waiters(name)) {
				if b.Blocks(other, w) && !b.wounded[w.Owner] {
					blockers[w.Owner] = append(blockers[w.Owner], other.Owner)
				}
			}
		}
	}
	for before := -1; before != len(blockers); {
		before = len(blockers)
		maps.DeleteFunc(blockers, func(_ int, others []int) bool {
			return !slices.ContainsFunc(others, func(other int) bool { return blockers[other] != nil })
		})
	}
	return len(blockers) > 0
}

var modes = map[string]bus.Mode{"shared": bus.Shared, "escrow": bus.Escrow, "exclusive": bus.Exclusive}

// Commands: "policy wound-wait|detect", "tN MODE KEY" and "tN release". Each prints its effects and the table.
func TestScripts(t *testing.T) {
	transcript.Run(t, func(t *testing.T) func(string) []string {
		var b *harness
		return func(command string) []string {
			words := strings.Fields(command)
			owner, _ := strconv.Atoi(words[0][1:])
			switch {
			case words[0] == "policy":
				b = newHarness(words[1] == "wound-wait")
			case words[1] == "release":
				b.release(owner)
			default:
				b.acquire(owner, words[2], modes[words[1]])
			}
			lines := append(b.events(), b.print()...)
			if broken := b.check(); broken != "" {
				t.Errorf("after %q: %s", command, broken)
			}
			return lines
		}
	})
}

func TestInvariantsHoldUnderAnyOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := newHarness(rapid.Bool().Draw(t, "wound-wait"))
		for range rapid.IntRange(20, 120).Draw(t, "steps") {
			owner := rapid.IntRange(1, 6).Draw(t, "owner")
			waits := slices.ContainsFunc(slices.Collect(maps.Values(b.requests[owner])), func(c *Request[int]) bool { return c.Wanted() != 0 })
			if rapid.IntRange(0, 5).Draw(t, "release") == 0 {
				b.release(owner)
			} else if !waits {
				name, mode := rapid.SampledFrom([]string{"x", "y", "z"}).Draw(t, "key"), bus.Mode(rapid.IntRange(1, 3).Draw(t, "mode"))
				held := b.acquire(owner, name, mode)
				if c := b.requests[owner][name]; held != (c.Wanted() == 0) || held && c.Held() != mode && c.Held() != bus.Exclusive {
					t.Fatalf("Acquire(%s) = %v, but it holds %s and wants %s", mode, held, c.Held(), c.Wanted())
				}
			}
			b.events()
			if broken := b.check(); broken != "" {
				t.Fatalf("%s:\n%s", broken, strings.Join(b.print(), "\n"))
			}
		}
		for owner := 1; owner <= 6; owner++ {
			b.release(owner)
		}
		if b.Locked()+b.Waiting()+len(b.Contended()) != 0 {
			t.Fatalf("left over: %v", b.print())
		}
	})
}

// Comparisons stand in for time, which a test must not measure.
func TestLongQueueCostsLittleMoreThanLinear(t *testing.T) {
	const n = 10_000
	comparisons := 0
	table := NewTable(func(a, b int) int {
		comparisons++
		return cmp.Compare(a, b)
	}, nil)
	requests := make([]Request[int], 2*n)
	for i := range requests {
		requests[i] = Request[int]{Owner: i, Name: "hot"}
		table.Acquire(&requests[i], map[bool]bus.Mode{true: bus.Shared, false: bus.Exclusive}[i < n], 0)
	}
	for i := range requests {
		if requests[i].Held() == 0 {
			t.Fatalf("request %d has not been granted in its turn", i)
		}
		table.Release(&requests[i])
	}
	if comparisons > 30*n {
		t.Errorf("%d readers and %d writers took %d comparisons", n, n, comparisons)
	}
}
