package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
)

// bank returns a client of a new cluster in which A.alice has 100.
func bank() (c *client.Client, stop func()) {
	cluster, err := embedded.Start(context.Background(), embedded.Config{InMemory: true})
	check(err)
	_, err = cluster.Client().Run(context.Background(), client.Whole{Ops: []client.Op{client.Deposit("A.alice", 100)}})
	check(err)
	return cluster.Client(), cluster.Close
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleNew() {
	ctx := context.Background()
	cluster, err := embedded.Start(ctx, embedded.Config{InMemory: true}) // stands in for your own cluster
	check(err)
	defer cluster.Close()

	conn, err := nats.Connect(cluster.URL(), nats.MaxReconnects(-1))
	check(err)
	defer conn.Close()
	c, err := client.New(conn, client.Config{})
	check(err)
	defer c.Close()

	fmt.Println(c.WaitFor(ctx, "A", "B"))
	// Output: <nil>
}

func ExampleClient_Transfer() {
	c, stop := bank()
	defer stop()
	ctx := context.Background()

	fmt.Println(c.Transfer(ctx, "A.alice", "B.bob", 70))
	err := c.Transfer(ctx, "A.alice", "B.bob", 70)
	fmt.Println(err, errors.Is(err, client.ErrNegativeBalance))
	// Output:
	// <nil>
	// negative balance: A.alice true
}

func ExampleClient_Pay() {
	c, stop := bank()
	defer stop()
	ctx := context.Background()

	fmt.Println(c.Pay(ctx, "A.invoice-17", "A.alice", "B.bob", 70))
	_, err := c.Run(ctx, client.Whole{Ops: []client.Op{client.OpenAccount("B.bob", 0)}})
	check(err)
	for range 2 {
		fmt.Println(c.Pay(ctx, "A.invoice-17", "A.alice", "B.bob", 70))
	}
	// Output:
	// not found: B.bob
	// <nil>
	// <nil>
}

// An order gets its number once, however often it is placed.
func ExampleClient_UpdateOnce() {
	c, stop := bank()
	defer stop()
	ctx := context.Background()

	for range 2 {
		number, repeated, err := c.UpdateOnce(ctx, "A.order-17", "one teapot", func(tx *client.Tx) ([]byte, error) {
			if err := tx.Deposit(ctx, "B.orders", 1); err != nil {
				return nil, err
			}
			return tx.Get(ctx, "B.orders")
		})
		check(err)
		fmt.Println(string(number), repeated)
	}
	// Output:
	// 1 false
	// 1 true
}

// A card is authorized for 30, and charged 25.
func ExampleHold() {
	c, stop := bank()
	defer stop()

	for _, ops := range [][]client.Op{
		{client.Hold("A.alice", 30, "A.auth-17"), client.Expire("A.auth-17", 7*24*time.Hour), client.Available("A.alice")},
		{client.Capture("A.auth-17", 25), client.Deposit("B.shop", 25), client.Available("A.alice")},
	} {
		result, err := c.Run(context.Background(), client.Whole{Ops: ops})
		check(err)
		fmt.Println(result.Values[2].Balance)
	}
	// Output:
	// 70
	// 75
}

func ExamplePlace() {
	id := "ann@example.com"
	fmt.Println(client.Place(id, "A", "B", "C", "D", "E") + ".user/" + client.Escape(id))
	// Output: C.user/ann%40example.com
}

func ExampleClient_TransferOnce() {
	c, stop := bank()
	defer stop()
	ctx := context.Background()

	for range 3 {
		check(c.TransferOnce(ctx, "invoice-17", "A.alice", "B.bob", 70))
	}
	result, err := c.Run(ctx, client.Whole{Ops: []client.Op{client.Balance("B.bob")}})
	check(err)
	fmt.Println(result.Values[0].Balance)
	// Output: 70
}

// A compare-and-set across branches takes one request.
func ExampleClient_Run() {
	c, stop := bank()
	defer stop()

	buy := client.Whole{Ops: []client.Op{
		client.IfAbsent("C.seat/12a"),
		client.Set("C.seat/12a", []byte("alice")),
		client.Withdraw("A.alice", 40),
		client.Balance("A.alice"),
	}}
	result, err := c.Run(context.Background(), buy)
	fmt.Println(result.Values[3].Balance, err)
	_, err = c.Run(context.Background(), buy)
	fmt.Println(err)
	// Output:
	// 60 <nil>
	// condition not met: C.seat/12a: it exists
}

func ExampleClient_RunEach() {
	c, stop := bank()
	defer stop()
	var payouts []client.Whole
	for _, amount := range []int64{30, 500} {
		payouts = append(payouts, client.Whole{Ops: []client.Op{client.Withdraw("A.alice", amount), client.Deposit("B.bob", amount)}})
	}
	for _, outcome := range c.RunEach(context.Background(), payouts) {
		fmt.Println(outcome.Err)
	}
	// Output:
	// <nil>
	// negative balance: A.alice
}

func ExampleClient_Update() {
	c, stop := bank()
	defer stop()
	ctx := context.Background()

	err := c.Update(ctx, func(tx *client.Tx) error {
		balance, err := tx.BalanceForUpdate(ctx, "A.alice")
		if err != nil {
			return err
		}
		if err := tx.Withdraw(ctx, "A.alice", balance/10); err != nil {
			return err
		}
		return tx.Set(ctx, "B.last-fee", []byte(strconv.FormatInt(balance/10, 10)))
	})
	fmt.Println(err)
	// Output: <nil>
}

func ExampleClient_Begin() {
	c, stop := bank()
	defer stop()
	ctx := context.Background()

	tx, err := c.Begin(ctx)
	check(err)
	defer tx.Abort(ctx)
	check(tx.Withdraw(ctx, "A.alice", 30))
	check(tx.Deposit(ctx, "B.bob", 30))
	balance, err := tx.Balance(ctx, "A.alice")
	check(err)
	fmt.Println(balance, tx.Commit(ctx))
	// Output: 70 <nil>
}

// An idle transaction hears at once when an older one wounds it.
func ExampleTx_Done() {
	c, stop := bank()
	defer stop()
	ctx := context.Background()

	older, err := c.Begin(ctx)
	check(err)
	younger, err := c.Begin(ctx)
	check(err)
	check(younger.Deposit(ctx, "A.alice", 1))
	check(older.Deposit(ctx, "A.alice", 2))

	<-younger.Done()
	var wound *client.Error
	if errors.Is(younger.Err(), client.ErrWounded) && errors.As(younger.Err(), &wound) {
		fmt.Println(wound.Key, wound.Rival == older.ID())
	}
	// Output: A.alice true
}

func ExampleTx_Scan() {
	c, stop := bank()
	defer stop()
	ctx := context.Background()
	check(c.Transfer(ctx, "A.alice", "A.albert", 1))

	tx, err := c.Begin(ctx)
	check(err)
	defer tx.Abort(ctx)
	for entry, err := range tx.Scan(ctx, "A.al") {
		check(err)
		fmt.Println(entry.Key, entry.Balance)
	}
	// Output:
	// A.albert 1
	// A.alice 99
}

func ExampleClient_View() {
	c, stop := bank()
	defer stop()
	ctx := context.Background()

	check(c.View(ctx, func(tx *client.Tx) error {
		a, err := tx.Sum(ctx, "A.")
		if err != nil {
			return err
		}
		check(c.Transfer(ctx, "A.alice", "B.bob", 30)) // it does not wait, and the snapshot does not see it
		b, err := tx.Sum(ctx, "B.")
		fmt.Println(a, b)
		return err
	}))
	// Output: 100 0
}

func ExamplePublish() {
	ctx := context.Background()
	cluster, err := embedded.Start(ctx, embedded.Config{InMemory: true}) // with DataDir, consume the stream TXBUS-EVENTS instead
	check(err)
	defer cluster.Close()
	conn, err := nats.Connect(cluster.URL())
	check(err)
	defer conn.Close()
	events, err := conn.SubscribeSync("txbus.events.>")
	check(err)
	check(conn.Flush())

	for _, first := range []client.Op{client.Withdraw("A.nobody", 30), client.Deposit("A.alice", 30)} {
		_, err = cluster.Client().Run(ctx, client.Whole{Ops: []client.Op{first, client.Publish("moved", []byte("30"))}})
		fmt.Println(err)
	}
	event, err := events.NextMsg(time.Minute)
	check(err)
	fmt.Println(event.Subject, string(event.Data))
	// Output:
	// not found: A.nobody
	// <nil>
	// txbus.events.moved 30
}

func ExampleClient_History() {
	ctx := context.Background()
	cluster, err := embedded.Start(ctx, embedded.Config{InMemory: true, History: time.Hour})
	check(err)
	defer cluster.Close()
	c := cluster.Client()
	_, err = c.Run(ctx, client.Whole{Ops: []client.Op{client.Deposit("A.alice", 100), client.Memo("wages")}})
	check(err)
	check(c.Transfer(ctx, "A.alice", "B.bob", 30))

	page, _, err := c.History(ctx, "A.alice", "", 20)
	check(err)
	for _, entry := range page {
		fmt.Printf("%+d = %d %v %q\n", entry.Delta, entry.Balance, entry.Others, entry.Memo)
	}
	// Output:
	// -30 = 70 [B.bob] ""
	// +100 = 100 [] "wages"
}

func ExampleClient_Watch() {
	ctx := context.Background()
	cluster, err := embedded.Start(ctx, embedded.Config{InMemory: true, History: time.Hour})
	check(err)
	defer cluster.Close()
	c := cluster.Client()
	_, err = c.Run(ctx, client.Whole{Ops: []client.Op{client.Deposit("A.alice", 100)}})
	check(err)

	var at client.Position
	check(c.View(ctx, func(tx *client.Tx) error {
		balance, err := tx.Balance(ctx, "A.alice")
		if err != nil {
			return err
		}
		fmt.Println("the snapshot has", balance)
		at, err = tx.Position(ctx, "A")
		return err
	}))
	check(c.Transfer(ctx, "A.alice", "B.bob", 30))
	for change, err := range c.Watch(ctx, "A.", at.Next) {
		check(err)
		fmt.Println("and then", change.Key, "has", change.Balance)
		break
	}
	// Output:
	// the snapshot has 100
	// and then A.alice has 70
}
