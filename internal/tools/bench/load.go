// Package bench is a closed-loop load generator for transfers. `txbus bench` drives txbus with it through package
// bank, and the comparison in test/peers drives the other systems with the same code.
//
// It imports nothing of txbus.
package bench

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"runtime/debug"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

// Opening is every account's balance at the start. It is enough that no transfer is refused.
const Opening = 1_000_000_000

// Load says what to run.
type Load struct {
	Clients  int           `json:"clients"     default:"64" help:"Transactions in flight."`
	Accounts int           `json:"accounts"    default:"10000" help:"Accounts, dealt out to the branches in turn."`
	Duration time.Duration `json:"duration_ns" default:"10s" help:"How long to measure."`
	Warmup   time.Duration `json:"warmup_ns"   default:"1s" help:"How long to run before measuring."`
	Skew     float64       `json:"skew"        default:"0" help:"Zipf exponent of the choice of accounts: 0 is uniform, 1 is very uneven."`
	Reads    float64       `json:"reads"       default:"0" help:"Share of transactions that only read their two accounts, from 0 to 1."`
}

// Check reports what is wrong with the load.
func (l *Load) Check() error {
	switch {
	case l.Clients < 1 || l.Clients > 1<<20 || l.Accounts < 2:
		return errors.New("--clients must be from 1 to a million, and --accounts at least 2")
	case l.Duration <= 0 || l.Warmup < 0:
		return errors.New("--duration must be positive, and --warmup not negative")
	case !(l.Skew >= 0 && l.Skew <= 10) || !(l.Reads >= 0 && l.Reads <= 1):
		return errors.New("--skew must be from 0 to 10, and --reads from 0 to 1")
	}
	return nil
}

// Job is one transaction. Account i is on shard i modulo the number of shards, and the two are on different ones.
type Job struct {
	Worker, From, To int
	Amount           int64 // zero for a read
}

// Outcome is how a job ended.
type Outcome uint8

// The outcomes.
const (
	Committed Outcome = iota
	Aborted
	Unknown
)

// Target runs one job. An error stops the run.
type Target func(ctx context.Context, job Job) (outcome Outcome, retries int, err error)

// Ending is how one job of a batch ended.
type Ending struct {
	Outcome Outcome
	Retries int
}

// BatchTarget runs jobs in one call, and fills in an Ending for each. An error stops the run.
type BatchTarget func(ctx context.Context, jobs []Job, endings []Ending) error

// Latency is percentiles of the time that committed transactions took, in milliseconds.
type Latency struct {
	P50  float64 `json:"p50"`
	P90  float64 `json:"p90"`
	P99  float64 `json:"p99"`
	P999 float64 `json:"p99.9"`
	Max  float64 `json:"max"`
}

// Period is what was measured over some time.
type Period struct {
	CommitsPerSecond float64 `json:"commits_per_second"`
	Commits          int64   `json:"commits"`
	Retries          int64   `json:"retries"`
	Aborts           int64   `json:"aborts"`
	Unknown          int64   `json:"unknown"`
	Latency          Latency `json:"latency_ms"`
}

// Result is a whole run.
type Result struct {
	Period
	Load    Load      `json:"load"`
	Began   time.Time `json:"began"`
	Seconds []Period  `json:"seconds"`
	// Unchecked is how many accounts an audit can check only by their sum.
	Unchecked int `json:"unchecked_accounts"`

	// Change is what the acknowledged transfers did to each account, warm-up included. Unsure marks the accounts of
	// transfers whose outcome is unknown.
	Change []int64      `json:"-"`
	Unsure map[int]bool `json:"-"`
}

type meter struct {
	Period
	micros *hdrhistogram.Histogram
	since  time.Time
}

func newMeter() *meter {
	return &meter{micros: hdrhistogram.New(1, time.Hour.Microseconds(), 3), since: time.Now()}
}

func (m *meter) add(e Ending, took time.Duration) {
	m.Retries += int64(e.Retries)
	switch e.Outcome {
	case Committed:
		m.Commits++
		_ = m.micros.RecordValue(min(took, time.Hour).Microseconds()) // it is in range
	case Aborted:
		m.Aborts++
	case Unknown:
		m.Unknown++
	}
}

