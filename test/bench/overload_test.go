package bench

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/session"
	"github.com/txbus/txbus/test/internal/harness"
)

// flood offers transactions at a fixed rate, whatever becomes of them. It drives clients' machines directly: a goroutine
// for each transaction would make the generator the bottleneck.
type flood struct {
	offered, committed, busy, other atomic.Int64
}

func (f *flood) Replied([]bus.Value)  {}
func (f *flood) Waiting(*bus.Failure) {}

func (f *flood) Ended(o session.Outcome) {
	switch {
	case o.Standing == bus.Committed:
		f.committed.Add(1)
	case o.Failure.Cause == bus.Busy:
		f.busy.Add(1)
	default:
		f.other.Add(1)
	}
}

func (f *flood) open() int64 {
	return f.offered.Load() - f.committed.Load() - f.busy.Load() - f.other.Load()
}

// client returns a function that offers n deposits to two branches each.
func (f *flood) client(b *testing.B, url string) func(n int) {
	conn := harness.Connect(b, url)
	runner, env, err := node.NewRunner(conn, node.Options{})
	check(b, err)
	m := session.New(session.Config{Inbox: conn.NewInbox(), Patience: harness.Patience}, env)
	check(b, runner.Start(m, bus.Subjects{}))
	b.Cleanup(runner.Stop)
	return func(n int) {
		f.offered.Add(int64(n))
		runner.Post(func(now node.Now) {
			for range n {
				i := rand.IntN(10_000)
				name := "flood" + strconv.Itoa(i)
				m.Submit(now, &session.Txn{Handler: f}, []bus.Op{
					{Verb: bus.Deposit, Branch: branches[i%5], Name: name, Amount: 1}, {Verb: bus.Deposit, Branch: branches[(i+1)%5], Name: name, Amount: 1},
				}, bus.EndCommit)
			}
		})
	}
}

func BenchmarkOverload(b *testing.B) {
	const period, step, maxOpen = 15 * time.Second, 10 * time.Millisecond, 1 << 20
	server, url := harness.Up(b, "--data", b.TempDir())
	before := harness.Bench(b, url, load(4096, 10_000, 3*time.Second)).CommitsPerSecond
	f := &flood{}
	var clients []func(int)
	for range 10 {
		clients = append(clients, f.client(b, url))
	}
	rows := [][]string{{"Seconds", "Offered/s", "Committed/s", "Told busy/s", "Other failures", "Server's peak memory, MiB"}}
	began, due := time.Now(), 0.0
	for third := range 3 {
		var peak int64
		offered, committed, busy, other, from := f.offered.Load(), f.committed.Load(), f.busy.Load(), f.other.Load(), time.Now()
		for ; time.Since(began) < period*time.Duration(third+1)/3; time.Sleep(step) {
			// Each client offers as much as the cluster can carry.
			n := before*time.Since(began).Seconds() - due
			if due += n; f.open() < maxOpen {
				for _, offer := range clients {
					offer(int(n))
				}
			}
			resident, _ := server.Usage()
			peak = max(peak, resident)
		}
		rate := func(now *atomic.Int64, then int64) string {
			return thousands(float64(now.Load()-then) / time.Since(from).Seconds())
		}
		rows = append(rows, []string{
			fmt.Sprintf("%d to %d", 5*third, 5*third+5), rate(&f.offered, offered), rate(&f.committed, committed), rate(&f.busy, busy),
			fmt.Sprint(f.other.Load() - other), fmt.Sprint(peak >> 20),
		})
	}
	began = time.Now()
	harness.Eventually(b, "every transaction to end", func() bool { return f.open() == 0 })
	drained := time.Since(began)
	after := harness.Bench(b, url, load(4096, 10_000, 3*time.Second)).CommitsPerSecond
	harness.Publish(b, "overload", harness.Table(rows...)+fmt.Sprintf(
		"\nThe cluster carried %s transfers a second before. All had their answer %.1f s after the flood, and it then carried %s.\n",
		thousands(before), drained.Seconds(), thousands(after)))
}
