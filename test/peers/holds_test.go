package peers

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

// As for transfers, each step is one prepared call, which locks its rows in order. An expiry would need an index and a job, and
// PostgreSQL is spared both.
const holdsSchema = `
ALTER TABLE accounts ADD held bigint NOT NULL DEFAULT 0, ADD CHECK (balance >= held);
DROP TABLE IF EXISTS holds;
CREATE TABLE holds (id bigint PRIMARY KEY, account int NOT NULL, amount bigint NOT NULL);
CREATE OR REPLACE FUNCTION hold(h bigint, a int, n bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  INSERT INTO holds VALUES (h, a, n);
  UPDATE accounts SET held = held + n WHERE id = a;
END $$;
CREATE OR REPLACE FUNCTION capture(h bigint, b int, n bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE a int; was bigint;
BEGIN
  DELETE FROM holds WHERE id = h AND amount >= n RETURNING account, amount INTO STRICT a, was;
  IF a < b THEN
    UPDATE accounts SET balance = balance - n, held = held - was WHERE id = a;
    UPDATE accounts SET balance = balance + n WHERE id = b;
  ELSE
    UPDATE accounts SET balance = balance + n WHERE id = b;
    UPDATE accounts SET balance = balance - n, held = held - was WHERE id = a;
  END IF;
END $$`

func (pg *postgres) holdAndCapture(load bench.Load) *bench.Result {
	var holds atomic.Int64
	var schema sync.Once
	return pg.run(load, []string{"postgres"}, func(ctx context.Context, conns []*pgx.Conn, job bench.Job) (_ int, err error) {
		schema.Do(func() { _, err = conns[0].Exec(ctx, holdsSchema) })
		id := holds.Add(1)
		if err == nil {
			_, err = conns[0].Exec(ctx, "SELECT hold($1, $2, $3)", id, job.From, job.Amount+5)
		}
		if err == nil {
			_, err = conns[0].Exec(ctx, "SELECT capture($1, $2, $3)", id, job.To, job.Amount)
		}
		return 0, err
	})
}

func holdAndCapture(b *testing.B, load bench.Load) *bench.Result {
	w := harness.OpenWallets(b, load.Accounts)
	defer w.Close()
	var holds atomic.Int64
	r := w.Drive(load, func(ctx context.Context, job bench.Job) error {
		from := harness.Wallet(job.From)
		hold := from + "/" + strconv.FormatInt(holds.Add(1), 10)
		if err := w.Do(ctx, client.Hold(from, job.Amount+5, hold), client.Expire(hold, time.Hour)); err != nil {
			return err
		}
		return w.Do(ctx, client.Capture(hold, job.Amount), client.Credit(harness.Wallet(job.To), job.Amount))
	})
	for i := range load.Accounts {
		result, err := w.Client.Run(b.Context(), client.Whole{Ops: []client.Op{client.Available(harness.Wallet(i))}})
		check(b, err)
		check(b, audit(r, i, result.Values[0].Balance))
	}
	return r
}

func BenchmarkHolds(b *testing.B) {
	pg := startPostgres(b)
	cases := []trial{{whole, hot, 1}, {onePostgres, hot, 1}, {onePostgres, hot, 4}, {onePostgres, hot, 16}, {whole, hot, 64}, {onePostgres, hot, 64}, {whole, hot, 1024}}
	rates, p99s := map[trial][]float64{}, map[trial][]float64{}
	for range *rounds {
		for _, c := range cases {
			run := pg.holdAndCapture
			if c.system == whole {
				run = func(load bench.Load) *bench.Result { return holdAndCapture(b, load) }
			}
			r := run(bench.Load{Clients: c.clients, Accounts: c.accounts, Duration: *runTime, Warmup: time.Second})
			rates[c], p99s[c] = append(rates[c], r.CommitsPerSecond), append(p99s[c], r.Latency.P99)
		}
	}
	rows := [][]string{{"System", "In flight", "Pairs/s", "p99 ms"}}
	for _, c := range cases {
		rows = append(rows, []string{
			c.system, harness.Thousands(float64(c.clients)), harness.Thousands(harness.Median(rates[c])), fmt.Sprintf("%.1f", harness.Median(p99s[c])),
		})
	}
	harness.Publish(b, "holds", harness.Table(rows...)+fmt.Sprintf("\nMedians of %d runs of %v, with PostgreSQL %s.\n", *rounds, *runTime, pg.version))
}
