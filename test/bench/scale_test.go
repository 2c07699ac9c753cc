// Package bench measures how txbus starts, grows and lasts, for `make bench-scale`. Each benchmark writes its table
// into docs/reference/performance.md. They need Linux.
package bench

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

const (
	rounds = 3
	// upNodes is how many nodes `txbus up` has by default.
	upNodes = 6
)

func load(clients, accounts int, d time.Duration) bench.Load {
	return bench.Load{Clients: clients, Accounts: accounts, Duration: d, Warmup: time.Second}
}

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

var thousands = harness.Thousands

func BenchmarkAccounts(b *testing.B) {
	rows := [][]string{{"Accounts", "Transfers/s", "Of the first row", "p99 ms", "Live heap, MiB", "Bytes for each further account"}}
	var firstRate, firstHeap float64
	const fewest = 100_000
	for _, accounts := range []int{fewest, 1_000_000, 10_000_000} {
		server, url := harness.Up(b, "--data", b.TempDir())
		l := load(64, accounts, 20*time.Second)
		l.Warmup = 5 * time.Second // opening the accounts leaves checkpoints and garbage to finish
		r := harness.Bench(b, url, l)
		heap := float64(harness.Observe(b, url, "").Reports(b, upNodes)[0].HeapBytes)
		server.Kill()
		each := ""
		if accounts == fewest {
			firstRate, firstHeap = r.CommitsPerSecond, heap
		} else {
			each = thousands((heap - firstHeap) / float64(accounts-fewest))
		}
		rows = append(rows, []string{
			thousands(float64(accounts)), thousands(r.CommitsPerSecond), fmt.Sprintf("%.0f%%", 100*r.CommitsPerSecond/firstRate),
			fmt.Sprintf("%.1f", r.Latency.P99), thousands(heap / (1 << 20)), each,
		})
	}
	harness.Publish(b, "accounts", harness.Table(rows...))
}

func BenchmarkBranches(b *testing.B) {
	var fifty []string
	for i := range 50 {
		fifty = append(fifty, fmt.Sprint("B", i))
	}
	cases := [][2]int{{5, 5}, {50, 5}, {50, 50}}
	rates := map[[2]int][]float64{}
	for range rounds {
		for _, c := range cases {
			server, url := harness.Up(b, "--data", b.TempDir(), "--branches", strings.Join(fifty[:c[0]], ","))
			time.Sleep(2 * time.Second) // new nodes call each other eagerly at first
			rates[c] = append(rates[c], harness.Bench(b, url, load(64, 10_000, 3*time.Second), "--branches", strings.Join(fifty[:c[1]], ",")).CommitsPerSecond)
			server.Kill()
		}
	}
	rows := [][]string{{"Branches", "Of them in use", "Transfers/s", "Of the first row"}}
	for _, c := range cases {
		rate := harness.Median(rates[c])
		rows = append(rows, []string{fmt.Sprint(c[0]), fmt.Sprint(c[1]), thousands(rate), fmt.Sprintf("%.0f%%", 100*rate/harness.Median(rates[cases[0]]))})
	}
	harness.Publish(b, "branches", harness.Table(rows...))
}

func sizeOf(dir string) (bytes int64) {
	_ = filepath.WalkDir(dir, func(_ string, e fs.DirEntry, err error) error {
		if err == nil {
			if info, err := e.Info(); err == nil {
				bytes += info.Size()
			}
		}
		return nil // files come and go meanwhile
	})
	return bytes
}

