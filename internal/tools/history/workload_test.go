package history

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
)

// A verb that the workload never draws is one that neither the simulator nor `txbus verify` checks.
func TestEveryVerbIsDrawnAndModelled(t *testing.T) {
	w := Workload{Branches: []string{"A"}, Keys: 2, Whole: 0.5, Once: 0.5, Text: 0.5, Scan: 0.5, Snapshot: 0.2, Ledger: 0.5, Lives: []time.Duration{1},
		Events: 0.2, History: 0.3, Restore: 1}
	random, drawn := rand.New(rand.NewPCG(1, 1)), map[bus.Verb]bool{}
	for i := range 2000 {
		w.Backup = float64(i % 2)
		for _, op := range w.Next(random).Ops {
			drawn[op.Verb] = true
			if onKeys(&op) {
				state(nil).run([]bus.Op{op}, 0) // it panics at a verb that it does not know
			}
		}
	}
	for _, v := range bus.Verbs() {
		if !drawn[v] {
			t.Errorf("the workload never draws %s", v)
		}
	}
}
