// Package peers measures txbus beside PostgreSQL and plain JetStream, for `make bench`. It is a module of its own, so
// that txbus does not depend on a PostgreSQL driver.
//
// Every system syncs before it acknowledges, runs on loopback, and is driven over TCP from another process by the same
// load generator. The runs are interleaved, so that a slow minute of the machine falls on all alike.
package peers

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

var (
	rounds  = flag.Int("rounds", 3, "how often to run each case")
	runTime = flag.Duration("run-time", 3*time.Second, "how long to measure each run")
)

const (
	whole       = "txbus, whole"
	interactive = "txbus, interactive"
	onePostgres = "One PostgreSQL"
	twoPhase    = "PostgreSQL 2PC"
	jetStream   = "JetStream batch"
	// With one replica JetStream stages each batch in files of its own, and with three in memory, which can be faster.
	jetStream3 = "JetStream batch, R3"
	appends    = "Two bare appends"

	uniform, hot = 10_000, 10
)

var systems = []string{whole, interactive, onePostgres, twoPhase, jetStream, jetStream3, appends}

type trial struct {
	system            string
	accounts, clients int
}

// trials has, beyond the fixed points, the concurrencies around each system's best. JetStream takes 50 batches at a time.
func trials() (list []trial) {
	for system, clients := range map[string][]int{
		whole: {1, 64, 1024, 4096}, interactive: {64}, onePostgres: {1, 16, 32, 64, 128}, twoPhase: {1, 16, 64}, jetStream: {1, 8}, jetStream3: {8, 48},
		appends: {1},
	} {
		for _, n := range clients {
			list = append(list, trial{system, uniform, n})
		}
	}
	list = append(list, trial{whole, hot, 64}, trial{onePostgres, hot, 64})
	slices.SortFunc(list, func(a, b trial) int {
		return 2*(a.clients-b.clients+b.accounts-a.accounts)*len(systems) + slices.Index(systems, a.system) - slices.Index(systems, b.system)
	})
	return list
}

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func audit(r *bench.Result, account int, balance int64) error {
	if want := bench.Opening + r.Change[account]; balance != want {
		return fmt.Errorf("account %d is %d, but the acknowledged transfers make it %d", account, balance, want)
	}
	return nil
}

// figures is the runs of each trial.
type figures map[trial][]*bench.Result

func (f figures) median(t trial, of func(*bench.Result) float64) float64 {
	var values []float64
	for _, r := range f[t] {
		values = append(values, of(r))
	}
	return harness.Median(values)
}

func rateOf(r *bench.Result) float64 { return r.CommitsPerSecond }

// rate is that with 64 in flight.
func (f figures) rate(system string, accounts int) float64 {
	return f.median(trial{system, accounts, 64}, rateOf)
}

func (f figures) best(system string) (rate float64) {
	for t := range f {
		if t.system == system && t.accounts == uniform {
			rate = max(rate, f.median(t, rateOf))
		}
	}
	return rate
}

func (f figures) latency(t trial) float64 {
	return f.median(t, func(r *bench.Result) float64 { return r.Latency.P50 })
}

func BenchmarkPeers(b *testing.B) {
	pg, conn := startPostgres(b), harness.Connect(b, harness.StartNATS(b, 1, true, "").URL())
	conn3 := harness.Connect(b, harness.StartNATS(b, 3, true, "").URL())
	f := figures{}
	for round := range *rounds {
		for _, t := range trials() {
			load := bench.Load{Clients: t.clients, Accounts: t.accounts, Duration: *runTime, Warmup: time.Second}
			var r *bench.Result
			switch t.system {
			case onePostgres:
				r = pg.local(load)
			case twoPhase:
				r = pg.twoPhase(load)
			case jetStream:
				r = runJetStream(b, conn, 1, load)
			case jetStream3:
				r = runJetStream(b, conn3, 3, load)
			case appends:
				r = runAppends(b, conn, load)
			default:
				server, url := harness.Up(b, "--data", b.TempDir())
				r = harness.Bench(b, url, load, fmt.Sprint("--interactive=", t.system == interactive))
				server.Kill()
			}
			f[t] = append(f[t], r)
			fmt.Printf("round %d: %-18s %5d accounts %4d in flight %7.0f/s\n", round+1, t.system, t.accounts, t.clients, r.CommitsPerSecond)
		}
	}
	harness.Publish(b, "peers", f.ratios()+"\n"+f.table()+fmt.Sprintf("\nMedians of %d runs of %v, on %s, with PostgreSQL %s.\n",
		*rounds, *runTime, harness.Hardware(), pg.version))
	check(b, os.WriteFile(harness.Root()+"/docs/throughput.svg", []byte(f.chart()), 0o600))
}

