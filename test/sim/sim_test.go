package sim

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"

	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/tools/trace"
)

// The wider range that CI plays, without the race detector, is in the Makefile.
func TestSeeds(t *testing.T) {
	CheckInvariants(t)
	var total Stats
	for seed := range uint64(100) {
		stats, err := Run(NewWorld(seed))
		if err != nil {
			t.Fatal(err)
		}
		total.Add(stats)
	}
	if total.Committed < 500 || total.Aborted < 100 || total.Unknown == 0 {
		t.Errorf("the workload and faults should give every outcome, and got %+v", total)
	}
}

func TestSeedReplaysExactly(t *testing.T) {
	CheckInvariants(t)
	play := func(seed uint64) (uint64, string) {
		var out bytes.Buffer
		w := NewWorld(seed)
		w.Trace(trace.Lines(&out, false))
		if _, err := Run(w); err != nil {
			t.Fatal(err)
		}
		return w.Digest(), out.String()
	}
	seen := map[uint64]bool{}
	for seed := uint64(1000); seed < 1040; seed++ {
		digest, lines := play(seed)
		if again, linesAgain := play(seed); again != digest || linesAgain != lines {
			t.Fatalf("seed %d went another way the second time", seed)
		}
		if seen[digest] {
			t.Fatalf("seed %d went the same way as an earlier one", seed)
		}
		seen[digest] = true
	}
}

func TestABrokenInvariantFailsItsSeed(t *testing.T) {
	CheckInvariants(t)
	w := NewWorld(7)
	w.Logger = func(*Host) *slog.Logger { // which is called as a node starts
		invariant.Check(!invariant.Strict(), "holds add up")
		return slog.New(slog.DiscardHandler)
	}
	_, err := Run(w)
	if err == nil {
		t.Fatal("the seed passes")
	}
	if line, _, _ := strings.Cut(err.Error(), "\n"); !strings.HasPrefix(line, "seed 7: ") || !strings.HasSuffix(line, "holds add up") {
		t.Errorf("the first line lacks the seed or the rule: %s", line)
	}
}

// The setting holds for the whole process, where it would slow a benchmark down.
func TestInvariantsAreCheckedOnlyWhileATestAsks(t *testing.T) {
	t.Run("asking", func(t *testing.T) { CheckInvariants(t) })
	if _, err := Run(NewWorld(1)); err != nil || invariant.Strict() {
		t.Errorf("strict is %v, and the seed gives %v", invariant.Strict(), err)
	}
}

func BenchmarkSeed(b *testing.B) {
	for seed := uint64(0); b.Loop(); seed++ {
		if _, err := Run(NewWorld(seed)); err != nil {
			b.Fatal(err)
		}
	}
}
