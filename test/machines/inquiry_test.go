package machines

import (
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/sim"
)

// A branch indexes its transactions at the first inquiry. One that commits a moment later must be found too.
func TestAnInquiryFindsACommitSinceTheLastOne(t *testing.T) {
	w, host := newWorld(t), &sim.Host{Name: "all"}
	a := w.StartBranch(host, branch.Config{Name: "A", Sole: true})
	w.StartCoordinator(host, coord.Config{})
	w.RunFor(3 * time.Second)
	var prepare bus.Message
	var verdict bus.TxnState
	w.Net.Intercept = func(_, _ *sim.Process, p *node.Packet, _ func()) (lost bool) {
		for _, m := range messagesOf(p) {
			switch m.Kind {
			case bus.KindExecute:
				prepare = m
			case bus.KindVerdict:
				verdict = m.State
			default:
				lost = m.Kind == bus.KindOutcome // so the commit stays remembered
			}
		}
		return lost
	}
	commit := func() {
		w.StartClient(host, false).Begin(0).Submit(bus.EndCommit, bus.Op{Verb: bus.Deposit, Branch: "A", Name: "x", Amount: 1})
		w.RunFor(30 * time.Millisecond)
	}
	for round := range 4 { // a tick may come between two, but not between all
		commit()
		verdict = bus.Running
		e := bus.NewEncoder(prepare.Txn.Coord, 1<<20, func(_ []string, frame []byte) { a.Forge(&node.Packet{Subject: "branch.A.ops", Data: frame}) })
		e.Add(&bus.Message{Kind: bus.KindInquire, Txn: bus.TxnID{Coord: prepare.Txn.Coord}, About: prepare.Ref, Tokens: prepare.Tokens})
		e.Flush()
		w.RunFor(30 * time.Millisecond)
		if verdict != bus.Committed || prepare.Txn.N != uint64(round+1) {
			t.Fatalf("the verdict on %v is %v", prepare.Txn, verdict)
		}
	}
}
