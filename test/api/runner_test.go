package api

import (
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/noderunner"
	"github.com/txbus/txbus/test/internal/harness"
)

// batches is a machine that notes how many messages it is given between two flushes.
type batches struct {
	lane    node.Lane
	current int
	sizes   chan int
}

func (b *batches) Subscriptions() []node.Subscription {
	return []node.Subscription{{Subject: "batches", Lane: b.lane}}
}
func (b *batches) Receive(node.Now, *node.Envelope, *bus.Message) { b.current++ }
func (b *batches) ReceiveText(node.Now, *node.Envelope, []byte)   { b.current++ }
func (b *batches) Stop(node.Now)                                  {}

func (b *batches) Flush(node.Now) node.State {
	if b.current > 0 {
		b.sizes <- b.current
		b.current = 0
	}
	return node.State{Wake: node.Never}
}

// Heartbeats are answered at a flush, so a node that read all its large requests first would be taken for dead.
func TestARunnerFlushesBetweenLargeRequests(t *testing.T) {
	t.Parallel()
	const requests = 6
	cluster, err := embedded.Start(t.Context(), embedded.Config{InMemory: true})
	must(t, err)
	defer cluster.Close()
	for _, lane := range []node.Lane{node.Work, node.Intake} {
		conn, machine := harness.Connect(t, cluster.URL()), &batches{lane: lane, sizes: make(chan int, requests)}
		runner, _, err := noderunner.New(conn, noderunner.Options{})
		must(t, err)
		must(t, runner.Start(machine, bus.Subjects{}))
		runner.Post(func(node.Now) {
			// The machine is busy until all of them have arrived.
			for range requests {
				_ = conn.Publish("batches", []byte(strings.Repeat("x", 900_000)))
			}
			_ = conn.FlushTimeout(harness.Patience)
		})
		var sizes []int
		for got := 0; got < requests; got += sizes[len(sizes)-1] {
			sizes = append(sizes, <-machine.sizes)
		}
		runner.Stop()
		if slices.Max(sizes) > 1 {
			t.Errorf("lane %d gave batches of %v", lane, sizes)
		}
	}
}
