package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

const (
	firms           = 100
	accountsPerFirm = 30
	funds           = 1_000_000_000 // of each account: no job overdraws one
	payrollMoves    = 1000
	batchSize       = 50
)

// jobs is what the crowd does, and how often.
var jobs = []struct {
	name    string
	percent int
	run     func(*firm, context.Context, *client.Client) error
}{
	{"transfers", 30, (*firm).transfer},
	{"sums with a transfer", 30, (*firm).sumAndTransfer},
	{"scans", 12, (*firm).scan},
	{"snapshots", 5, (*firm).snapshot},
	{"holds", 19, (*firm).hold},
	{"payrolls", 2, (*firm).payroll},
	{"batches", 2, (*firm).batch},
}

// bank is the crowd's accounts, and what they must have by the answers that it has been given.
type bank struct{ firms [firms]firm }

// firm is accounts on every branch, among which all their money stays. So whoever reads them all can check the total.
type firm struct {
	name        string
	moved, held [accountsPerFirm]atomic.Int64
	holds       atomic.Int64 // numbers them
}

// move is an amount from one of a firm's accounts to another.
type move struct {
	from, to int
	amount   int64
}

func anyMove() move {
	return move{rand.IntN(accountsPerFirm), rand.IntN(accountsPerFirm), 1 + rand.Int64N(100)}
}

func (f *firm) prefix(account int) string {
	return branches[account%len(branches)] + "." + f.name + "/"
}
func (f *firm) key(account int) string { return fmt.Sprint(f.prefix(account), account) }

func (f *firm) legs(m move) []client.Op {
	return []client.Op{client.Withdraw(f.key(m.from), m.amount), client.Credit(f.key(m.to), m.amount)}
}

func (f *firm) book(m move) {
	f.moved[m.from].Add(-m.amount)
	f.moved[m.to].Add(m.amount)
}

// onEachBranch returns an operation for the firm's prefix on each.
func (f *firm) onEachBranch(op func(prefix string) client.Op) (ops []client.Op) {
	for i := range branches {
		ops = append(ops, op(f.prefix(i)))
	}
	return ops
}

func scanAll(prefix string) client.Op { return client.Scan(prefix, "", 0) }

func openBank(t *testing.T, c *client.Client) *bank {
	b := &bank{}
	var ops []client.Op
	for i := range b.firms {
		f := &b.firms[i]
		f.name = fmt.Sprint("firm", i)
		for account := range accountsPerFirm {
			ops = append(ops, client.Create(f.key(account), funds))
		}
	}
	if _, err := c.Run(t.Context(), client.Whole{Ops: ops}); err != nil {
		t.Fatal(err)
	}
	return b
}

// pay makes so many moves in one transaction, after its reads, and returns what those gave.
func (f *firm) pay(ctx context.Context, c *client.Client, reads []client.Op, count int) ([]client.Value, error) {
	moves, ops := make([]move, count), reads
	for i := range moves {
		moves[i] = anyMove()
		ops = append(ops, f.legs(moves[i])...)
	}
	result, err := c.Run(ctx, client.Whole{Ops: ops})
	if err != nil {
		return nil, err
	}
	for _, m := range moves {
		f.book(m)
	}
	return result.Values[:len(reads)], nil
}

func (f *firm) transfer(ctx context.Context, c *client.Client) error {
	_, err := f.pay(ctx, c, nil, 1)
	return err
}

func (f *firm) payroll(ctx context.Context, c *client.Client) error {
	_, err := f.pay(ctx, c, nil, payrollMoves)
	return err
}

func (f *firm) sumAndTransfer(ctx context.Context, c *client.Client) error {
	sums, err := f.pay(ctx, c, f.onEachBranch(client.Sum), 1)
	if err != nil {
		return err
	}
	var total int64
	for _, v := range sums {
		total += v.Sum
	}
	return f.checkTotal(total)
}

