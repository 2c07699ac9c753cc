package machines

import (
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
			w := sim.NewWorld(1)
			w.StartBranch(&sim.Host{Name: "A"}, branch.Config{Name: "A", Sole: true})
			w.StartCoordinator(&sim.Host{Name: "c"}, coord.Config{})
			w.RunFor(3 * time.Second)
			copies := map[string]int{}
			w.Net.Intercept = func(_, to *sim.Process, p *node.Packet, _ func()) bool {
				if len(p.Data) < bus.MaxTextBytes {
					return false
				}
				if copies[to.Name]++; to.Name == c.paused && copies[to.Name] == 1 {
					to.Pause(2500 * time.Millisecond)
				}
				return to.Name == c.lostTo && copies[to.Name] == 1
			}
			ops := make([]bus.Op, 8)
			for i := range ops {
				ops[i] = bus.Op{Verb: bus.Set, Branch: "A", Name: "t", Text: strings.Repeat("v", bus.MaxTextBytes)}
			}
			txn := w.StartClient(&sim.Host{Name: "client"}, false).Begin(0)
			txn.Submit(bus.EndCommit, ops...)
			w.RunFor(10 * time.Second)
			if w.Err() != nil || txn.Standing != bus.Committed || copies["c"] != c.toCoord || copies["A"] != c.toBranch {
				t.Errorf("%v, %v, after %v copies; want a commit after %d to c and %d to A", w.Err(), txn.Standing, copies, c.toCoord, c.toBranch)
			}
		})
	}
}
