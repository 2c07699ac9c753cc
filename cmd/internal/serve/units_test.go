package serve

import (
	"math"
	"testing"

	"github.com/txbus/txbus/embedded"
)

func TestLargeSizeReachesTheBranch(t *testing.T) {
	var flags Settings
	if err := flags.SnapshotAfter.UnmarshalText([]byte("8GiB")); err != nil {
		t.Fatal(err)
	}
	var cfg embedded.Config
	flags.configure(&cfg)
	const want = min(8<<30, math.MaxInt)
	if external := flags.branchConfig().SnapshotAfter; external != want || cfg.SnapshotAfter != want {
		t.Errorf("--snapshot-after 8GiB gives %d on an external NATS, and %d on an embedded one", external, cfg.SnapshotAfter)
	}
}
