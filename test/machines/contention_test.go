package machines

import (
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/test/sim"
)

// A commit that becomes durable frees its lock a moment before the next in the queue goes on.
func TestAReportHasEveryWaitAtEveryMoment(t *testing.T) {
	const writers = 20
	w, host := newWorld(t), &sim.Host{Name: "all"}
	a := w.StartBranch(host, branch.Config{Name: "A", Sole: true, Durable: true})
	w.StartCoordinator(host, coord.Config{})
	w.RunFor(3 * time.Second)
	client := w.StartClient(host, false)
	for range writers {
		client.Begin(0).Submit(bus.EndCommit, bus.Op{Verb: bus.Set, Branch: "A", Name: "x"})
	}
	w.RunUntil(time.Second, func() bool {
		if r := a.Report(true); r.LockWaits > 0 && (len(r.Contended) != 1 || r.Contended[0].Waits != r.LockWaits) {
			t.Fatalf("of %d waits, the report has %+v", r.LockWaits, r.Contended)
		}
		return false
	})
	if waits := a.Report(true).LockWaits; waits != writers-1 {
		t.Errorf("there were %d waits", waits)
	}
}
