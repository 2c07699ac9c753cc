// Package bank is the workload of `txbus bench`: accounts on a txbus cluster, used through the public Go API.
package bank

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/tools/bench"
)

const (
	batchAccounts = 5000
	// A worker that is refused rests for up to this long, as a well-behaved client would.
	restTime = 2 * time.Second
)

// ErrWrong is matched by the error of an Audit that has found a wrong balance.
var ErrWrong = errors.New("a balance is wrong")

// Bank is a run's accounts on a txbus cluster.
type Bank struct {
	Client      *client.Client
	Branches    []string
	Prefix      string // of the accounts' names
	Interactive bool

	opened int // accounts that may exist
}

func (b *Bank) key(i int) string {
	return b.Branches[i%len(b.Branches)] + "." + b.Prefix + strconv.Itoa(i)
}

// inBatches runs one operation on each of n accounts.
func (b *Bank) inBatches(ctx context.Context, n int, op func(key string) client.Op, got func(i int, v *client.Value)) error {
	for first := 0; first < n; first += batchAccounts {
		ops := make([]client.Op, min(batchAccounts, n-first))
		for i := range ops {
			ops[i] = op(b.key(first + i))
		}
		result, err := b.Client.Run(ctx, client.Whole{Ops: ops})
		if err != nil {
			return err
		}
		for i := range result.Values {
			got(first+i, &result.Values[i])
		}
	}
	return nil
}

// Open creates n accounts, and tells progress how many there are so far.
func (b *Bank) Open(ctx context.Context, n int, progress func(int)) error {
	err := b.inBatches(ctx, n, func(key string) client.Op { return client.Create(key, bench.Opening) }, func(i int, _ *client.Value) {
		b.opened = i + 1
		progress(b.opened)
	})
	if err != nil && !errors.Is(err, client.ErrAborted) {
		b.opened = n
	}
	return err
}

// Used returns the branches on which Open may have created an account.
func (b *Bank) Used() []string { return b.Branches[:min(b.opened, len(b.Branches))] }

// Audit checks the balances against what was acknowledged. Those that a transfer of unknown outcome may have changed count
// only towards the sum.
func (b *Bank) Audit(ctx context.Context, r *bench.Result) error {
	var wrong error
	var total int64
	err := b.inBatches(ctx, len(r.Change), client.Balance, func(i int, v *client.Value) {
		total += v.Balance - bench.Opening
		if v.Balance != bench.Opening+r.Change[i] && !r.Unsure[i] && wrong == nil {
			wrong = fmt.Errorf("%w: %s is %d, but the acknowledged transfers make it %d", ErrWrong, b.key(i), v.Balance, bench.Opening+r.Change[i])
		}
	})
	if err == nil && wrong == nil && total != 0 {
		return fmt.Errorf("%w: the balances add up to %+d more than at the start", ErrWrong, total)
	}
	return errors.Join(err, wrong)
}

// Do is a bench.Target.
func (b *Bank) Do(ctx context.Context, job bench.Job) (outcome bench.Outcome, retries int, err error) {
	ops := []client.Op{client.Withdraw(b.key(job.From), job.Amount), client.Deposit(b.key(job.To), job.Amount)}
	if job.Amount == 0 {
		ops = []client.Op{client.Balance(b.key(job.From)), client.Balance(b.key(job.To))}
	}
	if b.Interactive {
		retries, err = b.oneByOne(ctx, ops)
	} else {
		var result client.Result
		result, err = b.Client.Run(ctx, client.Whole{Ops: ops})
		retries = result.Retries
	}
	switch {
	case err == nil:
		return bench.Committed, retries, nil
	case errors.Is(err, client.ErrUnknownOutcome):
		return bench.Unknown, retries, nil
	case errors.Is(err, client.ErrBusy) || errors.Is(err, client.ErrUnavailable) && !errors.Is(err, client.ErrClosed):
		time.Sleep(rand.N(restTime))
		return bench.Aborted, retries, nil
	}
	return bench.Aborted, retries, err
}

// oneByOne takes a round trip for each operation, and one for the commit.
func (b *Bank) oneByOne(ctx context.Context, ops []client.Op) (retries int, err error) {
	retries = -1
	err = b.Client.Update(ctx, func(tx *client.Tx) error {
		retries++
		for _, op := range ops {
			if _, err := tx.Do(ctx, op); err != nil {
				return err
			}
		}
		return nil
	})
	return retries, err
}
