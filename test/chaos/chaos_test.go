// Package chaos runs `txbus verify`, and a harness.Ledger that is totalled in snapshots, against real processes on a three-server NATS
// cluster, while it restarts them in turn, kills them, pauses them and cuts their connections. Then it checks the
// streams of events and changes against the ledger. Apart from that, it sets a crowd of clients on a cluster that has no
// faults. `make chaos TIME=20m` is the long form.
package chaos

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestMain(m *testing.M) {
	invariant.SetStrict(true)
	harness.Prepare("txbus", "txbus"+harness.NoRace, "nats-server")
	m.Run()
}

var duration = flag.Duration("chaos.time", 20*time.Second, "how long the faults go on")

var branches = []string{"A", "B", "C"}

type node struct {
	*harness.Member
	proxy *harness.Proxy
}

type cluster struct {
	t     *testing.T
	nats  *harness.NATS
	nodes []*node
	// verifier is between `txbus verify` and NATS.
	verifier *harness.Proxy
}

func TestChaos(t *testing.T) {
	c := &cluster{t: t, nats: harness.StartNATS(t, 3, true, "")}
	policy := []string{"wound-wait", "detect"}[rand.IntN(2)]
	t.Logf("--deadlock %s", policy)
	// Each process has a coordinator and two branches, so each branch has a standby.
	for i := range branches {
		n := &node{proxy: harness.StartProxy(t, c.nats.Addresses...)}
		n.Member = harness.StartMember(t, "txbus",
			branches[i], branches[(i+1)%3], "--nats", n.proxy.Address, "--deadlock", policy,
			"--durable", "--replicas", "3", "--snapshot-after", "200000", "--retention", "5s", "--history", "24h",
		)
		c.nodes = append(c.nodes, n)
	}
	o := harness.Observe(t, c.nats.URL(), "")
	for _, n := range c.nodes {
		n.Stderr.Await(t, "ready")
	}
	o.AwaitBranches(t, branches...)
	ledger := harness.OpenLedger(t, o.Client, branches...)
	// JetStream would take a repeated event for a duplicate, and hide it.
	harness.At(t, c.nats).Put(jetstream.StreamConfig{
		Name: "TXBUS-EVENTS", Subjects: []string{"txbus.events.>"}, Replicas: 3, AllowAtomicPublish: true, Duplicates: 100 * time.Millisecond,
	})
	ledger.Publishes = true
	watchers := ledger.Follow(t, o.Client)
	stop := ledger.Load(t, o.Client, *duration+harness.Patience)
	snapshots := ledger.Watch(t, o.Client)
	c.verifier = harness.StartProxy(t, c.nats.Addresses...)
	verify := harness.Start(t, "txbus", "verify", "--nats", c.verifier.Address, "--duration", duration.String(), "--picture", harness.Root()+"/bin/violation.html")
	verify.Stderr.Await(t, "rounds")

	counts := map[string]int{}
	end := time.Now().Add(*duration)
	for c.deploy(counts, o); time.Now().Before(end) && !verify.Exited(); {
		c.addSlowConsumer()
		heal := []func(){c.strike(counts, rand.IntN(7))}
		if rand.IntN(3) == 0 {
			heal = append(heal, c.strike(counts, rand.IntN(5))) // never a second NATS server
		}
		time.Sleep(time.Duration(rand.Int64N(int64(6 * time.Second))))
		for _, f := range heal {
			f()
		}
		c.revive()
		ledger.AwaitCommits(t, 20)
		if rand.IntN(5) == 0 && time.Until(end) > 20*time.Second {
			c.roll(counts) // in the wake of a fault, which may still fail a call
		}
	}
	stop()
	c.revive()
	if n := snapshots(); n == 0 {
		t.Error("no snapshot could be read")
	} else {
		t.Logf("snapshots: %d, each with the right total", n)
	}
	t.Logf("faults: %v", counts)
	t.Logf("verify: %s", verify.Succeeds())
	ledger.Audit(t, o.Client)
	t.Logf("ledger: %d acknowledged transfers, each found once on both sides", ledger.Commits())
	o.AwaitQuiet(t, 9)
	events, changes := ledger.AuditStreams(t, o, watchers)
	t.Logf("streams: %d events and %d changes, each once and in order", events, changes)
}

