package bench

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

var branches = []string{"A", "B", "C", "D", "E"}

func startMesh(b *testing.B, flags ...string) (servers []*harness.Process, config, url string) {
	config, url = harness.MeshConfig(b, branches...)
	for _, name := range branches {
		servers = append(servers, harness.Start(b, "server", append([]string{name, config}, flags...)...))
	}
	return servers, config, url
}

func millis(since time.Time) float64 { return float64(time.Since(since).Microseconds()) / 1000 }

func spread(values []float64) string {
	return fmt.Sprintf("%s ms; the worst of %d took %s", thousands(harness.Median(values)), len(values), thousands(slices.Max(values)))
}

func BenchmarkGrading(b *testing.B) {
	harness.Binary(b, "server")
	harness.Binary(b, "client")
	commit := func(config, script string) {
		if out := harness.Feed(b, script, "client", "c", config).Succeeds(); !strings.HasSuffix(out, "COMMIT OK\n") {
			b.Fatalf("the client printed %q", out)
		}
	}
	var launches, scripts, stops []float64
	var resident, share float64
	for i := range 15 {
		began := time.Now()
		servers, config, _ := startMesh(b)
		commit(config, "BEGIN\nDEPOSIT A.x 1\nDEPOSIT B.x 1\nDEPOSIT C.x 1\nDEPOSIT D.x 1\nDEPOSIT E.x 1\nCOMMIT\n")
		launches = append(launches, millis(began))
		if i == 0 {
			time.Sleep(3 * time.Second)
			for range 51 {
				began = time.Now()
				commit(config, "BEGIN\nDEPOSIT A.x 1\nDEPOSIT B.x 1\nCOMMIT\n")
				scripts = append(scripts, millis(began))
				time.Sleep(30 * time.Millisecond)
			}
			resident, share = idle(servers[0])
		}
		for _, server := range servers {
			began = time.Now()
			server.Signal(syscall.SIGTERM)
			server.Succeeds()
			stops = append(stops, millis(began))
		}
	}
	harness.Publish(b, "grading", harness.Table([]string{"What", "Measured"},
		[]string{"Five servers and a client launched at once, to a commit on all five", spread(launches)},
		[]string{"A client process and its four-line script, on a running mesh", spread(scripts)},
		[]string{"SIGTERM to a server's exit", spread(stops)},
		[]string{"An idle server of five, over 20 s", fmt.Sprintf("%.0f MiB, %.2f%% of a core", resident/(1<<20), 100*share)}))
}

func idle(server *harness.Process) (resident, share float64) {
	const period = 20 * time.Second
	_, before := server.Usage()
	time.Sleep(period)
	bytes, after := server.Usage()
	return float64(bytes), float64(after-before) / float64(period)
}

func BenchmarkRecovery(b *testing.B) {
	var restarts, kills, stops []float64
	dir := b.TempDir()
	server, url := harness.Up(b, "--data", dir, "--branches", "A")
	harness.Bench(b, url, load(256, 1_000_000, 3*time.Second))
	for range 5 {
		server.Kill()
		began := time.Now()
		server, _ = harness.Up(b, "--data", dir, "--branches", "A")
		restarts = append(restarts, millis(began))
	}
	server.Kill()

	again := func(o *harness.Observer, p *harness.Process, signal syscall.Signal) float64 {
		began := time.Now()
		p.Signal(signal)
		p.Wait()
		harness.Insist(b, "a commit", func(ctx context.Context) error {
			_, err := o.Client.Run(ctx, client.Whole{Ops: []client.Op{client.Deposit("A.x", 1)}})
			return err
		})
		return millis(began)
	}
	for i := range 10 {
		servers, _, url := startMesh(b, "--data", b.TempDir())
		o := harness.Observe(b, url, "")
		o.AwaitBranches(b, branches...)
		time.Sleep(2 * time.Second)
		if i%2 == 0 {
			kills = append(kills, again(o, servers[0], syscall.SIGKILL))
		} else {
			stops = append(stops, again(o, servers[0], syscall.SIGTERM))
		}
		for _, server := range servers {
			server.Kill()
		}
	}
	harness.Publish(b, "recovery", harness.Table([]string{"From", "To", "Measured"},
		[]string{"Starting a killed branch of one million accounts", "Serving", spread(restarts)},
		[]string{"SIGKILL of a mesh server, and so of its NATS", "A commit on its branch", spread(kills)},
		[]string{"SIGTERM of the same", "The same", spread(stops)}))
}

func BenchmarkQueue(b *testing.B) {
	rows := [][]string{{"Policy", "1,000 waiters", "10,000 waiters", "Ratio"}}
	for _, policy := range []string{"wound-wait", "detect"} {
		server, url := harness.Up(b, "--deadlock", policy)
		o := harness.Observe(b, url, "")
		var few, many []float64
		for range rounds {
			few, many = append(few, drain(b, o, 1000)), append(many, drain(b, o, 10_000))
		}
		server.Kill()
		rows = append(rows, []string{policy, thousands(harness.Median(few)) + " ms", thousands(harness.Median(many)) + " ms", fmt.Sprintf("%.1f", harness.Median(many)/harness.Median(few))})
	}
	harness.Publish(b, "queue", harness.Table(rows...))
}

// drain returns how long a queue of writers on one key takes, from the release of its lock.
func drain(b *testing.B, o *harness.Observer, waiters int) float64 {
	ctx := b.Context()
	holder, err := o.Client.Begin(ctx)
	check(b, err)
	check(b, holder.Set(ctx, "A.hot", nil))
	var wg sync.WaitGroup
	for range waiters {
		wg.Go(func() {
			if _, err := o.Client.Run(ctx, client.Whole{Ops: []client.Op{client.Set("A.hot", nil), client.Lookup("B.other")}}); err != nil {
				b.Error(err)
			}
		})
	}
	o.AwaitWaiters(b, upNodes, waiters)
	began := time.Now()
	check(b, holder.Commit(ctx))
	wg.Wait()
	return millis(began)
}

func BenchmarkImport(b *testing.B) {
	rows := [][]string{{"Accounts", "Import", "Its peak memory", "Export", "Its peak memory"}}
	for _, n := range []int{100_000, 1_000_000} {
		var file strings.Builder
		file.WriteString("account,balance\n")
		for i := range n {
			fmt.Fprintf(&file, "%s.customer-%d,%d\n", branches[i%5], i, i)
		}
		server, url := harness.Up(b, "--data", b.TempDir())
		row := []string{thousands(float64(n))}
		for _, args := range [][]string{{"import", harness.File(b, "accounts.csv", file.String())}, {"export"}} {
			took, peak := timed(harness.Command(b, "txbus", append(args, "--nats", url)...))
			row = append(row, took, peak)
		}
		server.Kill()
		rows = append(rows, row)
	}
	harness.Publish(b, "import", harness.Table(rows...))
}