// read returns the period so far, and starts the next.
func (m *meter) read() Period {
	ms := func(percentile float64) float64 { return float64(m.micros.ValueAtPercentile(percentile)) / 1000 }
	p := m.Period
	p.CommitsPerSecond, p.Latency = float64(p.Commits)/time.Since(m.since).Seconds(), Latency{ms(50), ms(90), ms(99), ms(99.9), ms(100)}
	m.micros.Reset()
	m.Period, m.since = Period{}, time.Now()
	return p
}

// Run drives a target, and tells progress of each second. If ctx ends early, it returns what it has measured.
func Run(ctx context.Context, load Load, shards int, target Target, progress func(Period)) (*Result, error) {
	return RunBatches(ctx, load, shards, 1, func(ctx context.Context, jobs []Job, endings []Ending) (err error) {
		endings[0].Outcome, endings[0].Retries, err = target(ctx, jobs[0])
		return err
	}, progress)
}

// RunBatches is Run with a worker for each size jobs in flight. A job's latency is that of its batch.
func RunBatches(ctx context.Context, load Load, shards, size int, target BatchTarget, progress func(Period)) (*Result, error) {
	result := &Result{Load: load, Change: make([]int64, load.Accounts), Unsure: map[int]bool{}}
	// The generator shares the machine with what it measures, and its heap is so small that it would collect all the time.
	defer debug.SetGCPercent(debug.SetGCPercent(400))
	total, second, start := newMeter(), newMeter(), time.Now()
	var mu sync.Mutex
	var failure error
	// Jobs in flight at the end run to their outcome, so that the balances can be checked.
	lasting := context.WithoutCancel(ctx)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var wg sync.WaitGroup
	for worker := 0; worker*size < load.Clients; worker++ {
		wg.Go(func() {
			jobs := make([]Job, min(size, load.Clients-worker*size))
			endings := make([]Ending, len(jobs))
			for ctx.Err() == nil {
				for i := range jobs {
					jobs[i] = load.job(worker, shards)
				}
				began := time.Since(start)
				err := target(lasting, jobs, endings)
				took := time.Since(start) - began
				mu.Lock()
				for i, e := range endings {
					total.add(e, took)
					second.add(e, took)
					result.record(jobs[i], e.Outcome)
				}
				if err != nil && failure == nil {
					failure = err
					stop()
				}
				mu.Unlock()
			}
		})
	}
	lap := func(m *meter, after time.Duration) Period {
		select {
		case <-time.After(after):
		case <-ctx.Done():
		}
		mu.Lock()
		defer mu.Unlock()
		return m.read()
	}
	lap(total, load.Warmup)
	lap(second, 0)
	result.Began = time.Now()
	for left := load.Duration; left > 0 && ctx.Err() == nil; left -= time.Second {
		result.Seconds = append(result.Seconds, lap(second, min(left, time.Second)))
		progress(result.Seconds[len(result.Seconds)-1])
	}
	result.Period = lap(total, 0)
	stop()
	wg.Wait()
	result.Unchecked = len(result.Unsure)
	return result, failure
}

func (r *Result) record(job Job, outcome Outcome) {
	switch outcome {
	case Committed:
		r.Change[job.From] -= job.Amount
		r.Change[job.To] += job.Amount
	case Unknown:
		r.Unsure[job.From], r.Unsure[job.To] = true, true
	case Aborted:
	}
}

func (l *Load) job(worker, shards int) Job {
	job := Job{Worker: worker, From: l.account(), To: l.account()}
	for tries := 0; job.To == job.From || shards > 1 && job.To%shards == job.From%shards; tries++ {
		job.To = l.account()
		if tries > 8 {
			job.To = rand.IntN(l.Accounts) // the skew is so great that it keeps drawing the same one
		}
	}
	if l.Reads == 0 || rand.Float64() >= l.Reads {
		job.Amount = 1 + rand.Int64N(10)
	}
	return job
}

// account draws by inverting a continuous power law, which unlike rand.Zipf takes exponents below 1.
func (l *Load) account() int {
	n, u := float64(l.Accounts)+1, rand.Float64()
	switch l.Skew {
	case 0:
		return rand.IntN(l.Accounts)
	case 1:
		u = math.Pow(n, u)
	default:
		u = math.Pow(1+u*(math.Pow(n, 1-l.Skew)-1), 1/(1-l.Skew))
	}
	return min(max(int(u)-1, 0), l.Accounts-1)
}
