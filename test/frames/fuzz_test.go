// Package frames fuzzes the machines with frames that are well formed and wrong. A small cluster plays a story on the
// simulator's network, and the input says which of its messages to copy, how to edit them, and when to deliver them.
//
// A node that is lied to may give wrong answers. It must not panic, spin, allocate out of proportion or commit a
// negative balance, and a branch's holds, escrow and locks must agree after every step. Each target says what the node
// must still do afterwards. With FRAMES_TRACE set, a test prints its messages.
package frames

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/tools/trace"
	"github.com/txbus/txbus/test/sim"
)

const (
	// endTime is longer than any machine waits for a node that is down.
	endTime = 45 * time.Second
	// maxAllocated is several times what a story and its forgeries take.
	maxAllocated = 32 << 20
)

// fuzz adds forgeries that a salt picks to those of the input. A run takes a millisecond, which is too slow to get far by
// a byte at a time.
func fuzz(f *testing.F, always uint8, test func(c *cluster, plan []byte)) {
	for shape := range uint8(shapes) {
		f.Add(shape, uint64(shape)+1, bytes.Repeat([]byte{shape}, forgeryBytes))
	}
	f.Fuzz(func(t *testing.T, shape uint8, salt uint64, input []byte) {
		r := rand.New(rand.NewPCG(salt, 0))
		plan := make([]byte, salt%maxForgeries*forgeryBytes)
		for i := range plan {
			plan[i] = byte(r.Uint32())
		}
		plan = append(plan, input[:min(len(input), maxForgeries*forgeryBytes)]...)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		c := newCluster(t, shape|always)
		if os.Getenv("FRAMES_TRACE") != "" {
			c.Trace(trace.Lines(os.Stdout, false))
		}
		test(c, plan)
		if c.Err() != nil {
			t.Fatal(c.Err())
		}
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; used > maxAllocated {
			t.Fatalf("the cluster has allocated %d bytes", used)
		}
	})
}

func (c *cluster) crash(names ...string) {
	for _, name := range names {
		c.nodes[name].Crash()
	}
}

// awaitEnds cancels the transactions that a story has left idle, and waits for all to end.
func (c *cluster) awaitEnds(when string) {
	for _, t := range c.txns {
		t.OnReply = t.Cancel
		if !t.Busy() {
			t.Cancel()
		}
	}
	open := func(t *sim.Txn) bool { return !t.Ended() }
	if !c.RunUntil(endTime, func() bool { return !slices.ContainsFunc(c.txns, open) }) && c.Err() == nil {
		c.Failf("%s, a transaction does not end: %s", when, c.txns[slices.IndexFunc(c.txns, open)])
	}
	c.RunFor(time.Millisecond)
}

// mustCommit runs a whole transaction, once the nodes have had time to meet.
func (c *cluster) mustCommit(op bus.Op) {
	c.RunFor(time.Second)
	t := c.client.Begin(0)
	t.Submit(bus.EndCommit, op)
	c.RunUntil(endTime, t.Ended)
	if t.State != bus.Committed {
		c.Failf("after the forgeries, a transaction does not commit: %s", t)
	}
}

// Once its peers have gone, a branch keeps no lock but a vote's. Whatever it has logged, it can replay.
func FuzzBranchFrames(f *testing.F) {
	fuzz(f, 0, func(c *cluster, plan []byte) {
		c.play(plan, func(to *sim.Process, _ string) bool { return to.Name == "A" })
		c.client.Crash()
		c.crash("B", "c1", "c2")
		c.RunFor(4 * time.Second)
		report := c.nodes["A"].Report(true)
		for _, lock := range report.Locks {
			for _, party := range slices.Concat(lock.Holders, lock.Waiters) {
				if party.State != "prepared" && party.State != "in doubt" {
					c.Failf("%s is still %s at %s", party.Txn, party.State, lock.Name)
				}
			}
		}
		if c.durable["A"] || report.Role != bus.Owner.String() {
			c.crash("A")
			c.start("A").OnExit = nil
		}
		c.start("c3")
		c.client = c.StartClient(&sim.Host{Name: "later"}, false)
		c.mustCommit(bus.Op{Verb: bus.Lookup, Branch: "A", Name: "untouched"})
		if keys := c.nodes["A"].Report(false).Keys; report.Role == bus.Owner.String() && keys != report.Keys {
			c.Failf("it had %d keys, and now has %d", report.Keys, keys)
		}
	})
}

