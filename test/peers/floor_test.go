package peers

import (
	"bytes"
	"context"
	"fmt"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/tools/bench"
)

// voteBytes is about what one side of a transfer adds to its log.
const voteBytes = 150

// runAppends is the least that a transfer can cost with a JetStream log for each branch: one client appends to two
// streams side by side, and awaits both. There is no coordinator, no lock and no balance.
func runAppends(b *testing.B, conn *nats.Conn, load bench.Load) *bench.Result {
	ctx := b.Context()
	js, err := jetstream.New(conn)
	check(b, err)
	logs := make([]string, shards)
	for i := range logs {
		logs[i] = fmt.Sprint("LOG", i)
		_, err := js.CreateStream(ctx, jetstream.StreamConfig{Name: logs[i]})
		check(b, err)
		defer func() { check(b, js.DeleteStream(ctx, logs[i])) }()
	}
	acks, vote := make(chan *nats.Msg, 2), make([]byte, voteBytes)
	inbox, err := conn.ChanSubscribe(conn.NewInbox(), acks)
	check(b, err)
	defer func() { check(b, inbox.Unsubscribe()) }()
	result, err := bench.Run(ctx, load, shards, func(ctx context.Context, job bench.Job) (bench.Outcome, int, error) {
		for _, account := range []int{job.From, job.To} {
			if err := conn.PublishRequest(logs[account%shards], inbox.Subject, vote); err != nil {
				return bench.Unknown, 0, err
			}
		}
		for range 2 {
			select {
			case ack := <-acks:
				if len(ack.Data) == 0 || bytes.Contains(ack.Data, []byte("error")) {
					return bench.Unknown, 0, fmt.Errorf("an append failed: %q", ack.Data)
				}
			case <-ctx.Done():
				return bench.Unknown, 0, ctx.Err()
			}
		}
		return bench.Committed, 0, nil
	}, func(bench.Period) {})
	check(b, err)
	return result
}
