package sim

import (
	"bytes"
	"testing"

	"github.com/txbus/txbus/internal/tools/trace"
)

// The wider range that CI plays, without the race detector, is in the Makefile.
func TestSeeds(t *testing.T) {
	var total Stats
	for seed := range uint64(100) {
		stats, err := Run(NewWorld(seed))
		if err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		total.Add(stats)
	}
	if total.Committed < 500 || total.Aborted < 100 || total.Unknown == 0 {
		t.Errorf("the workload and faults should give every outcome, and got %+v", total)
	}
}

func TestSeedReplaysExactly(t *testing.T) {
	play := func(seed uint64) (uint64, string) {
		var out bytes.Buffer
		w := NewWorld(seed)
		w.Trace(trace.Lines(&out, false))
		if _, err := Run(w); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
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

func BenchmarkSeed(b *testing.B) {
	for seed := uint64(0); b.Loop(); seed++ {
		if _, err := Run(NewWorld(seed)); err != nil {
			b.Fatal(err)
		}
	}
}