func (f figures) ratios() string {
	at64, hot64, steps := f.rate(whole, uniform), f.rate(whole, hot), f.rate(interactive, uniform)
	alone := func(system string) float64 { return f.latency(trial{system, uniform, 1}) }
	rows := [][]string{{"Load", "Against", "txbus is faster by", "Target"}}
	for _, r := range []struct {
		load, against string
		ratio, target float64
	}{
		{"Whole, 64 in flight", onePostgres, at64 / f.rate(onePostgres, uniform), 1.2},
		{"", twoPhase, at64 / f.rate(twoPhase, uniform), 5},
		{"Whole, each at its best concurrency", onePostgres, f.best(whole) / f.best(onePostgres), 5},
		{"", "The better JetStream batch", f.best(whole) / max(f.best(jetStream), f.best(jetStream3)), 3},
		{"Whole, 10 accounts, 64 in flight", onePostgres, hot64 / f.rate(onePostgres, hot), 4},
		{"", "Its own rate on 10,000", hot64 / at64, 0.7},
		{"Interactive, 64 in flight", twoPhase, steps / f.rate(twoPhase, uniform), 3},
		{"", onePostgres + " at its best", steps / f.best(onePostgres), 0},
		{"One client, median latency", twoPhase, alone(twoPhase) / alone(whole), 2},
		{"", onePostgres, alone(onePostgres) / alone(whole), 0},
		{"", appends, alone(appends) / alone(whole), 0},
	} {
		target := "None"
		if r.target > 0 {
			target = fmt.Sprintf("%g×: %s", r.target, map[bool]string{true: "met", false: "**missed**"}[r.ratio >= r.target])
		}
		rows = append(rows, []string{r.load, r.against, fmt.Sprintf("%.2f×", r.ratio), target})
	}
	return harness.Table(rows...)
}

func (f figures) table() string {
	rows := [][]string{{"System", "Accounts", "In flight", "Transfers/s", "Slowest and fastest run", "p50 ms", "p99 ms"}}
	list := trials()
	slices.SortStableFunc(list, func(a, b trial) int { return slices.Index(systems, a.system) - slices.Index(systems, b.system) })
	for _, t := range list {
		runs := slices.SortedFunc(slices.Values(f[t]), func(a, b *bench.Result) int { return int(rateOf(a) - rateOf(b)) })
		rows = append(rows, []string{
			t.system, harness.Thousands(float64(t.accounts)), harness.Thousands(float64(t.clients)), harness.Thousands(f.median(t, rateOf)),
			harness.Thousands(rateOf(runs[0])) + " to " + harness.Thousands(rateOf(runs[len(runs)-1])),
			fmt.Sprintf("%.2f", f.latency(t)), fmt.Sprintf("%.2f", f.median(t, func(r *bench.Result) float64 { return r.Latency.P99 })),
		})
	}
	return harness.Table(rows...)
}

func (f figures) chart() string {
	var b strings.Builder
	y := 10
	group := func(title string, rate func(string) float64, names ...string) {
		y += 28
		fmt.Fprintf(&b, `<text x="16" y="%d" font-weight="bold">%s</text>`+"\n", y, title)
		for _, name := range names {
			y += 22
			width, colour := 440*rate(name)/f.best(whole), map[bool]string{true: "#1f6feb", false: "#8b949e"}[strings.HasPrefix(name, "txbus")]
			fmt.Fprintf(&b, `<text x="160" y="%d" text-anchor="end">%s</text><rect x="170" y="%d" width="%.0f" height="16" fill="%s"/><text x="%.0f" y="%d">%s</text>`+"\n",
				y, name, y-13, width, colour, width+176, y, harness.Thousands(rate(name)))
		}
	}
	group("Durable transfers a second, each at its best concurrency", f.best, whole, onePostgres, twoPhase, jetStream, jetStream3)
	group("64 in flight", func(s string) float64 { return f.rate(s, uniform) }, whole, interactive, onePostgres, twoPhase)
	group("64 in flight on 10 accounts", func(s string) float64 { return f.rate(s, hot) }, whole, onePostgres)
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="690" height="%d" font-family="sans-serif" font-size="13">`+"\n"+
		`<rect width="100%%" height="100%%" fill="white"/>`+"\n%s</svg>\n", y+20, &b)
}
