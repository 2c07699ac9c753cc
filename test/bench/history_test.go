package bench

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

var keepHistory = []string{"--history", "24h"}

// BenchmarkHistory counts the time that the last changes take to be stored against the rate, so that a backlog gains nothing.
func BenchmarkHistory(b *testing.B) {
	const pairs, length = 7, 4 * time.Second
	rows := [][]string{{"In flight", "Transfers/s without", "With `--history`", "Of the rate without"}}
	for _, clients := range []int{1, 64, 1024} {
		var rates [2][]float64
		var ratios []float64
		for pair := range pairs {
			for _, i := range [2]int{pair % 2, 1 - pair%2} {
				w := harness.OpenWallets(b, wallets, keepHistory[:2*i]...)
				rate := w.Drive(load(clients, wallets, length), paying(w, uniform)).CommitsPerSecond
				rates[i] = append(rates[i], rate*length.Seconds()/(length+w.AwaitStored(b, upNodes)).Seconds())
				w.Close()
			}
			ratios = append(ratios, rates[1][pair]/rates[0][pair])
		}
		ratio := harness.Median(ratios)
		rows = append(rows, []string{
			thousands(float64(clients)), thousands(harness.Median(rates[0])), thousands(harness.Median(rates[1])), percent(ratio),
		})
	}
	harness.Publish(b, "history", harness.Table(rows...))
}

// A statement is read of each of these many accounts. The first have the feed's last changes, and the next are seldom used.
const probes, pageEntries, fewChanges, manyChanges = 400, 20, 10_000, 10_000_000

// fillFeed makes so many changes, and returns a server that has started anew on them, and so has none in its memory.
func fillFeed(b *testing.B, changes int64) *harness.Observer {
	dir := b.TempDir()
	flags := append([]string{"--data", dir}, keepHistory...)
	w := harness.OpenWallets(b, 2*probes+1000, flags...)
	transfer := func(count int64, between func(n int64, job bench.Job) (from, to int)) {
		var sent atomic.Int64
		w.Drive(bench.Load{Clients: 1024, Accounts: 1000, Duration: time.Hour}, func(ctx context.Context, job bench.Job) error {
			n := sent.Add(1)
			if n > count {
				return harness.ErrEnough
			}
			from, to := between(n, job)
			return w.Do(ctx, client.Withdraw(harness.Wallet(from), 1), client.Credit(harness.Wallet(to), 1))
		})
	}
	const every = (manyChanges - fewChanges) / 2 / probes / pageEntries
	transfer((changes-fewChanges)/2, func(n int64, job bench.Job) (from, to int) {
		if n%every == 0 {
			return 2*probes + job.From, probes + int(n/every)%probes
		}
		return 2*probes + job.From, 2*probes + job.To
	})
	transfer(fewChanges/2, func(n int64, _ bench.Job) (from, to int) { return int(n % probes), int((n + 1) % probes) })
	w.AwaitStored(b, upNodes)
	w.Server.Stop()
	_, url := harness.Up(b, flags...)
	return harness.Observe(b, url, "")
}

func BenchmarkStatement(b *testing.B) {
	few, many := fillFeed(b, fewChanges), fillFeed(b, manyChanges)
	cases := []struct {
		*harness.Observer
		changes, entries string
		first            int
	}{{few, "10,000", "Among them all", 0}, {many, "10,000,000", "Among the last 10,000", 0}, {many, "10,000,000", "Among them all", probes}}
	took := make([][]float64, len(cases))
	for _, some := range [][]int{{0, 1}, {2}} { // the last pushes the others' messages out of NATS's cache
		for probe := range probes {
			for _, i := range some {
				began := time.Now()
				page, _, err := cases[i].Client.History(b.Context(), harness.Wallet(cases[i].first+probe), "", pageEntries)
				took[i] = append(took[i], time.Since(began).Seconds()*1000)
				check(b, err)
				if len(page) != pageEntries {
					b.Fatalf("a page has %d entries", len(page))
				}
			}
		}
	}
	rows := [][]string{{"Changes", "The page's entries are", "p50 ms", "p99 ms", "Times the first row"}}
	for i, c := range cases {
		slices.Sort(took[i])
		rows = append(rows, []string{c.changes, c.entries, fmt.Sprintf("%.1f", harness.Median(took[i])), fmt.Sprintf("%.1f", took[i][probes*99/100]),
			fmt.Sprintf("%.2f", harness.Median(took[i])/harness.Median(took[0]))})
	}
	harness.Publish(b, "statement", harness.Table(rows...))
}
