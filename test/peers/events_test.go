package peers

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

const (
	withEvents = "txbus, a transfer and its event"
	barePut    = "Bare pipelined publishes"
	withOutbox = "PostgreSQL, a transfer and its outbox row"

	relayBatch = 1000
)

var eventPayload = []byte(`{"order":"0000000017","customer":"alice","amount":1999,"currency":"EUR","status":"paid"}`)

const outboxSchema = `
DROP TABLE IF EXISTS outbox;
CREATE TABLE outbox (id bigserial PRIMARY KEY, payload bytea NOT NULL);
CREATE OR REPLACE FUNCTION pay(a int, b int, amount bigint, payload bytea) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  PERFORM transfer(a, b, amount);
  INSERT INTO outbox (payload) VALUES (payload);
END $$`

// eventSite is a durable `txbus up`. Every system stores its events on its NATS server, in a stream of the same settings.
type eventSite struct {
	*harness.Wallets
	b      *testing.B
	js     jetstream.JetStream
	stream jetstream.Stream
}

func openEventSite(b *testing.B, system string) *eventSite {
	s := &eventSite{Wallets: harness.OpenWallets(b, uniform), b: b}
	check(b, s.Do(b.Context(), client.Publish("first", nil)))
	s.AwaitStored(b, shards+1)
	var err error
	s.js, err = jetstream.New(s.Conn)
	check(b, err)
	s.stream, err = s.js.Stream(b.Context(), jsapi.EventsStream(""))
	check(b, err)
	if system != withEvents {
		cfg := s.stream.CachedInfo().Config
		cfg.Name, cfg.Subjects = "PEER", []string{"peer.>"}
		s.stream, err = s.js.CreateStream(b.Context(), cfg)
		check(b, err)
	}
	return s
}

func (s *eventSite) stored() uint64 {
	info, err := s.stream.Info(s.b.Context())
	check(s.b, err)
	return info.State.Msgs
}

func (s *eventSite) pay(ctx context.Context, job bench.Job) error {
	return s.Do(ctx, client.Withdraw(harness.Wallet(job.From), job.Amount), client.Credit(harness.Wallet(job.To), job.Amount),
		client.Publish("order.paid", eventPayload))
}

// relay moves the outbox's rows to the stream, many at a time and pipelined, until ctx ends.
func (s *eventSite) relay(ctx context.Context, conn *pgx.Conn) error {
	for ctx.Err() == nil {
		var acks []jetstream.PubAckFuture
		err := pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
			var id int64
			var payload []byte
			rows, _ := tx.Query(ctx, `WITH gone AS (DELETE FROM outbox WHERE id = ANY (ARRAY (SELECT id FROM outbox ORDER BY id LIMIT $1)) RETURNING *)
				SELECT id, payload FROM gone ORDER BY id`, relayBatch)
			_, err := pgx.ForEachRow(rows, []any{&id, &payload}, func() error {
				ack, err := s.js.PublishAsync("peer.order.paid", payload, jetstream.WithMsgID(strconv.FormatInt(id, 10)))
				acks = append(acks, ack)
				return err
			})
			for i := 0; i < len(acks) && err == nil; i++ {
				select {
				case <-acks[i].Ok():
				case err = <-acks[i].Err():
				}
			}
			return err
		})
		if err != nil && ctx.Err() == nil {
			return err
		}
		if len(acks) == 0 {
			time.Sleep(time.Millisecond)
		}
	}
	return nil
}

