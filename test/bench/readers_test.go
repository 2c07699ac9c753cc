package bench

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

func BenchmarkBookers(b *testing.B) {
	const bookers, duration = 16, 5 * time.Second
	rows := [][]string{{"Policy", "Attempts", "Aborts", "Bookings/s"}}
	for _, policy := range []string{"wound-wait", "detect"} {
		server, url := harness.Up(b, "--data", b.TempDir(), "--deadlock", policy)
		c, end := harness.Observe(b, url, "").Client, time.Now().Add(duration)
		var attempts, aborts atomic.Int64
		var wg sync.WaitGroup
		for room := range bookers {
			wg.Go(func() {
				for time.Now().Before(end) {
					attempts.Add(1)
					if harness.Book(b.Context(), c, fmt.Sprintf("A.room%d/", room)) != nil {
						aborts.Add(1)
					}
				}
			})
		}
		wg.Wait()
		server.Kill()
		rows = append(rows, []string{
			policy, thousands(float64(attempts.Load())), thousands(float64(aborts.Load())), thousands(float64(attempts.Load()-aborts.Load()) / duration.Seconds()),
		})
	}
	harness.Publish(b, "bookers", harness.Table(rows...))
}

// lineCounter stands for a file that is too large to keep.
type lineCounter int

func (n *lineCounter) Write(p []byte) (int, error) {
	*n += lineCounter(bytes.Count(p, []byte("\n")))
	return len(p), nil
}

// timed runs a command, and returns its time and its peak memory.
func timed(p *harness.Process) (took, peak string) {
	began, most := time.Now(), int64(0)
	for p.Start(); !p.Exited(); time.Sleep(5 * time.Millisecond) {
		resident, _ := p.Usage()
		most = max(most, resident)
	}
	p.Succeeds()
	return fmt.Sprintf("%.1f s", time.Since(began).Seconds()), fmt.Sprint(most>>20, " MiB")
}

func BenchmarkBackup(b *testing.B) {
	const accounts, batch = 10_000_000, 10_000
	server, url := harness.Up(b, "--data", b.TempDir())
	c := harness.Observe(b, url, "").Client
	key := func(i int) string { return branches[i%5] + ".customer-" + strconv.Itoa(i) }
	for first := 0; first < accounts; first += batch {
		ops := make([]client.Op, batch)
		for i := range ops {
			ops[i] = client.Create(key(first+i), 1000)
		}
		_, err := c.Run(b.Context(), client.Whole{Ops: ops})
		check(b, err)
	}
	ctx, stop := context.WithCancel(b.Context())
	var wg sync.WaitGroup
	for worker := range 16 {
		wg.Go(func() {
			for i := worker; ctx.Err() == nil; i = (i + 16*7919) % accounts {
				_ = c.Transfer(ctx, key(i), key((i+1_000_001)%accounts), 1) // the total tells
			}
		})
	}
	rows, file := [][]string{{"Command", "Time", "Its peak memory"}}, filepath.Join(b.TempDir(), "backup")
	add := func(name string, p *harness.Process) {
		took, peak := timed(p)
		rows = append(rows, []string{name, took, peak})
	}
	var lines lineCounter
	export := harness.Command(b, "txbus", "export", "--nats", url)
	export.Cmd.Stdout = &lines
	add("`export`, beside 16 transfers in flight", export)
	if lines != accounts+1 {
		b.Errorf("the export has %d lines", lines)
	}
	add("`backup`, beside the same", harness.Command(b, "txbus", "backup", file, "--nats", url))
	stop()
	wg.Wait()
	server.Kill()

	_, url = harness.Up(b, "--data", b.TempDir())
	add("`restore`", harness.Command(b, "txbus", "restore", file, "--nats", url))
	whole := client.Whole{ReadOnly: true}
	for _, branch := range branches {
		whole.Ops = append(whole.Ops, client.Sum(branch+"."))
	}
	c, began := harness.Observe(b, url, "").Client, time.Now()
	result, err := c.Run(b.Context(), whole)
	check(b, err)
	rows = append(rows, []string{"`SUM` of them all, in a snapshot", fmt.Sprintf("%.2f s", time.Since(began).Seconds()), ""})
	var total int64
	for _, v := range result.Values {
		total += v.Sum
	}
	if total != accounts*1000 {
		b.Errorf("the restored accounts add up to %d", total)
	}
	info, err := os.Stat(file)
	check(b, err)
	harness.Publish(b, "backup", harness.Table(rows...)+fmt.Sprintf("\nThe file has %d MiB.\n", info.Size()>>20))
}

func BenchmarkManyBranchesBackedUp(b *testing.B) {
	const accounts, runs = 100, 7
	rows := [][]string{{"Branches", "Time of `backup`", "Times the first"}}
	var first time.Duration
	for _, count := range []int{30, 300} {
		names := make([]string, count)
		for i := range names {
			names[i] = "B" + strconv.Itoa(i)
		}
		server, url := harness.Up(b, "--data", b.TempDir(), "--branches", strings.Join(names, ","))
		c := harness.Observe(b, url, "").Client
		for _, name := range names {
			ops := make([]client.Op, accounts)
			for i := range ops {
				ops[i] = client.Create(name+".customer-"+strconv.Itoa(i), 1000)
			}
			_, err := c.Run(b.Context(), client.Whole{Ops: ops})
			check(b, err)
		}
		times := make([]time.Duration, runs)
		for i := range times {
			began := time.Now()
			harness.Start(b, "txbus", "backup", filepath.Join(b.TempDir(), "backup"), "--nats", url).Succeeds()
			times[i] = time.Since(began)
		}
		server.Kill()
		slices.Sort(times)
		took := times[runs/2]
		first = cmp.Or(first, took)
		rows = append(rows, []string{strconv.Itoa(count), fmt.Sprint(took.Milliseconds(), " ms"), fmt.Sprintf("%.1f", float64(took)/float64(first))})
	}
	harness.Publish(b, "backup-branches", harness.Table(rows...))
}
