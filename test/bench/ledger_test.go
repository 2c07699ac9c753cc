package bench

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

const wallets = 10_000

// elsewhere returns one of a job's two accounts that is not on branch A.
func elsewhere(job bench.Job) string {
	if job.From%len(branches) == 0 {
		return harness.Wallet(job.To)
	}
	return harness.Wallet(job.From)
}

func uniform(job bench.Job) (from, to string) {
	return harness.Wallet(job.From), harness.Wallet(job.To)
}

func paying(w *harness.Wallets, between func(bench.Job) (from, to string)) func(context.Context, bench.Job) error {
	return func(ctx context.Context, job bench.Job) error {
		from, to := between(job)
		return w.Do(ctx, client.Withdraw(from, job.Amount), client.Credit(to, job.Amount))
	}
}

func BenchmarkHotAccounts(b *testing.B) {
	const rounds = 5
	names := []string{"Among all alike", "Each credits one merchant", "Each is a top-up from one world account"}
	cases := []func(bench.Job) (from, to string){
		uniform,
		func(job bench.Job) (from, to string) { return elsewhere(job), harness.Wallet(0) },
		func(job bench.Job) (from, to string) { return harness.World, elsewhere(job) },
	}
	rows := [][]string{{"Transfers", "In flight", "A second", "Of the uniform rate"}}
	for _, clients := range []int{64, 1024} {
		w := harness.OpenWallets(b, wallets)
		rates, ratios := make([][]float64, len(cases)), make([][]float64, len(cases))
		for round := range rounds {
			for i, between := range cases {
				rates[i] = append(rates[i], w.Drive(load(clients, wallets, 3*time.Second), paying(w, between)).CommitsPerSecond)
				ratios[i] = append(ratios[i], rates[i][round]/rates[0][round])
			}
		}
		w.Close()
		for i, name := range names {
			ratio := harness.Median(ratios[i])
			rows = append(rows, []string{name, thousands(float64(clients)), thousands(harness.Median(rates[i])), percent(ratio)})
		}
	}
	harness.Publish(b, "hot-accounts", harness.Table(rows...))
}

func percent(ratio float64) string { return fmt.Sprintf("%.0f%%", 100*ratio) }

func BenchmarkExpiry(b *testing.B) {
	const keys, batch, setUp = 1_000_000, 10_000, 25 * time.Second
	w := harness.OpenWallets(b, wallets)
	due := time.Now().Add(setUp)
	for first := 0; first < keys; first += batch {
		var ops []client.Op
		for n := first; n < first+batch; n += 2 {
			lease, hold := "A.lease/"+strconv.Itoa(n), "A.hold/"+strconv.Itoa(n)
			ops = append(ops, client.Set(lease, []byte("mine")), client.Expire(lease, time.Until(due)),
				client.Hold(harness.Wallet(n*len(branches)%wallets), 1, hold), client.Expire(hold, time.Until(due)))
		}
		check(b, w.Do(b.Context(), ops...))
	}
	transfers := paying(w, func(job bench.Job) (from, to string) {
		return harness.Wallet(job.From / len(branches) * len(branches)), elsewhere(job)
	})
	before := w.Drive(load(64, wallets, 3*time.Second), transfers)
	if time.Until(due) < 0 {
		b.Fatal("the keys fell due too soon")
	}
	time.Sleep(time.Until(due))
	var gone atomic.Bool
	go func() {
		for slices.ContainsFunc(w.Reports(b, upNodes), func(r nodereport.Report) bool { return r.Expiring > 0 }) {
			time.Sleep(50 * time.Millisecond)
		}
		gone.Store(true)
	}()
	during := w.Drive(bench.Load{Clients: 64, Accounts: wallets, Duration: 2 * time.Minute}, func(ctx context.Context, job bench.Job) error {
		if gone.Load() {
			return harness.ErrEnough
		}
		return transfers(ctx, job)
	})
	row := func(when string, r *bench.Result) []string {
		return []string{when, thousands(r.CommitsPerSecond), fmt.Sprintf("%.1f", r.Latency.P99), fmt.Sprintf("%.0f", r.Latency.Max)}
	}
	harness.Publish(b, "expiry", harness.Table([]string{"", "Transfers/s", "p99 ms", "Slowest, ms"}, row("Before", before), row("While they expire", during))+
		fmt.Sprintf("\nThe last had gone %.1f s after it was due.\n", time.Since(due).Seconds()))
}

// BenchmarkKeys piles up idempotency keys by Pay. The machine's speed drifts meanwhile, so each million is also
// set against transfers without a key on a second server, which runs by turns with the first.
func BenchmarkKeys(b *testing.B) {
	const millions, turns, inFlight = 10, 5, 1024
	w, control := harness.OpenWallets(b, wallets), harness.OpenWallets(b, wallets)
	w.Drive(load(inFlight, wallets, 20*time.Second), paying(w, uniform)) // so that the logs and NATS have their working size
	memory := func() (heap, resident float64) {
		bytes, _ := w.Server.Usage()
		return float64(w.Reports(b, upNodes)[0].HeapBytes), float64(bytes)
	}
	baseHeap, baseResident := memory()
	var sent atomic.Int64
	var first, last float64
	rows := [][]string{{"Million", "Transfers/s", "Of the rate without keys", "Live heap for each key so far", "Resident, at its peak"}}
	for million := 1; million <= millions; million++ {
		var took time.Duration
		var without, peak float64
		var heaps []float64
		for turn := 1; turn <= turns; turn++ {
			end, began := int64(((million-1)*turns+turn)*1_000_000/turns), time.Now()
			sent.Store(end - 1_000_000/turns)
			w.Drive(bench.Load{Clients: inFlight, Accounts: wallets, Duration: time.Hour}, func(ctx context.Context, job bench.Job) error {
				from, to := uniform(job)
				n := sent.Add(1)
				if n > end {
					return harness.ErrEnough
				}
				return w.Client.Pay(ctx, from[:2]+"invoice-"+strconv.FormatInt(n, 10), from, to, job.Amount)
			})
			took += time.Since(began)
			heap, resident := memory()
			heaps, peak = append(heaps, (heap-baseHeap)/float64(end)), max(peak, (resident-baseResident)/float64(end))
			// What the first server has left to do, it does in its own time.
			w.Server.Pause()
			l := bench.Load{Clients: inFlight, Accounts: wallets, Duration: time.Second, Warmup: 200 * time.Millisecond}
			without += control.Drive(l, paying(control, uniform)).CommitsPerSecond / turns
			w.Server.Signal(syscall.SIGCONT)
		}
		rate := 1_000_000 / took.Seconds()
		last = rate / without
		if million == 1 {
			first = last
		}
		rows = append(rows, []string{strconv.Itoa(million), thousands(rate), percent(last), thousands(harness.Median(heaps)), thousands(peak)})
		fmt.Println(rows[million])
	}
	harness.Publish(b, "keys", harness.Table(rows...)+fmt.Sprintf("\nThe tenth million ran at %s of the first, by the third column.\n", percent(last/first)))
}