// storeEvents returns how many events a system commits and stores in a second. The time runs until the last is stored, so that a
// backlog gains nothing.
func storeEvents(b *testing.B, pg *postgres, t trial) float64 {
	s := openEventSite(b, t.system)
	defer s.Close()
	load, before := bench.Load{Clients: t.clients, Accounts: uniform, Duration: *runTime}, s.stored()
	var began time.Time
	var start sync.Once
	var done atomic.Uint64
	count := func() uint64 {
		start.Do(func() { began = time.Now() })
		return done.Add(1)
	}
	switch t.system {
	case withEvents:
		s.Drive(load, func(ctx context.Context, job bench.Job) error {
			count()
			return s.pay(ctx, job)
		})
	case barePut:
		s.Drive(load, func(ctx context.Context, _ bench.Job) error {
			_, err := s.js.Publish(ctx, "peer.order.paid", eventPayload, jetstream.WithMsgID(strconv.FormatUint(count(), 10)))
			return err
		})
	default:
		defer s.startRelay(pg)()
		pg.run(load, []string{"postgres"}, func(ctx context.Context, conns []*pgx.Conn, job bench.Job) (int, error) {
			count()
			_, err := conns[0].Exec(ctx, "SELECT pay($1, $2, $3, $4)", job.From, job.To, job.Amount, eventPayload)
			return 0, err
		})
	}
	for deadline := time.Now().Add(5 * time.Minute); s.stored()-before != done.Load(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.Fatalf("%s: %d events are stored of %d", t.system, s.stored()-before, done.Load())
		}
	}
	return float64(done.Load()) / s.stream.CachedInfo().State.LastTime.Sub(began).Seconds()
}

func (s *eventSite) startRelay(pg *postgres) (stop func()) {
	ctx, cancel := context.WithCancel(s.b.Context())
	conn, err := pgx.Connect(ctx, pg.url("postgres"))
	check(s.b, err)
	_, err = conn.Exec(ctx, outboxSchema)
	check(s.b, err)
	ended := make(chan error)
	go func() { ended <- s.relay(ctx, conn) }()
	return func() {
		cancel()
		check(s.b, <-ended)
		_ = conn.Close(s.b.Context())
	}
}

// eventDelay describes the time from the answer to a commit until a JetStream consumer has its event.
func eventDelay(b *testing.B) string {
	const tries = 300
	s := openEventSite(b, withEvents)
	defer s.Close()
	consumer, err := s.stream.OrderedConsumer(b.Context(), jetstream.OrderedConsumerConfig{DeliverPolicy: jetstream.DeliverNewPolicy})
	check(b, err)
	arrived := make(chan time.Time, tries)
	consuming, err := consumer.Consume(func(jetstream.Msg) { arrived <- time.Now() })
	check(b, err)
	defer consuming.Stop()
	var delays []float64
	for i := range tries {
		time.Sleep(20 * time.Millisecond)
		check(b, s.pay(b.Context(), bench.Job{From: i, To: i + 1, Amount: 1}))
		answered := time.Now()
		select {
		case at := <-arrived:
			delays = append(delays, at.Sub(answered).Seconds()*1000)
		case <-time.After(harness.Patience):
			b.Fatal("an event has not come")
		}
	}
	slices.Sort(delays)
	return fmt.Sprintf("When idle, a consumer has the event %.1f ms after the commit is answered, and %.1f ms at p99, of %d.\n",
		harness.Median(delays), delays[tries*99/100], tries)
}

func BenchmarkEvents(b *testing.B) {
	pg := startPostgres(b)
	var cases []trial
	for system, clients := range map[string][]int{withEvents: {1, 64, 1024}, barePut: {64, 1024}, withOutbox: {1, 16, 64}} {
		for _, n := range clients {
			cases = append(cases, trial{system, uniform, n})
		}
	}
	order := []string{withEvents, barePut, withOutbox}
	slices.SortStableFunc(cases, func(a, b trial) int { return slices.Index(order, a.system) - slices.Index(order, b.system) })
	rates, bare := map[trial][]float64{}, 0.0
	for range *rounds {
		for _, c := range cases {
			rates[c] = append(rates[c], storeEvents(b, pg, c))
			fmt.Println(c, rates[c])
		}
	}
	for _, c := range cases {
		if c.system == barePut {
			bare = max(bare, harness.Median(rates[c]))
		}
	}
	rows := [][]string{{"System", "In flight", "Events stored/s", "Of bare publishes at their best"}}
	for _, c := range cases {
		rate := harness.Median(rates[c])
		rows = append(rows, []string{c.system, harness.Thousands(float64(c.clients)), harness.Thousands(rate), fmt.Sprintf("%.0f%%", 100*rate/bare)})
	}
	harness.Publish(b, "events", harness.Table(rows...)+
		fmt.Sprintf("\nMedians of %d runs of %v, with PostgreSQL %s.\n%s", *rounds, *runTime, pg.version, eventDelay(b)))
}