func (f *firm) batch(ctx context.Context, c *client.Client) error {
	moves, wholes := make([]move, batchSize), make([]client.Whole, batchSize)
	for i := range moves {
		moves[i] = anyMove()
		wholes[i].Ops = f.legs(moves[i])
	}
	var conflict error
	for i, outcome := range c.RunEach(ctx, wholes) {
		switch {
		case outcome.Err == nil:
			f.book(moves[i])
		case isConflict(outcome.Err):
			conflict = outcome.Err
		default:
			return outcome.Err
		}
	}
	return conflict
}

// hold makes one, and then captures a part of it, releases it, or leaves it for the audit.
func (f *firm) hold(ctx context.Context, c *client.Client) error {
	m := anyMove()
	key, amount := fmt.Sprint(f.prefix(m.from), "hold", f.holds.Add(1)), 2*m.amount
	if _, err := c.Run(ctx, client.Whole{Ops: []client.Op{client.Hold(f.key(m.from), amount, key)}}); err != nil {
		return err
	}
	f.held[m.from].Add(amount)
	ops := []client.Op{client.Capture(key, m.amount), client.Credit(f.key(m.to), m.amount)}
	switch n := rand.IntN(100); {
	case n == 0:
		return nil
	case n < 40:
		ops, m.amount = []client.Op{client.Release(key)}, 0
	}
	if _, err := c.Run(ctx, client.Whole{Ops: ops}); err != nil {
		return err
	}
	f.held[m.from].Add(-amount)
	f.book(m)
	return nil
}

// scan reads a branch at a time, and so keeps its range locks while others work.
func (f *firm) scan(ctx context.Context, c *client.Client) error {
	var pages []client.Value
	err := c.Update(ctx, func(tx *client.Tx) error {
		pages = nil
		for _, op := range f.onEachBranch(scanAll) {
			values, err := tx.Do(ctx, op)
			if err != nil {
				return err
			}
			pages = append(pages, values...)
		}
		return nil
	})
	if err != nil {
		return err
	}
	_, err = f.accounts(pages)
	return err
}

func (f *firm) snapshot(ctx context.Context, c *client.Client) error {
	result, err := c.Run(ctx, client.Whole{ReadOnly: true, Ops: f.onEachBranch(scanAll)})
	if errors.Is(err, client.ErrUnavailable) {
		// A snapshot waits only a few seconds for a branch, whatever the patience.
		return errors.Join(client.ErrBusy, err)
	} else if err != nil {
		return err
	}
	_, err = f.accounts(result.Values)
	return err
}

func (f *firm) checkTotal(total int64) error {
	if off := total - accountsPerFirm*funds; off != 0 {
		return fmt.Errorf("the total of %s is off by %d", f.name, off)
	}
	return nil
}

// accounts returns those in a scan of the firm. It checks their total, and that each has set aside what its holds say.
func (f *firm) accounts(pages []client.Value) (map[string]client.Value, error) {
	accounts, held := map[string]client.Value{}, map[string]int64{}
	for _, page := range pages {
		for _, e := range page.Entries {
			if e.Kind == client.Held {
				held[e.HeldOn] += e.Held
			} else {
				accounts[e.Key] = e.Value
			}
		}
	}
	var total int64
	var wrong error
	for key, v := range accounts {
		total += v.Balance
		if v.Held != held[key] {
			wrong = fmt.Errorf("%s has set %d aside, for holds of %d", key, v.Held, held[key])
		}
	}
	return accounts, errors.Join(wrong, f.checkTotal(total))
}

// audit wants each account to have just what the acknowledged transactions add up to.
func (b *bank) audit(t *testing.T, c *client.Client) {
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	for i := range b.firms {
		f := &b.firms[i]
		result, err := c.Run(ctx, client.Whole{Ops: f.onEachBranch(scanAll)})
		if err != nil {
			t.Fatal(err)
		}
		accounts, err := f.accounts(result.Values)
		if err != nil {
			t.Fatal(err)
		}
		for a := range accountsPerFirm {
			if got, balance, held := accounts[f.key(a)], funds+f.moved[a].Load(), f.held[a].Load(); got.Balance != balance || got.Held != held {
				t.Fatalf("%s has %d with %d held, want %d with %d", f.key(a), got.Balance, got.Held, balance, held)
			}
		}
	}
}
