// Package peers measures txbus beside Redis, PostgreSQL and plain JetStream, for `make bench`. It is a module of its own, so
// that txbus does not depend on their drivers.
//
// Every system syncs before it acknowledges, runs on loopback, and is driven over TCP from this process by the same
// load generator. The runs are interleaved, so that a slow minute of the machine falls on all alike.
package peers

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

var (
	rounds  = flag.Int("rounds", 3, "how often to run each case")
	runTime = flag.Duration("run-time", 3*time.Second, "how long to measure each run")
	only    = flag.String("trials", "", "run only the trials that match, such as 'Redis/64$', and leave the docs alone")
)

const (
	oneBranch   = "txbus, one branch"
	whole       = "txbus, five branches"
	batched     = "txbus, five, by RunEach"
	keyed       = "txbus, with an idempotency key"
	walletPath  = "txbus, the whole wallet path"
	interactive = "txbus, interactive"
	redis       = "Redis"
	redisBatch  = "Redis, in batches"
	gathered    = "PostgreSQL, gathered"
	onePostgres = "PostgreSQL, a call each"
	twoPhase    = "PostgreSQL 2PC"
	jetStream   = "JetStream batch"
	// With one replica JetStream stages each batch in files of its own, and with three in memory, which can be faster.
	jetStream3 = "JetStream batch, R3"
	ceiling    = "The bare loop"
	appends    = "Two bare appends"

	uniform, hot = 10_000, 10
	batchSize    = 512
)

// system has, beyond the fixed points, the concurrencies around its best.
type system struct {
	name     string
	inFlight []int
	hot      bool // it is also measured on few accounts
	run      func(bench.Load) *bench.Result
}

type trial struct {
	system            string
	accounts, clients int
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

func systemsOf(b *testing.B, pg *postgres, redisPath string) []system {
	conn := harness.Connect(b, harness.StartNATS(b, 1, true, "").URL())
	conn3 := harness.Connect(b, harness.StartNATS(b, 3, true, "").URL())
	txbus := func(branches, batch int, do way, flags ...string) func(bench.Load) *bench.Result {
		return func(l bench.Load) *bench.Result { return runWallets(b, l, branches, batch, do, flags...) }
	}
	all, many := []int{1, 64, 1024, 2048, 4096}, []int{1024, 2048, 4096}
	return []system{
		{oneBranch, all, false, txbus(1, 1, (*wallets).transfer)},
		{whole, all, true, txbus(shards, 1, (*wallets).transfer)},
		{batched, all[1:], false, txbus(shards, batchSize, (*wallets).transferEach)},
		{keyed, many, false, txbus(shards, 1, (*wallets).pay)},
		{walletPath, []int{64, 4096}, false, txbus(shards, 1, (*wallets).payWithMemo, "--history", "24h")},
		{interactive, []int{64, 1024}, false, txbus(shards, 1, (*wallets).stepwise)},
		{redis, all, true, func(l bench.Load) *bench.Result { return runRedis(b, redisPath, l, 1) }},
		{redisBatch, []int{4096}, false, func(l bench.Load) *bench.Result { return runRedis(b, redisPath, l, batchSize) }},
		{gathered, all[1:], true, pg.gathered},
		{onePostgres, []int{1, 16, 64}, true, pg.local},
		{twoPhase, []int{1, 16, 64}, false, pg.twoPhase},
		{jetStream, []int{8}, false, func(l bench.Load) *bench.Result { return runJetStream(b, conn, 1, l) }},
		// JetStream takes 50 batches at a time.
		{jetStream3, []int{48}, false, func(l bench.Load) *bench.Result { return runJetStream(b, conn3, 3, l) }},
		{ceiling, all, false, func(l bench.Load) *bench.Result { return runCeiling(b, l) }},
		{appends, []int{1}, false, func(l bench.Load) *bench.Result { return runAppends(b, conn, l) }},
	}
}

func BenchmarkPeers(b *testing.B) {
	pg := startPostgres(b)
	redisPath, redisVersion := redisServer(b)
	f, run := figures{runs: map[trial][]*bench.Result{}}, map[string]func(bench.Load) *bench.Result{}
	for _, s := range systemsOf(b, pg, redisPath) {
		run[s.name] = s.run
		for _, n := range s.inFlight {
			f.trials = append(f.trials, trial{s.name, uniform, n})
		}
		if s.hot {
			f.trials = append(f.trials, trial{s.name, hot, 64})
		}
	}
	// Those that are compared run soon after each other.
	order := slices.SortedStableFunc(slices.Values(f.trials), func(a, b trial) int { return cmp.Or(b.accounts-a.accounts, a.clients-b.clients) })
	wanted := regexp.MustCompile(*only)
	order = slices.DeleteFunc(order, func(t trial) bool { return !wanted.MatchString(fmt.Sprint(t.system, "/", t.accounts, "/", t.clients)) })
	for round := range *rounds {
		for _, t := range order {
			r := run[t.system](bench.Load{Clients: t.clients, Accounts: t.accounts, Duration: *runTime, Warmup: time.Second})
			f.runs[t] = append(f.runs[t], r)
			fmt.Printf("round %d: %-30s %5d accounts %5d in flight %7.0f/s, p50 %.2f ms\n", round+1, t.system, t.accounts, t.clients, r.CommitsPerSecond, r.Latency.P50)
		}
	}
	if *only != "" {
		return
	}
	harness.Publish(b, "peers", f.ratios()+"\n"+f.table()+fmt.Sprintf("\nMedians of %d runs of %v, on %s, with PostgreSQL %s and Redis %s.\n",
		*rounds, *runTime, harness.Hardware(), pg.version, redisVersion))
	harness.PublishIn(b, "README.md", "speed", f.headline())
	check(b, os.WriteFile(harness.Root()+"/docs/reference/throughput.svg", []byte(f.chart()), 0o600))
}
