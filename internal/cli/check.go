package cli

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/bench"
	"github.com/txbus/txbus/internal/history"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/verify"
)

// ownPrefix returns a start for names that no other run has.
func ownPrefix(label string) string {
	return node.Name(label, rand.New(rand.NewPCG(rand.Uint64(), 0))) + "/"
}

// paced returns a tell that says nothing more often than once a second, and nothing in the first.
func paced() func(format string, args ...any) {
	last := time.Now()
	return func(format string, args ...any) {
		if time.Since(last) >= time.Second {
			last = time.Now()
			tell(format, args...)
		}
	}
}

type benchCommand struct {
	bench.Load
	Interactive bool     `help:"Send each operation and the commit separately, in place of whole transactions."`
	Branches    []string `help:"Use only these branches."`
	JSON        bool     `name:"json" help:"Print the result as JSON."`
}

func (c *benchCommand) Run(ctx context.Context, g *globals) error {
	if err := c.Check(); err != nil {
		return err
	}
	cl, branches, closeAll, err := g.open(ctx, "bench")
	if err != nil {
		return err
	}
	defer closeAll()
	if c.Branches != nil {
		branches = c.Branches
	}
	bank, progress := bench.Bank{Client: cl, Branches: branches, Prefix: ownPrefix("bench"), Interactive: c.Interactive}, paced()
	if err := bank.Open(ctx, c.Accounts, func(n int) {
		if n%1000 == 0 {
			progress("opened %d of %d accounts", n, c.Accounts)
		}
	}); err != nil {
		return fmt.Errorf("opening the accounts: %w", err)
	}
	seconds := 0
	result, err := bench.Run(ctx, c.Load, len(branches), bank.Do, func(p bench.Period) {
		seconds++
		tell("%4d s %9.0f commits/s   p50 %7.2f ms   p99 %7.2f ms   %d retries, %d aborts", seconds, p.CommitsPerSecond, p.Latency.P50, p.Latency.P99, p.Retries, p.Aborts)
	})
	if err != nil {
		return err
	}
	if err := bank.Audit(context.WithoutCancel(ctx), result); err != nil {
		return fmt.Errorf("checking the balances: %w", err)
	}
	if c.JSON {
		return printJSON(result)
	}
	l := &result.Latency
	_, err = fmt.Printf("%.0f commits/s: %d commits, %d retries, %d aborts, %d unknown\n"+
		"latency in ms: p50 %.2f, p90 %.2f, p99 %.2f, p99.9 %.2f, max %.2f\nall %d balances match what was acknowledged\n",
		result.CommitsPerSecond, result.Commits, result.Retries, result.Aborts, result.Unknown, l.P50, l.P90, l.P99, l.P999, l.Max, c.Accounts)
	return err
}

type verifyCommand struct {
	Duration  time.Duration `default:"10s" help:"How long to run."`
	Clients   int           `default:"5" help:"Transactions in flight. More make the check much slower."`
	CheckTime time.Duration `default:"1m" help:"How long the check of one round may take. A check that times out is a failure."`
	Picture   string        `default:"txbus-violation.html" placeholder:"FILE" help:"Where to draw a violation (default: txbus-violation.html)."`
}

func (c *verifyCommand) Run(ctx context.Context, g *globals) error {
	if c.Clients < 1 || c.Clients > 1000 || c.Duration <= 0 || c.CheckTime <= 0 {
		return errors.New("--clients must be from 1 to 1000, and --duration and --check-time positive")
	}
	cl, branches, closeAll, err := g.open(ctx, "verify")
	if err != nil {
		return err
	}
	defer closeAll()
	ctx, cancel := context.WithTimeout(ctx, c.Duration)
	defer cancel()
	counts, rounds, progress := map[bus.Standing]int{}, 0, paced()
	summary := func() string {
		return fmt.Sprintf("%d rounds: %d committed, %d aborted, %d unknown", rounds, counts[bus.Committed], counts[bus.Aborted], counts[bus.Unknown])
	}
	for rounds == 0 || ctx.Err() == nil {
		txns, err := verify.Round(ctx, cl, branches, ownPrefix("verify"), c.Clients)
		if err == nil {
			err = history.Check(txns, c.CheckTime)
		}
		if errors.Is(err, history.ErrViolation) {
			return errors.Join(err, c.draw(txns))
		} else if err != nil {
			return err
		}
		for i := range txns {
			counts[txns[i].Standing]++
		}
		rounds++
		progress("%s", summary())
	}
	_, err = fmt.Println("strictly serializable, in", summary())
	return err
}

// draw always returns an error, which says where the picture is or why there is none.
func (c *verifyCommand) draw(txns []history.Txn) error {
	f, err := os.Create(c.Picture)
	if err == nil {
		err = errors.Join(history.Picture(f, txns, c.CheckTime), f.Close())
	}
	if err != nil {
		return fmt.Errorf("it cannot be drawn: %w", err)
	}
	return errors.New("see " + c.Picture)
}
