// Command orders charges each order of an ordinary JetStream stream, and publishes order.paid. However often it is killed, and
// however many copies run, each order is charged once and has one event.
//
//	txbus up &
//	go run ./examples/orders -place 100    # it goes on until Ctrl-C
//	nats stream view TXBUS-EVENTS
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/client"
)

const shop = "B.shop"

type order struct {
	ID       string `json:"id"`
	Customer string `json:"customer"`
	Amount   int64  `json:"amount"`
}

func main() {
	place := flag.Int("place", 0, "first open the accounts, and place so many orders")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, *place)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, place int) error {
	conn, err := nats.Connect(cmp.Or(os.Getenv("NATS_URL"), nats.DefaultURL), nats.MaxReconnects(-1))
	if err != nil {
		return err
	}
	defer conn.Close()
	bank, err := client.New(conn, client.Config{})
	if err != nil {
		return err
	}
	defer bank.Close()
	js, err := jetstream.New(conn)
	if err != nil {
		return err
	}
	orders, err := js.CreateOrUpdateStream(ctx, jetstream.StreamConfig{Name: "ORDERS", Subjects: []string{"orders.new"}})
	if err != nil {
		return err
	}
	if err := placeOrders(ctx, bank, js, place); err != nil {
		return err
	}
	consumer, err := orders.CreateOrUpdateConsumer(ctx, jetstream.ConsumerConfig{Durable: "billing", AckWait: 2 * time.Second})
	if err != nil {
		return err
	}
	consuming, err := consumer.Consume(func(msg jetstream.Msg) { handle(ctx, bank, msg) }, jetstream.PullMaxMessages(16))
	if err != nil {
		return err
	}
	defer consuming.Stop()
	<-ctx.Done()
	return nil
}

// handle acknowledges an order only after its commit. One that is not acknowledged comes again, and its key knows it then.
func handle(ctx context.Context, bank *client.Client, msg jetstream.Msg) {
	var o order
	if err := json.Unmarshal(msg.Data(), &o); err != nil || o.ID == "" || o.Amount <= 0 {
		log.Printf("%q is no order", msg.Data())
		_ = msg.Term() // if this is lost, it is refused again
		return
	}
	outcome, err := charge(ctx, bank, &o, msg.Data())
	if err != nil {
		log.Printf("order %q will come again: %v", o.ID, err)
		return
	}
	fmt.Printf("order %q: %s\n", o.ID, outcome)
	_ = msg.Ack() // likewise
}

// charge pays for an order, or declines it. Both go under one key and fingerprint, so only one of them ever commits.
func charge(ctx context.Context, bank *client.Client, o *order, event []byte) (outcome string, err error) {
	whole := client.Whole{OnceAt: "A.order/" + client.Escape(o.ID), Fingerprint: "order", Ops: []client.Op{
		client.Withdraw("A.customer/"+client.Escape(o.Customer), o.Amount),
		client.Publish("order.paid", event),
		client.Credit(shop, o.Amount),
		client.Memo("order " + client.Escape(o.ID)),
	}}
	outcome = "paid"
	result, err := bank.Run(ctx, whole)
	var failure *client.Error
	if errors.As(err, &failure) && failure.Key != shop && (errors.Is(err, client.ErrNegativeBalance) || errors.Is(err, client.ErrNotFound)) {
		outcome, whole.Ops = "declined", []client.Op{client.Publish("order.declined", event)}
		result, err = bank.Run(ctx, whole)
	}
	if result.AlreadyCommitted {
		outcome = "settled before"
	}
	return outcome, err
}

// placeOrders is the rest of the shop. Every tenth order is for more than its customer has.
func placeOrders(ctx context.Context, bank *client.Client, js jetstream.JetStream, count int) error {
	if count == 0 {
		return nil
	}
	if _, err := bank.Run(ctx, client.Whole{OnceAt: "A.opening", Ops: []client.Op{
		client.Deposit("A.customer/alice", 1_000_000), client.OpenAccount(shop, 0),
	}}); err != nil {
		return err
	}
	for n := 1; n <= count; n++ {
		o := order{ID: fmt.Sprint(n), Customer: "alice", Amount: int64(n%100 + 1)}
		if n%10 == 0 {
			o.Amount = 2_000_000
		}
		data, _ := json.Marshal(o) // it has nothing that could fail
		if _, err := js.Publish(ctx, "orders.new", data); err != nil {
			return err
		}
	}
	return nil
}
