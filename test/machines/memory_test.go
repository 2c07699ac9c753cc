package machines

import (
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/test/sim"
)

// A coordinator keeps the memory of thousands of commits for the next ones, and no limit counts what that points to.
func TestACoordinatorDropsWhatPlainTextHasRead(t *testing.T) {
	w, host := sim.NewWorld(1), &sim.Host{Name: "all"}
	w.StartBranch(host, branch.Config{Name: "A", Sole: true})
	w.StartCoordinator(host, coord.Config{})
	w.RunFor(3 * time.Second)
	w.StartClient(host, false).Begin(0).Submit(bus.EndCommit, bus.Op{Verb: bus.Set, Branch: "A", Name: "t", Text: strings.Repeat("v", bus.MaxTextBytes)})
	heap := func() int64 {
		w.RunFor(3 * time.Second)
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	caller, before := w.StartCaller(host), heap()
	for range 400 {
		var answer string
		caller.Ask("coord.any.run", "BEGIN\nGET A.t\nDEPOSIT A.x 1\nCOMMIT", func(text string) { answer = text })
		if w.RunUntil(time.Second, func() bool { return answer != "" }); !strings.HasSuffix(answer, "COMMIT OK") {
			t.Fatalf("the answer is %.80q", answer)
		}
	}
	if kept := heap() - before; kept > 8<<20 || w.Err() != nil {
		t.Errorf("%d MiB are kept; %v", kept>>20, w.Err())
	}
}
