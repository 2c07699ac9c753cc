package bench

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

var deployKeys = flag.String("deploy.keys", "1000000,10000000", "the sizes of branch A")

// fewKeys is the size of branch B.
const fewKeys = 10_000

// pair is two processes on one NATS, each with branches A and B and a coordinator.
type pair struct {
	*harness.Observer
	b       *testing.B
	nats    *harness.NATS
	keys    int
	members []*harness.Member
}

func newPair(b *testing.B, keys int) *pair {
	p := &pair{b: b, nats: harness.StartNATS(b, 1, true, ""), keys: keys}
	p.members = []*harness.Member{p.serve()}
	p.Observer = harness.Observe(b, p.nats.URL(), "")
	p.AwaitBranches(b, "A", "B")
	p.open("A", keys)
	p.open("B", fewKeys)
	return p
}

func (p *pair) serve(flags ...string) *harness.Member {
	return harness.StartMember(p.b, "txbus", append([]string{"A", "B", "--durable", "--nats", p.nats.URL()}, flags...)...)
}

func account(branch string, i int) string { return branch + ".wallet/" + strconv.Itoa(i) }

func (p *pair) open(branch string, n int) {
	const batch = 5000
	var next atomic.Int64
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for from := int(next.Add(batch)) - batch; from < n; from = int(next.Add(batch)) - batch {
				var ops []client.Op
				for i := from; i < min(from+batch, n); i++ {
					ops = append(ops, client.Create(account(branch, i), bench.Opening))
				}
				if _, err := p.Client.Run(p.b.Context(), client.Whole{Ops: ops}); err != nil {
					p.b.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
}

func (p *pair) accounts() (a, b string) {
	return account("A", rand.IntN(p.keys)), account("B", rand.IntN(fewKeys))
}

func (p *pair) audit() {
	r, err := p.Client.Run(p.b.Context(), client.Whole{ReadOnly: true, Ops: []client.Op{client.Sum("A."), client.Sum("B.")}})
	check(p.b, err)
	if sum := r.Values[0].Sum + r.Values[1].Sum; sum != int64(p.keys+fewKeys)*bench.Opening {
		p.b.Fatalf("the accounts sum to %d", sum)
	}
}

// owner returns the process that owns A.
func (p *pair) owner() *harness.Member {
	for _, r := range p.Reports(p.b, 6) {
		for _, m := range p.members {
			if r.Name == "A" && r.IsOwner() && strings.HasSuffix(r.Process, "/"+strconv.Itoa(m.Cmd.Process.Pid)) {
				return m
			}
		}
	}
	p.b.Fatal("A has no owner")
	return nil
}

// crash kills A's owner so many times, and returns the longest gap, and how many calls of the Go API have failed.
func (p *pair) crash(calls *harness.Calls, times int) (gap time.Duration, failed int) {
	for range times {
		victim := p.owner()
		time.Sleep(time.Duration(rand.Int64N(int64(time.Second)))) // not in step with the heartbeats
		calls.Lap()
		victim.Kill()
		time.Sleep(5 * time.Second)
		seen := calls.Lap()
		gap = max(gap, seen.Gap)
		for _, err := range seen.Failed {
			if text := err.Error(); !strings.HasPrefix(text, "JSON") && !strings.HasPrefix(text, "text") {
				failed++
			}
		}
		victim.Revive()
		harness.AwaitReady(p.b, p.members...)
	}
	return gap, failed
}

func sizes(b *testing.B) (all []int) {
	for size := range strings.SplitSeq(*deployKeys, ",") {
		keys, err := strconv.Atoi(size)
		check(b, err)
		all = append(all, keys)
	}
	return all
}

func BenchmarkDeploy(b *testing.B) {
	const rolls, kills = 2, 3
	rows := [][]string{
		{"Keys on A"}, {"Calls a second, undisturbed"}, {"Longest gap, undisturbed, ms"}, {"Planned restarts"}, {"Calls meanwhile"}, {"Failed calls"},
		{"Longest gap, ms"}, {"Slowest call, ms"}, {"From a restart to `/readyz`, s"},
		{"Longest gap after SIGKILL, ms"}, {"Go calls that failed"}, {"Longest gap after SIGKILL under a tap, ms"}, {"Go calls that failed"},
	}
	for _, keys := range sizes(b) {
		p := newPair(b, keys)
		p.members = append(p.members, p.serve())
		harness.AwaitReady(b, p.members...)
		calls := harness.StartCalls(b, p.Observer, 64, p.accounts)
		time.Sleep(2 * time.Second)
		calls.Lap()
		time.Sleep(10 * time.Second)
		calm, began := calls.Lap(), time.Now()
		for range rolls {
			harness.Roll(b, p.members...)
		}
		each := time.Since(began) / (2 * rolls)
		calls.AwaitEach(b)
		rolled := calls.Lap()
		for _, err := range rolled.Failed[:min(len(rolled.Failed), 5)] {
			b.Log(err)
		}
		gap, failed := p.crash(calls, kills)
		tap, err := p.Conn.Subscribe("txbus.>", func(*nats.Msg) {}) // which hides as much as one on >
		check(b, err)
		tappedGap, tappedFailed := p.crash(calls, kills)
		check(b, tap.Unsubscribe())
		calls.Stop()
		p.audit()
		for i, cell := range []string{
			thousands(float64(keys)), thousands(float64(calm.Total()) / 10), wholeMillis(calm.Gap), fmt.Sprint(2 * rolls), thousands(float64(rolled.Total())),
			fmt.Sprint(len(rolled.Failed)), wholeMillis(rolled.Gap), wholeMillis(rolled.Slowest), fmt.Sprintf("%.1f", each.Seconds()),
			wholeMillis(gap), fmt.Sprint(failed), wholeMillis(tappedGap), fmt.Sprint(tappedFailed),
		} {
			rows[i] = append(rows[i], cell)
		}
		p.end()
	}
	harness.Publish(b, "deploy", harness.Table(rows...))
}

func (p *pair) end() {
	p.Client.Close()
	for _, m := range p.members {
		m.Kill()
	}
	p.nats.Servers[0].Kill()
}

// transfers keeps 64 in flight, or so many a second if that is not zero. It returns how many have committed each second, and the
// processor time that each has cost these processes, in µs.
func (p *pair) transfers(rate int, processes ...*harness.Process) (perSecond float64, micros []float64) {
	const workers, length = 64, 5 * time.Second
	ctx, cancel := context.WithTimeout(p.b.Context(), length)
	defer cancel()
	used := func() (all []float64) {
		for _, process := range processes {
			_, cpu := process.Usage()
			all = append(all, float64(cpu.Microseconds()))
		}
		return all
	}
	var commits atomic.Int64
	var wg sync.WaitGroup
	before, began := used(), time.Now()
	for range workers {
		wg.Go(func() {
			for n := 1; ctx.Err() == nil; n++ {
				from, to := p.accounts()
				if err := p.Client.Transfer(p.b.Context(), from, to, 1); err != nil {
					p.b.Error(err)
					return
				}
				commits.Add(1)
				if rate != 0 {
					time.Sleep(time.Until(began.Add(time.Duration(n*workers) * time.Second / time.Duration(rate))))
				}
			}
		})
	}
	wg.Wait()
	micros = used()
	for i := range micros {
		micros[i] = (micros[i] - before[i]) / float64(commits.Load())
	}
	return float64(commits.Load()) / time.Since(began).Seconds(), micros
}

// BenchmarkStandby measures at a fixed rate too, so that the cores that the processes share do not decide.
func BenchmarkStandby(b *testing.B) {
	const pairs, rate = 5, 4000
	rows := [][]string{{
		"Keys on A", "Owner's CPU, of that with no standby", "NATS's", "Standby's CPU, of the owner's", "Standby's heap, of the owner's",
		"Transfers/s at 64 in flight, of that with no standby",
	}}
	for _, keys := range sizes(b) {
		p := newPair(b, keys)
		owner, server := p.members[0].Process, p.nats.Servers[0]
		var ratios [5][]float64
		for range pairs {
			alone, _ := p.transfers(0)
			_, without := p.transfers(rate, owner, server)
			standby := p.serve("--branch-only")
			harness.AwaitReady(b, standby)
			shared, _ := p.transfers(0)
			_, with := p.transfers(rate, owner, server, standby.Process)
			heap := map[bool]float64{}
			for _, r := range p.Reports(b, 5) {
				heap[r.Following != nil] = float64(r.HeapBytes)
			}
			standby.Stop()
			for i, ratio := range []float64{with[0] / without[0], with[1] / without[1], with[2] / with[0], heap[true] / heap[false], shared / alone} {
				ratios[i] = append(ratios[i], ratio)
			}
		}
		p.audit()
		row := []string{thousands(float64(keys))}
		for _, all := range ratios {
			row = append(row, fmt.Sprintf("%.0f%%", 100*harness.Median(all)))
		}
		rows = append(rows, row)
		p.end()
	}
	harness.Publish(b, "standby", harness.Table(rows...))
}

func wholeMillis(d time.Duration) string { return thousands(float64(d.Milliseconds())) }
