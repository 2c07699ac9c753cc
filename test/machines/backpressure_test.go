package machines

import (
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/test/sim"
)

// A client that has been told "busy" refuses further transactions itself, and does not send them.
func TestAClientSparesACoordinatorThatIsFull(t *testing.T) {
	const limit = 1000
	w := newWorld(t)
	host := &sim.Host{Name: "all"}
	w.StartBranch(host, branch.Config{Name: "A", Sole: true})
	coordinator := w.StartCoordinator(host, coord.Config{MaxOpen: limit})
	w.RunFor(3 * time.Second)
	client, set := w.StartClient(host, false), bus.Op{Verb: bus.Set, Branch: "A", Name: "x"}
	offer := func(n int) (committed, busy int) {
		txns := make([]*sim.Txn, n)
		for i := range txns {
			txns[i] = client.Begin(0)
			txns[i].Submit(bus.EndCommit, set)
		}
		w.RunFor(400 * time.Millisecond)
		for _, txn := range txns {
			if txn.State == bus.Committed {
				committed++
			} else if txn.Ended() && txn.Failure.Cause == bus.Busy {
				busy++
			}
		}
		return committed, busy
	}
	refused := func() uint64 { return coordinator.Report(false).Aborts["busy"] }
	holder := client.Begin(0)
	holder.Submit(bus.EndOpen, set)
	w.RunFor(time.Second)

	if _, busy := offer(limit + 9); busy != 10 || refused() != 10 {
		t.Fatalf("%d were busy, and the coordinator has refused %d", busy, refused())
	}
	if _, busy := offer(5000); busy != 5000 || refused() != 10 {
		t.Fatalf("%d were busy, and the coordinator has refused %d in all", busy, refused())
	}
	holder.Submit(bus.EndCommit) // one that is open is never refused
	w.RunFor(2 * time.Second)    // too short for the client to lift its limit by itself, but nothing is open
	if committed, busy := offer(limit); holder.State != bus.Committed || busy != 0 || committed == 0 {
		t.Errorf("after the flood %d committed and %d were busy; the holder is %v", committed, busy, holder.State)
	}
}

func TestABusyBranchSlowsNoClientDown(t *testing.T) {
	w, host := newWorld(t), &sim.Host{Name: "all"}
	w.StartBranch(host, branch.Config{Name: "A", Sole: true, MaxKeyMemory: 1})
	w.StartCoordinator(host, coord.Config{})
	w.RunFor(3 * time.Second)
	client, deposit := w.StartClient(host, false), bus.Op{Verb: bus.Deposit, Branch: "A", Name: "x", Amount: 1}
	var txn *sim.Txn
	for _, key := range []string{"first", "second"} {
		txn = client.Begin(0)
		txn.Submit(bus.EndCommit, once.Everywhere(key, []bus.Op{deposit})...)
		w.RunFor(50 * time.Millisecond)
	}
	if txn.Failure == nil || txn.Failure.Cause != bus.Busy {
		t.Fatalf("the branch has no room for a key, and gives %v", txn.Failure)
	}
	for range 1000 {
		txn = client.Begin(0)
		txn.Submit(bus.EndCommit, deposit)
	}
	w.RunFor(time.Second)
	if txn.State != bus.Committed {
		t.Errorf("the last without a key gives %v", txn.Failure)
	}
}
