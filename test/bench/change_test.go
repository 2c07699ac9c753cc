package bench

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/txbus/txbus/test/internal/harness"
)

// BenchmarkChange tells what the tree costs plain transfers, against the programs of the commit in $BASE. It only prints: a
// figure of one change has no place in the docs.
func BenchmarkChange(b *testing.B) {
	const pairs = 11
	if os.Getenv("BASE") == "" {
		b.Skip("set BASE to a commit")
	}
	programs := [2]string{harness.Released(b, os.Getenv("BASE"), "txbus"), harness.Binary(b, "txbus")}
	for _, clients := range []int{64, 1024} {
		var ratios []float64
		for pair := range pairs {
			var rates [2]float64
			for _, i := range [2]int{pair % 2, 1 - pair%2} {
				server, url := harness.UpWith(b, programs[i], "--data", b.TempDir())
				rates[i] = harness.BenchWith(b, programs[i], url, load(clients, 10_000, 3*time.Second)).CommitsPerSecond
				server.Kill()
			}
			ratios = append(ratios, rates[1]/rates[0])
		}
		fmt.Printf("%d in flight: %.1f%% of the base's rate, the median of %d pairs from %.0f%% to %.0f%%\n",
			clients, 100*harness.Median(ratios), pairs, 100*slices.Min(ratios), 100*slices.Max(ratios))
	}
}
