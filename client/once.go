package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/session"
)

// unknownTries is how often a transaction with an idempotency key is sent again after an unknown outcome.
const unknownTries = 2

// retryUnknown runs a transaction that has an idempotency key, and again if its outcome is unknown.
func retryUnknown(ctx context.Context, run func() (Result, error)) (Result, error) {
	result, err := run()
	for try := 0; try < unknownTries && errors.Is(err, ErrUnknownOutcome) && ctx.Err() == nil; try++ {
		// If the repeat aborts, the first may still commit. Only a commit settles the matter.
		if again, againErr := run(); againErr == nil || errors.Is(againErr, ErrValuesLost) {
			return again, againErr
		}
	}
	return result, err
}

func splitOnceAt(key string) (branch, name string, err error) {
	branch, name, err = bus.SplitKey(key)
	if err != nil {
		err = fmt.Errorf("the idempotency key: %w", err)
	}
	return branch, name, err
}

// repeated reports whether a transaction found its idempotency key committed.
func repeated(o *session.Outcome) bool { return o.Failure != nil && o.Failure.Cause == bus.Repeat }

// firstResult returns the result of the first commit under an idempotency key, from the failure that a repeat has met.
func firstResult(repeat *bus.Failure, ops []bus.Op) (Result, error) {
	result := Result{AlreadyCommitted: true, Txn: repeat.Rival.String()}
	ops, reads, err := once.DecodeResult(repeat.Result, ops)
	if err != nil {
		return result, ErrValuesLost
	}
	result.Values, _ = valuesOf(ops, reads) // DecodeResult gives a value for each read
	result.Keys = make([]string, len(ops))
	for i := range ops {
		if ops[i].Verb.Reads() {
			result.Keys[i] = ops[i].Branch + "." + ops[i].Name
		}
	}
	return result, nil
}

// UpdateOnce is [Client.Update] under an idempotency key such as "A.order-17"; see [Whole.OnceAt]. What fn returns, up to
// 4 KiB, is stored with the commit. If the key has committed before, fn is not called, and UpdateOnce returns what was stored
// then. It fails with ErrKeyReused if that was under another fingerprint, which may be empty, or a whole transaction with none.
//
// Fn must not commit. Concurrent calls with one key take turns. After an unknown outcome it tries again by itself, twice at most.
func (c *Client) UpdateOnce(ctx context.Context, key, fingerprint string, fn func(tx *Tx) ([]byte, error)) (data []byte, repeated bool, err error) {
	branch, name, err := splitOnceAt(key)
	if err != nil {
		return nil, false, invalid(err)
	}
	reservation := once.Interactive(branch, name, fingerprint)
	result, err := retryUnknown(ctx, func() (Result, error) { return c.updateOnce(ctx, &reservation, fn) })
	if err == nil && len(result.Values) > 0 {
		data = result.Values[0].Data
	}
	return data, result.AlreadyCommitted, err
}

func (c *Client) updateOnce(ctx context.Context, reservation *bus.Op, fn func(tx *Tx) ([]byte, error)) (Result, error) {
	var data []byte
	tx, err := c.update(ctx, func(tx *Tx) (err error) {
		_, err = tx.Do(ctx, Op(session.OpOf(*reservation)))
		if err != nil {
			return err
		}
		tx.inUpdateOnce.Store(true)
		defer tx.inUpdateOnce.Store(false)
		data, err = fn(tx)
		if err != nil {
			return err
		}
		if len(data) > once.MaxDataBytes {
			return invalid(fmt.Errorf("%w: the result has %d bytes, and UpdateOnce stores %d KiB", bus.ErrLimit, len(data), once.MaxDataBytes>>10))
		}
		result := once.EncodeData(reservation, data)
		c.post(func(node.Now) { tx.txn.Result = result })
		return nil
	})
	if repeated(&tx.outcome) {
		return firstResult(tx.outcome.Failure, nil)
	}
	return Result{Values: []Value{{Data: data}}}, err
}
