package client

import (
	"context"
	"errors"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// unknownTries is how often a transaction with an idempotency key is sent again after an unknown outcome.
const unknownTries = 2

// Whole is a transaction whose operations are all known beforehand.
type Whole struct {
	Ops []Op
	// Once is an idempotency key. If a transaction with this key has committed, this one applies nothing,
	// whichever coordinator it goes through and whatever has crashed since. The key is kept on the branch
	// of the first operation, for 24 hours unless that branch is configured otherwise. Using it there with
	// other operations fails with ErrKeyReused.
	Once string
	// DryRun aborts in place of committing, so it does not check for negative balances.
	DryRun bool
	// ReadOnly reads from a snapshot, as in [Client.View]. That costs two more round trips than the brief locks that are
	// otherwise taken, and suits scans, sums, and keys that others keep locked.
	ReadOnly bool
}

// Result is what a whole transaction gave.
type Result struct {
	// Values has one Value for each operation. After a failure it has those before the first operation
	// that failed, just as if they had been run one by one.
	Values []Value
	// AlreadyCommitted tells that the idempotency key had committed before. Values is then empty.
	AlreadyCommitted bool
	// Retries is how often the coordinator ran it again after a wound or a deadlock.
	Retries int
}

// Run sends a whole transaction in one request, and returns a nil error if it has committed. The
// coordinator retries it after a wound or a deadlock, so Run never returns those.
//
// If ctx ends first, Run tries to stop the transaction, and waits up to a second more to report truly how
// it ended. It never repeats a transaction of unknown outcome unless that has an idempotency key.
func (c *Client) Run(ctx context.Context, w Whole) (Result, error) {
	ops, err := w.lower()
	if err != nil {
		return Result{}, invalid(err)
	}
	result, err := c.runOnce(ctx, ops, w.DryRun, w.ReadOnly)
	for try := 0; w.Once != "" && try < unknownTries && errors.Is(err, ErrUnknownOutcome) && ctx.Err() == nil; try++ {
		// If the repeat aborts, the first may still commit. Only a commit settles the matter.
		if again, againErr := c.runOnce(ctx, ops, false, false); againErr == nil || errors.Is(againErr, ErrValuesLost) {
			return again, againErr
		}
	}
	return result, err
}

func (w *Whole) lower() ([]bus.Op, error) {
	ops, err := lower(w.Ops, &limits.Usage{ReadOnly: w.ReadOnly})
	switch {
	case err != nil || w.Once == "":
		return ops, err
	case w.ReadOnly:
		return nil, errors.New("the transaction is read-only, so it cannot have an idempotency key")
	case len(ops) == 0:
		return nil, errors.New("an idempotency key needs an operation, whose branch keeps it")
	}
	ops = bus.WithOnce(w.Once, ops)
	return ops, ops[0].Check()
}

func (c *Client) runOnce(ctx context.Context, ops []bus.Op, dryRun, readOnly bool) (Result, error) {
	tx, end := c.newWhole().readOnly(readOnly), bus.EndCommit
	if dryRun {
		end = bus.EndAbort
	}
	tx.finish(ctx, ops, end)
	o := &tx.outcome
	if o.Failure != nil && o.Failure.Cause == bus.Repeat {
		return Result{AlreadyCommitted: true}, nil
	}
	values, complete := valuesOf(ops[:o.Done], o.Values)
	if len(values) > 0 && ops[0].Verb == bus.Once {
		values = values[1:]
	}
	switch {
	case o.Standing == bus.Committed && !complete:
		return Result{}, ErrValuesLost
	case dryRun && o.Failure.Cause == bus.Canceled && o.Done == len(ops) && complete:
		return Result{Values: values, Retries: o.Retries}, nil
	}
	return Result{Values: values, Retries: o.Retries}, tx.Err()
}

// Transfer moves a positive amount from one account to another, which it creates if need be. It fails
// with ErrNegativeBalance if the first has too little, and with ErrNotFound if it does not exist.
func (c *Client) Transfer(ctx context.Context, from, to string, amount int64) error {
	_, err := c.Run(ctx, Whole{Ops: []Op{Withdraw(from, amount), Deposit(to, amount)}})
	return err
}

// TransferOnce is Transfer under an idempotency key; see [Whole]. It returns nil if the money has moved,
// in this call or in an earlier one.
func (c *Client) TransferOnce(ctx context.Context, key, from, to string, amount int64) error {
	if key == "" {
		return invalid(errors.New("the idempotency key is empty"))
	}
	_, err := c.Run(ctx, Whole{Once: key, Ops: []Op{Withdraw(from, amount), Deposit(to, amount)}})
	return err
}
