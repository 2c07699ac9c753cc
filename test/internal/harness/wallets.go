package harness

import (
	"context"
	"errors"
	"strconv"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/tools/bench"
)

// Wallets is a durable `txbus up` with accounts that a world account has funded, for benchmarks that drive it from their own process.
type Wallets struct {
	*Observer
	Server *Process
	t      testing.TB
}

// World has no floor.
const World = "A.world"

var upBranches = []string{"A", "B", "C", "D", "E"}

// Wallet returns an account's key. They are dealt out to the branches in turn.
func Wallet(i int) string { return upBranches[i%len(upBranches)] + ".wallet/" + strconv.Itoa(i) }

// OpenWallets starts a server with so many.
func OpenWallets(t testing.TB, n int, flags ...string) *Wallets {
	t.Helper()
	server, url := Up(t, append([]string{"--data", t.TempDir()}, flags...)...)
	w := &Wallets{Observer: Observe(t, url, ""), Server: server, t: t}
	ops := []client.Op{client.OpenAccount(World, client.NoFloor), client.Withdraw(World, int64(n)*bench.Opening)}
	for i := range n {
		ops = append(ops, client.Create(Wallet(i), bench.Opening))
	}
	if err := w.Do(t.Context(), ops...); err != nil {
		t.Fatal(err)
	}
	return w
}

// Do runs a whole transaction.
func (w *Wallets) Do(ctx context.Context, ops ...client.Op) error {
	_, err := w.Client.Run(ctx, client.Whole{Ops: ops})
	return err
}

// ErrEnough ends a Drive early.
var ErrEnough = errors.New("enough")

// Drive runs a load, none of which may fail, and checks that the accounts still sum to zero.
func (w *Wallets) Drive(load bench.Load, do func(context.Context, bench.Job) error) *bench.Result {
	w.t.Helper()
	result, err := bench.Run(w.t.Context(), load, len(upBranches), func(ctx context.Context, job bench.Job) (bench.Outcome, int, error) {
		if err := do(ctx, job); err != nil {
			return bench.Aborted, 0, err
		}
		return bench.Committed, 0, nil
	}, func(bench.Period) {})
	if err != nil && !errors.Is(err, ErrEnough) {
		w.t.Fatal(err)
	}
	whole, sum := client.Whole{ReadOnly: true}, int64(0)
	for _, branch := range upBranches {
		whole.Ops = append(whole.Ops, client.Sum(branch+"."))
	}
	totals, err := w.Client.Run(w.t.Context(), whole)
	for _, v := range totals.Values {
		sum += v.Sum
	}
	if err != nil || sum != 0 {
		w.t.Fatalf("the accounts sum to %d, and the error is %v", sum, err)
	}
	return result
}

// Close ends the client and the server.
func (w *Wallets) Close() {
	w.Client.Close()
	w.Conn.Close()
	w.Server.Kill()
}
