package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/bank"
	"github.com/txbus/txbus/cmd/internal/scratch"
	"github.com/txbus/txbus/cmd/internal/verify"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/internal/tools/history"
)

// paced returns a function like tell, for progress: it prints at most once a second, and nothing in the first.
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
	ownKeys
}

func (c *benchCommand) Run(ctx context.Context, g *globals) error {
	if c.Remove != "" {
		return c.removeEarlier(ctx, g, scratch.Bench)
	}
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
	run := newRun(scratch.Bench)
	accounts := &bank.Bank{Client: cl, Branches: branches, Prefix: run.Prefix(), Interactive: c.Interactive}
	err = c.measure(ctx, accounts)
	if errors.Is(err, bank.ErrWrong) {
		return fmt.Errorf("%w; the accounts stay as evidence, until `%s`", err, run.Remedy())
	}
	if used := accounts.Used(); len(used) > 0 {
		c.cleanUp(cl, used, run)
	}
	return err
}

func (c *benchCommand) measure(ctx context.Context, accounts *bank.Bank) error {
	progress := paced()
	if err := accounts.Open(ctx, c.Accounts, func(n int) {
		if n%1000 == 0 {
			progress("opened %d of %d accounts", n, c.Accounts)
		}
	}); err != nil {
		return failed("opening the accounts: %s", err)
	}
	seconds := 0
	result, err := bench.Run(ctx, c.Load, len(accounts.Branches), accounts.Do, func(p bench.Period) {
		seconds++
		tell("%4d s %s", seconds, p.Brief())
	})
	if err != nil {
		return err
	}
	if err := accounts.Audit(context.WithoutCancel(ctx), result); err != nil {
		return fmt.Errorf("checking the balances: %w", err)
	}
	if len(result.Seconds) == 0 {
		return errors.New("it was interrupted in the warm-up, so nothing was measured")
	}
	if c.JSON {
		return printJSON(result)
	}
	_, err = fmt.Print(result.Summary())
	return err
}

type verifyCommand struct {
	Duration  time.Duration `default:"10s" help:"How long to run."`
	Clients   int           `default:"5" help:"Transactions in flight. More make the check much slower."`
	CheckTime time.Duration `default:"1m" help:"How long the check of one round may take. A check that times out is a failure."`
	Picture   string        `default:"txbus-violation.html" placeholder:"FILE" help:"Where to draw a violation (default: txbus-violation.html)."`
	ownKeys
}

func (c *verifyCommand) Run(ctx context.Context, g *globals) error {
	if c.Remove != "" {
		return c.removeEarlier(ctx, g, scratch.Verify)
	}
	if c.Clients < 1 || c.Clients > 1000 || c.Duration <= 0 || c.CheckTime <= 0 {
		return errors.New("--clients must be from 1 to 1000, and --duration and --check-time positive")
	}
	cl, branches, closeAll, err := g.open(ctx, "verify")
	if err != nil {
		return failed("nothing is proved: %s", err)
	}
	defer closeAll()
	run := newRun(scratch.Verify)
	err = c.check(ctx, cl, branches, run)
	removed := c.cleanUp(cl, branches, run)
	switch {
	case run.Evidence != "":
		return fmt.Errorf("%w; the keys under %s stay as evidence, until `%s`", err, run.Evidence, run.Remedy())
	case removed && err == nil:
		tell("its keys are removed, but for its idempotency keys, which expire by themselves after --key-lifetime")
	}
	return err
}

// check runs the rounds, and keeps the keys of one that shows a violation.
func (c *verifyCommand) check(ctx context.Context, cl *client.Client, branches []string, run *scratch.Run) error {
	ctx, cancel := context.WithTimeout(ctx, c.Duration)
	defer cancel()
	var tally verify.Tally
	progress := paced()
	for tally.Rounds == 0 || ctx.Err() == nil {
		prefix := run.Prefix() + strconv.Itoa(tally.Rounds+1) + "/"
		txns, err := verify.Round(ctx, cl, branches, prefix, c.Clients)
		if err == nil {
			err = history.Check(txns, c.CheckTime)
		}
		if errors.Is(err, history.ErrViolation) {
			run.Evidence = prefix
			return errors.Join(err, c.draw(txns))
		} else if err != nil {
			return err
		}
		tally.Add(txns)
		progress("%s", &tally)
	}
	untested := tally.Untested(branches)
	if len(untested) == len(branches) {
		return fmt.Errorf("no write has committed, so nothing is proved, in %s", &tally)
	}
	if len(untested) > 0 {
		tell("no write has committed on branch %s, so this says nothing of it: run it for longer, and see txbus status", strings.Join(untested, ", "))
	}
	_, err := fmt.Println("strictly serializable, in", &tally)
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
