package streams

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/test/internal/harness"
)

// examples/orders is killed at random, and so is the branch that has its keys and its events.
func TestTheOrdersExampleChargesAndPublishesOnce(t *testing.T) {
	t.Parallel()
	const orders, kills = 200, 10
	s := start(t, 1, "")
	s.Put(eventsStream(1))
	s.Serve("B", "--durable")
	owner := s.Serve("A", "--durable", "--branch-only")
	s.AwaitBranches(t, "A", "B")
	args := []string{"NATS_URL=" + s.URL(), "-place", fmt.Sprint(orders)}
	for kill := range kills {
		worker, lines := harness.Start(t, "orders", args...), 1+rand.IntN(4)
		harness.Eventually(t, "orders to be settled", func() bool { return len(worker.Stdout.Lines()) >= lines })
		time.Sleep(rand.N(3 * time.Millisecond))
		if kill == kills/2 {
			owner.Kill()
			owner = s.Serve("A", "--durable", "--branch-only")
		}
		worker.Kill() // each has placed all the orders again, so there are many to know for repeats
	}
	harness.Start(t, "orders", args[0])
	s.Stream("ORDERS", func(ctx context.Context, stream jetstream.Stream) error {
		consumer, err := stream.Consumer(ctx, "billing")
		if err == nil && consumer.CachedInfo().AckFloor.Stream < 2*orders {
			return fmt.Errorf("only %d orders are acknowledged", consumer.CachedInfo().AckFloor.Stream)
		}
		return err
	})

	var all []jetstream.Msg
	harness.Eventually(t, "every order's event", func() bool { all = s.Messages(t, events); return len(all) >= orders })
	seen, paid := map[string]bool{}, 0
	for _, msg := range all {
		var order struct {
			ID     string
			Amount int
		}
		if err := json.Unmarshal(msg.Data(), &order); err != nil || seen[order.ID] || (msg.Subject() == "txbus.events.order.paid") != (order.Amount <= 100) {
			t.Errorf("%s has %s, or has it again", msg.Subject(), msg.Data())
		}
		seen[order.ID] = true
		if order.Amount <= 100 {
			paid += order.Amount
		}
	}
	s.Shows("BALANCE B.shop", fmt.Sprint("B.shop = ", paid))
	s.Shows("BALANCE A.customer/alice", fmt.Sprint("A.customer/alice = ", 1_000_000-paid))
}
