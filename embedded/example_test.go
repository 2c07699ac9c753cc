package embedded_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
)

func ExampleStart() {
	ctx := context.Background()
	cluster, err := embedded.Start(ctx, embedded.Config{InMemory: true, Branches: []string{"east", "west"}})
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	fmt.Println(cluster.Client().Transfer(ctx, "east.nobody", "west.bob", 5))
	// Output: not found: EAST.nobody
}

func ExampleStart_durable() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "txbus")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	for range 2 {
		cluster, err := embedded.Start(ctx, embedded.Config{DataDir: dir})
		if err != nil {
			panic(err)
		}
		result, err := cluster.Client().Run(ctx, client.Whole{Ops: []client.Op{client.Deposit("A.starts", 1), client.Balance("A.starts")}})
		fmt.Println(result.Values[1].Balance, err)
		cluster.Close()
	}
	// Output:
	// 1 <nil>
	// 2 <nil>
}
