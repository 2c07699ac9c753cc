package harness

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
)

const opening = 1_000_000_000

// Ledger makes transfers, and remembers what the client was told of each. A transfer leaves a marker, which is an account
// named for its number, on each of its two branches. A total can hide a lost transfer; a marker cannot.
type Ledger struct {
	// Publishes gives each transfer an event and a memo, for AuditStreams. Set it before the first.
	Publishes bool

	branches []string

	mu      sync.Mutex
	entries []*entry
	commits int
}

type entry struct {
	from, to     string
	amount       int64
	told         error
	began, ended time.Time
}

// OpenLedger funds an account on each branch: its till, which the transfers go from and to.
func OpenLedger(t testing.TB, c *client.Client, branches ...string) *Ledger {
	t.Helper()
	whole := client.Whole{Once: "opening"}
	for _, name := range branches {
		whole.Ops = append(whole.Ops, client.Create(name+".till", opening))
	}
	Insist(t, "the opening deposits", func(ctx context.Context) error {
		_, err := c.Run(ctx, whole)
		return err
	})
	return &Ledger{branches: branches}
}

// Insist calls f until it succeeds.
func Insist(t testing.TB, what string, f func(context.Context) error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	var before error // the last try may have failed only for want of time
	for err := f(ctx); err != nil; before, err = err, f(ctx) {
		select {
		case <-ctx.Done():
			t.Fatalf("gave up on %s: %v; before that: %v", what, err, before)
		case <-time.After(50 * time.Millisecond):
		}
	}
}

func marker(branch string, n int) string { return branch + ".marker/" + strconv.Itoa(n) }

func (l *Ledger) record(from, to string, run func([]client.Op) error) error {
	e := &entry{from: from, to: to, amount: 1 + rand.Int64N(1000), told: client.ErrUnknownOutcome, began: time.Now()}
	l.mu.Lock()
	n := len(l.entries)
	l.entries = append(l.entries, e)
	l.mu.Unlock()
	// Deposits, so that a transfer applied twice shows in its markers.
	ops := []client.Op{
		client.Withdraw(from+".till", e.amount), client.Deposit(marker(from, n), 1),
		client.Deposit(to+".till", e.amount), client.Deposit(marker(to, n), 1),
	}
	if l.Publishes {
		ops = append(ops, client.Memo(strconv.Itoa(n)))
		for part := range eventsOf(n) {
			ops = append(ops, client.Publish("moved."+to, fmt.Appendf(nil, "%d %d", n, part)))
		}
	}
	err := run(ops)
	l.mu.Lock()
	defer l.mu.Unlock()
	e.ended = time.Now()
	e.told = err
	if err == nil {
		l.commits++
	}
	return err
}

// Transfer makes one as a whole transaction. The two branches may be the same.
func (l *Ledger) Transfer(ctx context.Context, c *client.Client, from, to string) error {
	return l.record(from, to, func(ops []client.Op) error {
		_, err := c.Run(ctx, client.Whole{Ops: ops})
		return err
	})
}

// TransferInSteps makes one by hand, so that nothing runs it again.
func (l *Ledger) TransferInSteps(ctx context.Context, c *client.Client, from, to string) error {
	return l.record(from, to, func(ops []client.Op) error {
		tx, err := c.Begin(ctx)
		if err != nil {
			return err
		}
		if _, err := tx.Do(ctx, ops...); err != nil {
			return err
		}
		return tx.Commit(ctx)
	})
}

// Commits returns how many transfers have been acknowledged.
func (l *Ledger) Commits() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.commits
}

// AwaitCommits waits until n more transfers have been acknowledged.
func (l *Ledger) AwaitCommits(t testing.TB, n int) {
	t.Helper()
	n += l.Commits()
	Eventually(t, "commits", func() bool { return l.Commits() >= n })
}

// Load makes transfers at a modest pace, until the function that it returns is called or limit has passed.
func (l *Ledger) Load(t testing.TB, c *client.Client, limit time.Duration) (stop func()) {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	var wg sync.WaitGroup
	for _, transfer := range []func(context.Context, *client.Client, string, string) error{l.Transfer, l.Transfer, l.Transfer, l.TransferInSteps} {
		wg.Go(func() {
			for ctx.Err() == nil {
				_ = transfer(ctx, c, l.branches[rand.IntN(len(l.branches))], l.branches[rand.IntN(len(l.branches))]) // it is recorded
				time.Sleep(20 * time.Millisecond)
			}
		})
	}
	stop = func() {
		cancel()
		wg.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// Watch reads snapshots, until the function that it returns is called. In each, the tills must add up, and every marker
// be there twice. That function returns how many it has read.
func (l *Ledger) Watch(t testing.TB, c *client.Client) (stop func() int) {
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	read := 0
	wg.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
			var tills, markers int64
			err := c.View(ctx, func(tx *client.Tx) error {
				tills, markers = 0, 0
				for _, name := range l.branches {
					values, err := tx.Do(ctx, client.Sum(name+".till"), client.Sum(name+".marker/"))
					if err != nil {
						return err
					}
					tills, markers = tills+values[0].Sum, markers+values[1].Sum
				}
				return nil
			})
			if err != nil {
				continue // a fault may do that
			}
			read++
			if tills != opening*int64(len(l.branches)) || markers%2 != 0 {
				t.Errorf("in a snapshot the tills add up to %d, and the markers to %d", tills, markers)
			}
		}
	})
	stop = func() int {
		cancel()
		wg.Wait()
		return read
	}
	t.Cleanup(func() { stop() })
	return stop
}

// Audit checks that each acknowledged transfer is there once, that no aborted one is, that each of unknown outcome
// is there on both sides or on neither, and that the balances are what those add up to.
func (l *Ledger) Audit(t testing.TB, c *client.Client) {
	t.Helper()
	got := map[string]int64{}
	Insist(t, "the audit", func(ctx context.Context) error {
		return c.Update(ctx, func(tx *client.Tx) error {
			clear(got)
			for _, name := range l.branches {
				for _, prefix := range []string{".till", ".marker/"} {
					for e, err := range tx.Scan(ctx, name+prefix) {
						if err != nil {
							return err
						}
						got[e.Key] = e.Balance
					}
				}
			}
			return nil
		})
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	want := map[string]int64{}
	for _, name := range l.branches {
		want[name+".till"] = opening
	}
	for n, e := range l.entries {
		if e.told != nil && !errors.Is(e.told, client.ErrAborted) && !errors.Is(e.told, client.ErrUnknownOutcome) {
			t.Errorf("transfer %d ended with neither outcome: %v", n, e.told)
		}
		if e.told == nil || errors.Is(e.told, client.ErrUnknownOutcome) && got[marker(e.from, n)] != 0 {
			want[e.from+".till"] -= e.amount
			want[e.to+".till"] += e.amount
			want[marker(e.from, n)]++
			want[marker(e.to, n)]++
		}
	}
	if !maps.Equal(got, want) {
		t.Errorf("the ledger does not match what was acknowledged: %s", differences(got, want))
	}
}

func differences(got, want map[string]int64) (text string) {
	all := maps.Clone(got)
	maps.Copy(all, want)
	for key := range all {
		if got[key] != want[key] && len(text) < 1000 {
			text += fmt.Sprintf("%s is %d, want %d; ", key, got[key], want[key])
		}
	}
	return text
}
