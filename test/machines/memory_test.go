package machines

import (
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/sim"
)

// A coordinator's free list keeps thousands of transactions for reuse, and no limit counts what they still point to.
func TestACoordinatorDropsWhatPlainTextHasRead(t *testing.T) {
	w, host := newWorld(t), &sim.Host{Name: "all"}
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
		w.RunUntil(time.Second, func() bool { return answer != "" })
		if !strings.HasSuffix(answer, "COMMIT OK") {
			t.Fatalf("the answer is %.80q", answer)
		}
	}
	if kept := heap() - before; kept > 8<<20 || w.Err() != nil {
		t.Errorf("%d MiB are kept; %v", kept>>20, w.Err())
	}
}

// The answer to a participant that knows of a lost vote waits for a read barrier. Meanwhile the commit is forgotten, and another transaction begins.
func TestALateAnswerIsNotAboutTheNextTransaction(t *testing.T) {
	w, host := newWorld(t), &sim.Host{Name: "all"}
	a := w.StartBranch(host, branch.Config{Name: "A", Sole: true})
	w.StartCoordinator(host, coord.Config{})
	var prepare bus.Message
	var committed []uint64
	w.Net.Intercept = func(_, _ *sim.Process, p *node.Packet, _ func()) (lost bool) {
		for _, m := range messagesOf(p) {
			switch {
			case m.Kind == bus.KindExecute:
				prepare = m
			case m.Kind == bus.KindResult && m.State == bus.Committed:
				committed = append(committed, m.Txn.N)
			}
			lost = lost || m.Kind == bus.KindOutcome // so the commit stays remembered
		}
		return lost
	}
	w.RunFor(3 * time.Second)
	w.StartClient(host, false).Begin(0).Submit(bus.EndCommit, bus.Op{Verb: bus.Deposit, Branch: "A", Name: "x", Amount: 1})
	w.RunFor(30 * time.Millisecond)

	next := prepare
	next.Txn.N, next.End = 2, bus.EndOpen
	e := bus.NewEncoder(prepare.Txn.Coord, 1<<20, func(_ []string, frame []byte) { a.Forge(&node.Packet{Subject: "branch.A.ops", Data: frame}) })
	e.Add(&bus.Message{Kind: bus.KindResolve, Txn: prepare.Txn, State: bus.Lost, Tokens: prepare.Tokens})
	e.Add(&bus.Message{Kind: bus.KindBeat, Seq: 1000, Nodes: []bus.Node{{Role: bus.Coordinator}}, Progress: &bus.Progress{High: 1}})
	e.Add(&next)
	e.Flush()
	w.RunFor(30 * time.Millisecond)
	if !slices.Equal(committed, []uint64{1, 1}) {
		t.Errorf("the branch says that %v have committed; %v", committed, w.Err())
	}
}
