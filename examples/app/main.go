// Command app moves money between two branches of a cluster that it starts itself, in memory.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	cluster, err := embedded.Start(ctx, embedded.Config{InMemory: true})
	if err != nil {
		return err
	}
	defer cluster.Close()
	c := cluster.Client()

	if _, err := c.Run(ctx, client.Whole{Ops: []client.Op{client.Deposit("A.alice", 100)}}); err != nil {
		return err
	}
	if err := c.Transfer(ctx, "A.alice", "B.bob", 30); err != nil {
		return err
	}
	result, err := c.Run(ctx, client.Whole{Ops: []client.Op{client.Balance("B.bob")}})
	if err != nil {
		return err
	}
	fmt.Println("B.bob =", result.Values[0].Balance)
	return nil
}