func BenchmarkTenMinutes(b *testing.B) {
	const minutes, accounts = 10, 100_000
	dir := b.TempDir()
	server, url := harness.Up(b, "--data", dir)
	o := harness.Observe(b, url, "")
	type sample struct {
		at             time.Time
		resident, disk int64
		checkpoints    uint64
	}
	var samples []sample
	r := harness.BenchWatching(b, url, load(64, accounts, minutes*time.Minute), time.Second, func() {
		s := sample{at: time.Now(), disk: sizeOf(dir)}
		s.resident, _ = server.Usage()
		for _, report := range o.Reports(b, upNodes) {
			s.checkpoints += report.Checkpoints
		}
		samples = append(samples, s)
	})
	rows := [][]string{{"Minutes", "Transfers/s", "Peak memory, MiB", "Peak disk, MiB", "Checkpoints", "p99 ms, median second", "p99 ms, worst second"}}
	for i := range minutes / 2 {
		var rates, p99s []float64
		for _, second := range r.Seconds[120*i : 120*(i+1)] {
			rates, p99s = append(rates, second.CommitsPerSecond), append(p99s, second.Latency.P99)
		}
		part := samples[len(samples)*2*i/minutes : len(samples)*2*(i+1)/minutes]
		var resident, disk int64
		for _, s := range part {
			resident, disk = max(resident, s.resident), max(disk, s.disk)
		}
		rows = append(rows, []string{
			fmt.Sprintf("%d to %d", 2*i, 2*i+2), thousands(harness.Median(rates)), fmt.Sprint(resident >> 20), fmt.Sprint(disk >> 20),
			fmt.Sprint(part[len(part)-1].checkpoints - part[0].checkpoints), fmt.Sprintf("%.1f", harness.Median(p99s)), fmt.Sprintf("%.1f", slices.Max(p99s)),
		})
	}
	// A second counts as disturbed if a checkpoint ended within about a second of it.
	var during, apart []float64
	for i, second := range r.Seconds {
		at := r.Began.Add(time.Duration(i) * time.Second)
		before := slices.IndexFunc(samples, func(s sample) bool { return s.at.After(at.Add(-time.Second)) })
		if after := min(before+3, len(samples)-1); samples[after].checkpoints > samples[max(before-1, 0)].checkpoints {
			during = append(during, second.Latency.P99)
		} else {
			apart = append(apart, second.Latency.P99)
		}
	}
	harness.Publish(b, "ten-minutes", harness.Table(rows...)+fmt.Sprintf(
		"\nThe worst p99 of the %d seconds around checkpoints was %.1f ms. Of the other %d it was %.1f ms, and their median %.1f ms.\n",
		len(during), slices.Max(during), len(apart), slices.Max(apart), harness.Median(apart)))
}

func BenchmarkMesh(b *testing.B) {
	rows := [][]string{{"Five processes", "In flight", "Transfers/s", "p50 ms", "p99 ms"}}
	for _, mode := range [][]string{{"In memory"}, {"Three replicas", "--data", b.TempDir()}} {
		servers, _, url := startMesh(b, append(mode[1:], "--no-print-balances")...)
		harness.Observe(b, url, "").AwaitBranches(b, branches...)
		time.Sleep(3 * time.Second) // for every branch to be at home, and every coordinator to know it
		for _, clients := range []int{1, 64, 1024} {
			r := harness.Bench(b, url, load(clients, 10_000, 5*time.Second))
			rows = append(rows, []string{mode[0], thousands(float64(clients)), thousands(r.CommitsPerSecond), fmt.Sprintf("%.2f", r.Latency.P50), fmt.Sprintf("%.2f", r.Latency.P99)})
		}
		for _, server := range servers {
			server.Kill()
		}
	}
	harness.Publish(b, "mesh", harness.Table(rows...))
}

// BenchmarkCost counts what one whole transfer between two branches puts on the bus and in the logs.
func BenchmarkCost(b *testing.B) {
	rows := [][]string{{"In flight", "Messages", "NATS messages", "Bus bytes", "Appends", "Log bytes", "Server CPU, µs"}}
	for _, clients := range []int{1, 64, 1024} {
		server, url := harness.Up(b, "--data", b.TempDir())
		o, l := harness.Observe(b, url, ""), bench.Load{Clients: clients, Accounts: 100, Duration: 3 * time.Second}
		_, idle := server.Usage()
		commits := float64(harness.Bench(b, url, l).Commits)
		_, busy := server.Usage()
		var appends, logBytes float64
		for _, report := range o.Reports(b, upNodes) {
			appends, logBytes = appends+float64(report.Appends), logBytes+float64(report.LogBytes)
		}
		// The tap costs time, so it gets a run of its own.
		seen := make(chan *nats.Msg, 1<<20)
		for _, subject := range []string{"branch.>", "coord.>", "_INBOX.*"} {
			_, err := o.Conn.ChanSubscribe(subject, seen)
			check(b, err)
		}
		tapped := float64(harness.Bench(b, url, l).Commits)
		server.Kill()
		var messages, frames, bytes float64
		for decoder := new(bus.Decoder); len(seen) > 0; {
			msg := <-seen
			if frame, err := decoder.Decode(msg.Data); err == nil {
				messages, frames, bytes = messages+float64(len(frame.Messages)), frames+1, bytes+float64(msg.Size())
			}
		}
		rows = append(rows, []string{
			thousands(float64(clients)), fmt.Sprintf("%.1f", messages/tapped), fmt.Sprintf("%.2f", frames/tapped), thousands(bytes / tapped),
			fmt.Sprintf("%.2f", appends/commits), thousands(logBytes / commits), thousands(float64((busy - idle).Microseconds()) / commits),
		})
	}
	harness.Publish(b, "cost", harness.Table(rows...))
}
