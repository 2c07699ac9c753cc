package peers

import (
	"context"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

// wallets is the accounts of a new `txbus up --data`, and a client of it in this process.
type wallets struct {
	*client.Client
	keys     []string
	invoices atomic.Int64
}

// way is how an application makes the transfers that one worker has.
type way func(w *wallets, ctx context.Context, jobs []bench.Job) error

func runWallets(b *testing.B, load bench.Load, branches, batch int, do way, flags ...string) *bench.Result {
	ctx, names := b.Context(), strings.Split("ABCDE"[:branches], "")
	server, url := harness.Up(b, append([]string{"--data", b.TempDir(), "--branches", strings.Join(names, ",")}, flags...)...)
	defer server.Kill()
	o := harness.Observe(b, url, "")
	defer o.Conn.Close()
	defer o.Client.Close()
	w := &wallets{Client: o.Client}
	var open, read client.Whole
	for i := range load.Accounts {
		w.keys = append(w.keys, names[i%branches]+".wallet/"+strconv.Itoa(i))
		open.Ops, read.Ops = append(open.Ops, client.Create(w.keys[i], bench.Opening)), append(read.Ops, client.Balance(w.keys[i]))
	}
	_, err := w.Run(ctx, open)
	check(b, err)
	result, err := bench.RunBatches(ctx, load, shards, batch, func(ctx context.Context, jobs []bench.Job, _ []bench.Ending) error {
		return do(w, ctx, jobs)
	}, func(bench.Period) {})
	check(b, err)
	balances, err := w.Run(ctx, read)
	check(b, err)
	for account := range load.Accounts {
		check(b, audit(result, account, balances.Values[account].Balance))
	}
	return result
}

func (w *wallets) transfer(ctx context.Context, jobs []bench.Job) error {
	return w.Transfer(ctx, w.keys[jobs[0].From], w.keys[jobs[0].To], jobs[0].Amount)
}

func (w *wallets) transferEach(ctx context.Context, jobs []bench.Job) error {
	wholes, ops := make([]client.Whole, len(jobs)), make([][2]client.Op, len(jobs))
	for i, job := range jobs {
		ops[i] = [2]client.Op{client.Withdraw(w.keys[job.From], job.Amount), client.Deposit(w.keys[job.To], job.Amount)}
		wholes[i].Ops = ops[i][:]
	}
	for _, o := range w.RunEach(ctx, wholes) {
		if o.Err != nil {
			return o.Err
		}
	}
	return nil
}

// invoice returns a new idempotency key, on the branch of the account that pays.
func (w *wallets) invoice(job bench.Job) string {
	return w.keys[job.From][:2] + "invoice-" + strconv.FormatInt(w.invoices.Add(1), 10)
}

func (w *wallets) pay(ctx context.Context, jobs []bench.Job) error {
	return w.Pay(ctx, w.invoice(jobs[0]), w.keys[jobs[0].From], w.keys[jobs[0].To], jobs[0].Amount)
}

func (w *wallets) payWithMemo(ctx context.Context, jobs []bench.Job) error {
	job := jobs[0]
	_, err := w.Run(ctx, client.Whole{OnceAt: w.invoice(job), Ops: []client.Op{
		client.Withdraw(w.keys[job.From], job.Amount), client.Credit(w.keys[job.To], job.Amount), client.Memo("rent for December"),
	}})
	return err
}

// stepwise takes a round trip for each operation, and one for the commit.
func (w *wallets) stepwise(ctx context.Context, jobs []bench.Job) error {
	return w.Update(ctx, func(tx *client.Tx) error {
		if err := tx.Withdraw(ctx, w.keys[jobs[0].From], jobs[0].Amount); err != nil {
			return err
		}
		return tx.Deposit(ctx, w.keys[jobs[0].To], jobs[0].Amount)
	})
}
