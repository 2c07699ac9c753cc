package topology

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/test/internal/harness"
)

// hubAndLeaf returns a hub with JetStream in the domain hub, and a leaf node.
func hubAndLeaf(t *testing.T, hubConfig, leafConfig string) (hub, leaf *harness.Environment) {
	t.Helper()
	hub, address := startHub(t, hubConfig)
	return hub, startLeaf(t, hub, address, leafConfig)
}

// startHub also returns the address that leaves dial.
func startHub(t *testing.T, config string) (hub *harness.Environment, address string) {
	t.Helper()
	address = harness.Address(harness.Port(t))
	return start(t, jetStream(t, "domain: hub")+fmt.Sprintf("leafnodes { listen: %q }\n", address)+config), address
}

// startLeaf returns when the leaf has connected to the hub.
func startLeaf(t *testing.T, hub *harness.Environment, address, config string) *harness.Environment {
	t.Helper()
	// The later server_name counts, and no two may be the same.
	leaf := start(t, fmt.Sprintf("server_name: %s\nleafnodes { reconnect: 1, remotes: [{url: \"nats://%s\"}] }\n", harness.Prefix(), address)+config)
	here, there := harness.Connect(t, leaf.URL()), harness.Connect(t, hub.URL())
	must(there.Subscribe("echo", func(m *nats.Msg) { _ = m.Respond(nil) }))
	harness.Eventually(t, "the leaf's connection", func() bool {
		_, err := here.Request("echo", nil, harness.Patience/30)
		return err == nil
	})
	return leaf
}

func TestLeafWithoutJetStream(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t, "", "")
	leaf.Run("serve", "A", "--durable").Refuses("no JetStream", "--js-domain")
	owner := leaf.Serve("A", "B", "--durable", "--js-domain", "hub")
	leaf.Commits("DEPOSIT A.x 100; DEPOSIT B.y 1")
	standby := hub.Serve("A", "--durable", "--branch-only")
	owner.Stop()
	standby.Stderr.Await(t, "serving")

	// This coordinator cannot read the register, and hears of B from A.
	leaf.Serve()
	leaf.Shows("BALANCE A.x", "A.x = 100")
	leaf.AwaitStatus(false, "branch B has no owner")
	leaf.Run("serve", "B").Refuses("NATS holds its log")
	leaf.Run("serve", "B", "--js-domain", "hub").Refuses("NATS holds its log")
	leaf.Run("forget", "B").Refuses("out of reach", "--js-domain")
}

func TestLeafWithJetStreamOfItsOwn(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t, "", jetStream(t, "domain: leaf"))
	owner := hub.Serve("A", "--durable")
	hub.Commits("DEPOSIT A.x 100")
	leaf.Run("serve", "A", "--durable").Refuses("another JetStream domain", "--js-domain")
	owner.Stop()
	leaf.Run("serve", "A", "--durable").Refuses("another JetStream domain", "--js-domain")
	leaf.Run("serve", "A").Refuses("NATS holds its log")

	// Another branch may live in the leaf's domain. Both registers then get every entry.
	leaf.Serve("A", "--durable", "--js-domain", "hub")
	b := leaf.Serve("B", "--durable")
	leaf.Shows("BALANCE A.x", "A.x = 100")
	hub.Commits("WITHDRAW A.x 30; DEPOSIT B.y 30")
	hub.AwaitStatus(true, "TXBUS~A", "TXBUS~B")
	b.Stop()
	leaf.Serve("B", "--durable")
	hub.Shows("BALANCE B.y", "B.y = 30")
}

func TestSecondStreamOfTheSameName(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t, "", jetStream(t, "domain: leaf"))
	owner := hub.Serve("A", "--durable")
	hub.Commits("DEPOSIT A.x 100")
	leaf.Put(handMadeLog())
	hub.AwaitStatus(false, "two JetStream domains each have a stream TXBUS~A")
	leaf.Run("serve", "A", "--durable").Refuses("two JetStream domains")
	hub.Commits("DEPOSIT A.x 1")
	owner.Stop()
	hub.Serve("A", "--durable")
	hub.Shows("BALANCE A.x", "A.x = 101")
	leaf.Delete(logOfA)
	hub.AwaitStatus(true)
}

// Nothing can stop two owners that start while the leaf is cut off. But they must not go on once it is back.
func TestTwoLogsMeet(t *testing.T) {
	t.Parallel()
	address := harness.Address(harness.Port(t))
	hub := start(t, jetStream(t, "domain: hub")+fmt.Sprintf("leafnodes { listen: %q }", address))
	first := hub.Serve("A", "--durable")
	hub.Commits("DEPOSIT A.x 100")
	hub.Servers[0].Pause()
	leaf := start(t, jetStream(t, "domain: leaf")+fmt.Sprintf("server_name: leaf\nleafnodes { reconnect: 1, remotes: [{url: \"nats://%s\"}] }", address))
	second := leaf.Serve("A", "--durable")
	second.Stderr.Await(t, "made a new log")
	hub.Servers[0].Resume()
	harness.Eventually(t, "an owner to stop", func() bool { return first.Exited() || second.Exited() })
	if got := first.Stderr.String() + second.Stderr.String(); !strings.Contains(got, "it is served from two logs") {
		t.Errorf("they say: %s", got)
	}
}

// Such a stream acknowledges every request that it hears, appends and questions included.
func TestAuditStreamOnALeaf(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t, "", jetStream(t, "domain: leaf"))
	leaf.Put(jetstream.StreamConfig{Name: "AUDIT", Subjects: []string{"txbus.>"}, Storage: jetstream.MemoryStorage, MaxMsgs: 100})
	leaf.Run("serve", "B", "--durable").Refuses("overlap", "txbus.log.>")
	hub.Serve("M").Stop()
	survivesRestart(leaf.With("TXBUS_JS_DOMAIN=hub"))
}
