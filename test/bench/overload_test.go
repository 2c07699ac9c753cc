package bench

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

const (
	floodAccounts  = 10_000
	floodBatch     = 512
	mostUnanswered = 1 << 20
)

// flood offers transfers through RunEach: a goroutine for each would make the generator the bottleneck.
type flood struct {
	b         *testing.B
	clients   []*client.Client
	transfers []client.Whole
	batches   atomic.Int64
	running   sync.WaitGroup

	offered, committed, busy, other atomic.Int64
}

func newFlood(b *testing.B, url string) *flood {
	f := &flood{b: b}
	for range 10 {
		f.clients = append(f.clients, harness.Observe(b, url, "").Client)
	}
	key := func(i int) string { return branches[i%len(branches)] + ".flood" + strconv.Itoa(i%floodAccounts) }
	var open client.Whole
	for i := range floodAccounts {
		open.Ops = append(open.Ops, client.Create(key(i), bench.Opening))
	}
	_, err := f.clients[0].Run(b.Context(), open)
	check(b, err)
	for i := range 20 * floodBatch {
		from := i * 7919
		f.transfers = append(f.transfers, client.Whole{Ops: []client.Op{client.Withdraw(key(from), 1), client.Deposit(key(from+1+5*i), 1)}})
	}
	return f
}

func (f *flood) close() {
	for _, c := range f.clients {
		c.Close()
	}
}

func (f *flood) open() int64 {
	return f.offered.Load() - f.committed.Load() - f.busy.Load() - f.other.Load()
}

// offer runs one batch.
func (f *flood) offer() {
	n := int(f.batches.Add(1))
	from := n * floodBatch % len(f.transfers)
	for _, o := range f.clients[n%len(f.clients)].RunEach(f.b.Context(), f.transfers[from:from+floodBatch]) {
		switch {
		case o.Err == nil:
			f.committed.Add(1)
		case errors.Is(o.Err, client.ErrBusy):
			f.busy.Add(1)
		default:
			f.other.Add(1)
		}
	}
}

// capacity returns the commits a second with 4,096 in flight.
func (f *flood) capacity() float64 {
	began, before, busy := time.Now(), f.committed.Load(), f.busy.Load()
	for range 4096 / floodBatch {
		f.running.Go(func() {
			for time.Since(began) < 5*time.Second {
				f.offered.Add(floodBatch)
				f.offer()
			}
		})
	}
	f.running.Wait()
	if f.busy.Load() != busy {
		f.b.Fatal("transfers were refused, so this is not the capacity")
	}
	return float64(f.committed.Load()-before) / time.Since(began).Seconds()
}

// A floodRound has the commits during a flood, as a share of the capacity before it, and a report of them.
type floodRound struct {
	share  float64
	report string
}

func BenchmarkOverload(b *testing.B) {
	var rounds []floodRound
	for range 5 {
		rounds = append(rounds, runFlood(b))
	}
	slices.SortFunc(rounds, func(x, y floodRound) int { return cmp.Compare(x.share, y.share) })
	median := rounds[len(rounds)/2]
	harness.Publish(b, "overload", median.report+fmt.Sprintf(
		"That is **%.2f** of its rate before. This is the median of %d rounds, which gave from %.2f to %.2f.\n",
		median.share, len(rounds), rounds[0].share, rounds[len(rounds)-1].share))
}

func runFlood(b *testing.B) floodRound {
	const period, step, excess = 15 * time.Second, 5 * time.Millisecond, 5
	server, url := harness.Up(b, "--data", b.TempDir())
	defer server.Stop()
	f := newFlood(b, url)
	defer f.close()
	before := f.capacity()
	rows := [][]string{{"Seconds", "Offered/s", "Committed/s", "Told busy/s", "Other failures", "Server's peak memory, MiB"}}
	began, earlier, sent := time.Now(), f.committed.Load(), 0.0
	for third := range 3 {
		var peak int64
		var looked time.Time
		offered, committed, busy, other, from := f.offered.Load(), f.committed.Load(), f.busy.Load(), f.other.Load(), time.Now()
		for ; time.Since(began) < period*time.Duration(third+1)/3; time.Sleep(step) {
			for ; sent < excess*before*time.Since(began).Seconds(); sent += floodBatch {
				if f.open() < mostUnanswered {
					f.offered.Add(floodBatch)
					f.running.Go(f.offer)
				}
			}
			if time.Since(looked) > time.Second/2 {
				resident, _ := server.Usage()
				peak, looked = max(peak, resident), time.Now()
			}
		}
		rate := func(now *atomic.Int64, then int64) string {
			return thousands(float64(now.Load()-then) / time.Since(from).Seconds())
		}
		rows = append(rows, []string{
			fmt.Sprintf("%d to %d", 5*third, 5*third+5), rate(&f.offered, offered), rate(&f.committed, committed), rate(&f.busy, busy),
			fmt.Sprint(f.other.Load() - other), fmt.Sprint(peak >> 20),
		})
	}
	flooded := time.Since(began)
	f.running.Wait()
	all := time.Since(began)
	during := float64(f.committed.Load()-earlier) / all.Seconds()
	time.Sleep(time.Second) // idle clients end their restraint
	return floodRound{during / before, harness.Table(rows...) + fmt.Sprintf(
		"\nThe cluster carried %s transfers a second before the flood, and %s after it. All had their answer %.1f s after its end, and until then\n"+
			"it committed %s a second. ",
		thousands(before), thousands(f.capacity()), (all-flooded).Seconds(), thousands(during))}
}
