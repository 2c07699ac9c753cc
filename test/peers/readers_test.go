package peers

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

const totalled = 100_000

// totaller adds up all the accounts again and again, and notes when it has.
type totaller struct {
	cancel context.CancelFunc
	wg     sync.WaitGroup
	times  []time.Time
}

// start totals up to rate times a second, or with zero as often as it can. It catches up on a total that was late, but not
// on the time before all the accounts were there.
func (l *totaller) start(b *testing.B, rate float64, total func(context.Context) (sum int64, count int, err error)) {
	var ctx context.Context
	ctx, l.cancel = context.WithCancel(b.Context())
	l.wg.Go(func() {
		for next := time.Now(); ctx.Err() == nil; time.Sleep(time.Until(next)) {
			sum, count, err := total(ctx)
			switch {
			case ctx.Err() != nil:
			case err != nil || sum != int64(count)*bench.Opening:
				b.Errorf("%d accounts add up to %d, and the error is %v", count, sum, err)
				return
			case count < totalled:
				next = time.Now()
			default:
				l.times = append(l.times, time.Now())
			}
			if rate > 0 {
				next = next.Add(time.Duration(float64(time.Second) / rate))
			}
		}
	})
}

// stop returns the totals a second while a run was measured.
func (l *totaller) stop(r *bench.Result) float64 {
	l.cancel()
	l.wg.Wait()
	n := 0
	for _, at := range l.times {
		if at.After(r.Began) && at.Before(r.Began.Add(r.Load.Duration)) {
			n++
		}
	}
	return float64(n) / r.Load.Duration.Seconds()
}

func (pg *postgres) besideTotals(load bench.Load) (*bench.Result, float64) {
	conn, err := pgx.Connect(pg.b.Context(), pg.url("postgres"))
	check(pg.b, err)
	defer conn.Close(pg.b.Context())
	var l totaller
	var filled sync.Once
	r := pg.run(load, []string{"postgres"}, func(ctx context.Context, conns []*pgx.Conn, job bench.Job) (int, error) {
		filled.Do(func() {
			l.start(pg.b, 0, func(ctx context.Context) (sum int64, count int, err error) {
				err = conn.QueryRow(ctx, "SELECT sum(balance)::bigint, count(*) FROM accounts").Scan(&sum, &count)
				return sum, count, err
			})
		})
		return transferLocally(ctx, conns, job)
	})
	return r, l.stop(r)
}

// runTxbus has no totals with a negative rate.
func runTxbus(b *testing.B, load bench.Load, rate float64) (*bench.Result, float64) {
	server, url := harness.Up(b, "--data", b.TempDir())
	defer server.Kill()
	if rate < 0 {
		return harness.Bench(b, url, load), 0
	}
	c, whole := harness.Observe(b, url, "").Client, client.Whole{ReadOnly: true}
	defer c.Close()
	for _, branch := range []string{"A", "B", "C", "D", "E"} {
		whole.Ops = append(whole.Ops, client.Sum(branch+".bench-"))
	}
	var l totaller
	l.start(b, rate, func(ctx context.Context) (sum int64, count int, err error) {
		result, err := c.Run(ctx, whole)
		for _, v := range result.Values {
			sum, count = sum+v.Sum, count+v.Count
		}
		return sum, count, err
	})
	r := harness.Bench(b, url, load)
	return r, l.stop(r)
}

// beside is a system's runs with a totalling loop, each as a ratio to the run without one in the same round.
type beside struct{ totals, rate, kept, p99, p99Ratio []float64 }

func (s *beside) add(alone, r *bench.Result, totals float64) {
	s.totals, s.rate, s.p99 = append(s.totals, totals), append(s.rate, r.CommitsPerSecond), append(s.p99, r.Latency.P99)
	s.kept, s.p99Ratio = append(s.kept, r.CommitsPerSecond/alone.CommitsPerSecond), append(s.p99Ratio, r.Latency.P99/alone.Latency.P99)
}

func (s *beside) row(system string, clients int) []string {
	median := harness.Median
	return []string{
		system, fmt.Sprint(clients), fmt.Sprintf("%.0f", median(s.totals)), harness.Thousands(median(s.rate)), fmt.Sprintf("%.0f%%", 100*median(s.kept)),
		fmt.Sprintf("%.1f", median(s.p99)), fmt.Sprintf("%.2f×", median(s.p99Ratio)),
	}
}

func BenchmarkReaders(b *testing.B) {
	pg := startPostgres(b)
	rows := [][]string{{"System", "In flight", "Totals/s", "Transfers/s", "Of its rate alone", "p99 ms", "Of its p99 alone"}}
	for _, clients := range []int{16, 64} {
		load := bench.Load{Clients: clients, Accounts: totalled, Duration: *runTime, Warmup: time.Second}
		var peer, paced, unpaced beside
		for round := range *rounds {
			alone := pg.local(load)
			r, pace := pg.besideTotals(load)
			peer.add(alone, r, pace)
			alone, _ = runTxbus(b, load, -1)
			r, totals := runTxbus(b, load, pace)
			paced.add(alone, r, totals)
			r, totals = runTxbus(b, load, 0)
			unpaced.add(alone, r, totals)
			fmt.Printf("round %d, %d in flight: PostgreSQL keeps %.2f at %.0f totals/s, txbus %.2f at %.0f\n",
				round+1, clients, peer.kept[round], pace, paced.kept[round], paced.totals[round])
		}
		rows = append(rows, peer.row("PostgreSQL", clients), paced.row("txbus, at that pace", clients), unpaced.row("txbus, as often as it can", clients))
	}
	harness.Publish(b, "readers", harness.Table(rows...)+fmt.Sprintf("\nMedians of %d rounds of %v, with PostgreSQL %s.\n", *rounds, *runTime, pg.version))
}