// deploy restarts every node in turn while nothing else is amiss, so that no call may fail.
func (c *cluster) deploy(counts map[string]int, o *harness.Observer) {
	var ops []client.Op
	for _, name := range branches {
		ops = append(ops, client.Create(name+".deploy", 1<<40))
	}
	if _, err := o.Client.Run(c.t.Context(), client.Whole{Ops: ops}); err != nil {
		c.t.Fatal(err)
	}
	calls := harness.StartCalls(c.t, o, len(harness.CallKinds), func() (a, b string) {
		i := rand.IntN(3)
		return branches[i] + ".deploy", branches[(i+1)%3] + ".deploy"
	})
	calls.AwaitEach(c.t)
	c.roll(counts)
	calls.AwaitEach(c.t)
	seen := calls.Stop()
	if len(seen.Failed) > 0 {
		c.t.Errorf("a deploy has failed %d calls, the first with %v", len(seen.Failed), seen.Failed[0])
	}
	c.t.Logf("deploy: %d calls, the slowest in %v", seen.Total(), seen.Slowest)
}

func (c *cluster) roll(counts map[string]int) {
	var members []*harness.Member
	for _, n := range c.nodes {
		members = append(members, n.Member)
	}
	harness.Eventually(c.t, "every node to be ready", func() bool {
		c.revive()
		return !slices.ContainsFunc(members, func(m *harness.Member) bool { return !m.Ready() })
	})
	harness.Roll(c.t, members...)
	counts["planned restart"] += len(members)
}

// strike starts a fault, and returns what ends it.
func (c *cluster) strike(counts map[string]int, kind int) (heal func()) {
	i := rand.IntN(3)
	n, server := c.nodes[i], c.nats.Servers[i]
	counts[[]string{"kill", "stop", "pause", "cut", "cut client", "kill NATS", "pause NATS"}[kind]]++
	switch kind {
	case 0, 1:
		victim := n.Process
		victim.Signal([]syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}[kind])
		return func() {
			victim.Kill()
			if n.Process == victim {
				n.Revive()
			}
		}
	case 2:
		return pause(n.Process)
	case 3:
		return cut(n.proxy)
	case 4:
		return cut(c.verifier)
	case 5:
		server.Kill()
		return func() { c.nats.Restart(i) }
	}
	return pause(server)
}

// revive does what a supervisor would for a node that has started during a fault, and given up waiting for NATS.
func (c *cluster) revive() {
	for _, n := range c.nodes {
		if !n.Exited() {
			continue
		}
		if why := n.Stderr.String(); !strings.Contains(why, "cannot reach NATS") && !strings.Contains(why, "JetStream cannot open") {
			c.t.Fatalf("a node has failed by itself: %s", why)
		}
		n.Revive()
	}
}

func pause(p *harness.Process) (heal func()) {
	p.Signal(syscall.SIGSTOP)
	return func() { p.Signal(syscall.SIGCONT) }
}

func cut(p *harness.Proxy) (heal func()) {
	p.Cut(true)
	return func() { p.Cut(false) }
}

// addSlowConsumer subscribes to everything, and never reads. NATS drops such a client in the end, so there is a new one for each fault.
func (c *cluster) addSlowConsumer() {
	conn, err := (&net.Dialer{}).DialContext(c.t.Context(), "tcp", c.nats.Addresses[rand.IntN(3)])
	if err == nil {
		_, err = fmt.Fprint(conn, strings.Join([]string{`CONNECT {"verbose":false,"headers":true}`, "SUB > 1", ""}, "\r\n"))
	}
	if err != nil {
		c.t.Fatal(err)
	}
	timer := time.AfterFunc(30*time.Second, func() { conn.Close() })
	c.t.Cleanup(func() {
		timer.Stop()
		conn.Close()
	})
}