// Once the branches have gone, a coordinator ends every transaction, and serves a new branch. It blames no operation
// that does not exist.
func FuzzCoordinatorFrames(f *testing.F) {
	fuzz(f, 0, func(c *cluster, plan []byte) {
		c.play(plan, func(to *sim.Process, subject string) bool {
			return strings.HasSuffix(subject, ".inbox") || strings.HasPrefix(subject, "txbus.coord.") ||
				subject == "txbus.beat.branches" && to.Name != "A" && to.Name != "B"
		})
		c.crash("A", "B")
		c.awaitEnds("with the branches gone")
		for _, t := range c.txns {
			if t.Failure != nil && t.Failure.Cause == bus.NotFound && t.Done == len(t.Ops) {
				c.Failf("a key is not found, and no operation has failed: %s", t)
			}
		}
		c.start("new")
		if c.nodes["c1"].Alive() || c.nodes["c2"].Alive() {
			c.mustCommit(bus.Op{Verb: bus.Set, Branch: "NEW", Name: "t"})
		}
		c.client.Crash()
		c.RunFor(4 * time.Second)
		for _, name := range []string{"c1", "c2"} {
			if r := c.nodes[name].Report(false); r.Open+r.Sessions != 0 {
				c.Failf("with its client gone, %s has %d transactions and %d sessions", name, r.Open, r.Sessions)
			}
		}
	})
}

// No false report keeps the detector from breaking a true deadlock. It takes a false confirmation to abort a bystander.
func FuzzDetectorFrames(f *testing.F) {
	fuzz(f, detects, func(c *cluster, plan []byte) {
		c.story = (*cluster).deadlock
		c.play(plan, func(_ *sim.Process, subject string) bool { return strings.HasPrefix(subject, "txbus.detector.") })
		c.awaitEnds("after the forgeries")
		for _, t := range c.bystanders {
			if t.State != bus.Committed && !slices.Contains(c.forged, bus.KindConfirmed) {
				c.Failf("it was in no cycle: %s", t)
			}
		}
		c.RunFor(2 * time.Second)
		if c.Leftovers() != "" {
			c.Failf("%s", c.Leftovers())
		}
	})
}

// Each transaction ends once, in an outcome that the client's callers know. Then the client finds a new coordinator.
func FuzzSessionFrames(f *testing.F) {
	fuzz(f, 0, func(c *cluster, plan []byte) {
		c.play(plan, func(to *sim.Process, _ string) bool { return to == c.client.Process })
		c.crash("c1", "c2")
		c.start("c3")
		c.awaitEnds("with its coordinators gone")
		c.RunFor(4 * time.Second)
		c.mustCommit(bus.Op{Verb: bus.Set, Branch: "A", Name: "untouched"})
	})
}

// Whatever a watcher asks, it gets one answer in JSON, with only changes that it has asked for.
func FuzzWatchRequests(f *testing.F) {
	for _, request := range []string{``, `{}`, `{"from":"1"}`, `{"from":"0","at":"99","prefix":"x"}`, `{"from":"2","at":"18446744073709551615","prefix":"t\""}`} {
		f.Add(true, request)
		f.Add(false, request)
	}
	f.Fuzz(func(t *testing.T, durable bool, request string) {
		if bus.IsFrame([]byte(request)) || len(request) > 1<<16 {
			t.Skip()
		}
		c := newCluster(t, map[bool]uint8{false: keepsHistory, true: keepsHistory | durableA}[durable])
		for _, lines := range []string{`DEPOSIT A.x 1; SET A.t" ","key":"A.x; COMMIT`, "DEPOSIT A.x 1; COMMIT"} {
			c.run(lines)
			c.RunFor(50 * time.Millisecond)
		}
		if durable { // so that it must search the stream
			c.crash("A")
			c.start("A")
			c.RunFor(time.Second)
		}
		var answers []string
		c.StartCaller(&sim.Host{Name: "watcher"}).Ask(bus.Subjects{}.Watch("A"), request, func(text string) { answers = append(answers, text) })
		c.RunFor(2 * changes.PollTime)
		var asked changes.Request
		var answer changes.Answer
		if c.Err() != nil || len(answers) != 1 || json.Unmarshal([]byte(answers[0]), &answer) != nil || (answer.Next == 0) == (answer.Error == nil) {
			t.Fatalf("the answers are %q, and the error %v", answers, c.Err())
		}
		_ = json.NewDecoder(strings.NewReader(request)).Decode(&asked) // a bad one gets no changes
		for _, change := range answer.Changes {
			if !strings.HasPrefix(change.Key, "A."+asked.Prefix) || asked.From == nil || change.Seq < *asked.From || change.Seq >= answer.Next {
				t.Errorf("it gets %s", &change)
			}
		}
	})
}
