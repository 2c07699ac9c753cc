// Command run plays seeds of the simulator, for `make sim`. With one run it prints the messages, as txbus tap
// would. It stops at the first seed that fails. The branches check their invariants after every step.
package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/alecthomas/kong"

	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/tools/trace"
	"github.com/txbus/txbus/test/sim"
)

type command struct {
	Seed uint64 `default:"1" help:"The first seed."`
	Runs uint64 `default:"1" help:"How many seeds to play."`
	All  bool   `help:"Go on after a seed has failed, and print one line for each that does."`
}

func main() {
	var c command
	parsed := kong.Parse(&c, kong.Name("sim"), kong.Description("Play seeds of the deterministic simulator."))
	invariant.SetStrict(true)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := c.run(ctx)
	stop()
	parsed.FatalIfErrorf(err)
}

func (c *command) run(ctx context.Context) error {
	if c.Runs == 1 {
		return replay(c.Seed)
	}
	// A world is small and short-lived, so the default would collect garbage all the time.
	debug.SetGCPercent(1600)
	debug.SetMemoryLimit(2 << 30) // a history that is hard to check is neither
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var next atomic.Uint64
	var mu sync.Mutex
	var total sim.Stats
	var clean uint64
	began := time.Now()
	report := func() {
		fmt.Printf("%d seeds clean, %.0f a second; %d transactions committed, %d aborted, %d unknown\n",
			clean, float64(clean)/time.Since(began).Seconds(), total.Committed, total.Aborted, total.Unknown)
	}
	var wg sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		wg.Go(func() {
			for n := next.Add(1); n <= c.Runs && ctx.Err() == nil; n = next.Add(1) {
				seed := c.Seed + n - 1
				stats, err := sim.Run(sim.NewWorld(seed))
				mu.Lock()
				switch {
				case err == nil:
					clean++
					if clean%50_000 == 0 && clean < c.Runs {
						report()
					}
				case c.All:
					line, _, _ := strings.Cut(err.Error(), "\n")
					fmt.Println(line)
				default:
					fmt.Println(err)
					cancel(fmt.Errorf("seed %d fails; `make sim SEED=%d RUNS=1` shows its messages", seed, seed))
				}
				total.Add(stats)
				mu.Unlock()
			}
		})
	}
	wg.Wait()
	report()
	if ctx.Err() == nil && clean < c.Runs {
		return fmt.Errorf("%d seeds fail", c.Runs-clean)
	}
	return context.Cause(ctx)
}

func replay(seed uint64) error {
	out := bufio.NewWriter(os.Stdout)
	w := sim.NewWorld(seed)
	w.Trace(trace.Lines(out, false))
	_, err := sim.Run(w)
	if err != nil {
		_, _ = fmt.Fprintln(out, err)
		err = fmt.Errorf("seed %d fails", seed)
	}
	if flushErr := out.Flush(); err == nil {
		err = flushErr
	}
	return err
}
