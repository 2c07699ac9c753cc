package machines

import (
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

// Reading a copy of a large request costs as much as reading the first. A node that is sent one whenever it is slow
// never catches up.
func TestALargeRequestIsRepeatedOnlyIfItWasLost(t *testing.T) {
	for _, c := range []struct {
		name, paused, lostTo string
		toCoord, toBranch    int
	}{
		{name: "a slow coordinator", paused: "c", toCoord: 1, toBranch: 1},
		{name: "a slow branch", paused: "A", toCoord: 1, toBranch: 1},
		{name: "lost before the coordinator", lostTo: "c", toCoord: 2, toBranch: 1},
		{name: "lost before the branch", lostTo: "A", toCoord: 1, toBranch: 2},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWorld(t)
			w.StartBranch(&sim.Host{Name: "A"}, branch.Config{Name: "A", Sole: true})
			w.StartCoordinator(&sim.Host{Name: "c"}, coord.Config{})
			w.RunFor(3 * time.Second)
			const request = 8 * bus.MaxTextBytes
			sent := map[string]int{} // in bytes, since a copy goes in pieces
			w.Net.Intercept = func(_, to *sim.Process, p *node.Packet, _ func()) bool {
				if len(p.Data) < bus.MinPayload {
					return false
				}
				first := sent[to.Name] == 0
				sent[to.Name] += len(p.Data)
				if to.Name == c.paused && first {
					to.Pause(2500 * time.Millisecond)
				}
				return to.Name == c.lostTo && first
			}
			ops := make([]bus.Op, 8)
			for i := range ops {
				ops[i] = bus.Op{Verb: bus.Set, Branch: "A", Name: "t", Text: strings.Repeat("v", bus.MaxTextBytes)}
			}
			txn := w.StartClient(&sim.Host{Name: "client"}, false).Begin(0)
			txn.Submit(bus.EndCommit, ops...)
			w.RunFor(10 * time.Second)
			copies := map[string]int{"c": (sent["c"] + request/2) / request, "A": (sent["A"] + request/2) / request}
			if w.Err() != nil || txn.State != bus.Committed || copies["c"] != c.toCoord || copies["A"] != c.toBranch {
				t.Errorf("%v, %v, after %v copies; want a commit after %d to c and %d to A", w.Err(), txn.State, copies, c.toCoord, c.toBranch)
			}
		})
	}
}

// A leaf node's connection goes down for a second over a message that is too large for its far end. No node of txbus is connected
// there, so none is told that max_payload.
func TestALimitThatNobodyStatesIsFound(t *testing.T) {
	set := []bus.Op{{Verb: bus.Set, Branch: "A", Name: "t", Text: strings.Repeat("v", 40_000)}}
	deposit := []bus.Op{{Verb: bus.Deposit, Branch: "A", Name: "x", Amount: 1}}
	for _, c := range []struct {
		name, beyond    string
		limit, together int
		ops             []bus.Op
	}{
		{"a request", "client", 32 << 10, 1, set},
		{"a request between nodes", "A", 32 << 10, 1, set},
		{"the least limit", "client", bus.MinPayload, 1, set},
		{"a reply", "client", 8 << 10, 1, slices.Repeat([]bus.Op{{Verb: bus.Get, Branch: "A", Name: "t"}}, 30)},
		{"a batch", "client", 4 << 10, 1000, deposit},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWorld(t)
			hosts := map[string]*sim.Host{"A": {Name: "A"}, "c": {Name: "c"}, "client": {Name: "client"}}
			w.StartBranch(hosts["A"], branch.Config{Name: "A", Sole: true})
			w.StartCoordinator(hosts["c"], coord.Config{})
			w.RunFor(3 * time.Second)
			w.StartClient(hosts["c"], false).Begin(0).Submit(bus.EndCommit, set...)
			w.RunFor(time.Second)
			drops, far, upAt := 0, hosts[c.beyond], time.Duration(0)
			w.Net.Intercept = func(from, to *sim.Process, p *node.Packet, _ func()) bool {
				if len(p.Data) <= c.limit || from.Host != far && to.Host != far {
					return false
				}
				if w.Now() >= upAt {
					drops++
					upAt = w.Now() + time.Second
					w.Net.Cut(far, nil, time.Second)
					w.Net.Cut(nil, far, time.Second)
				}
				return true
			}
			client := w.StartClient(hosts["client"], false)
			for _, allowed := range []int{5, 0} {
				drops = 0
				var txns []*sim.Txn
				for range c.together {
					txn := client.Begin(0)
					txn.Submit(bus.EndCommit, c.ops...)
					txns = append(txns, txn)
				}
				w.RunFor(time.Minute)
				undone := slices.DeleteFunc(txns, func(txn *sim.Txn) bool { return txn.State == bus.Committed })
				if w.Err() != nil || len(undone) > 0 || drops > allowed || drops == 0 && allowed > 0 {
					t.Fatalf("%v; %d have not committed, and the connection went down %d times, of %d allowed", w.Err(), len(undone), drops, allowed)
				}
			}
		})
	}
}
