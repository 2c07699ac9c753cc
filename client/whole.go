package client

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/once"
)

var errNoKey = errors.New("the idempotency key is empty")

// Whole is a transaction whose operations are all known beforehand.
type Whole struct {
	Ops []Op
	// Once is an idempotency key that names no branch. It is kept on every branch, so all of them must be up and take part
	// in the commit, and a repeat gives no values. OnceAt costs less.
	Once string
	// DryRun has no effect, and gives the values or the error that a commit would have given at that moment.
	DryRun bool
	// Rollback ends it as the command ABORT does. Unlike DryRun, it looks for nothing that only a commit finds, such as a
	// lack of funds.
	Rollback bool
	// ReadOnly reads from a snapshot, as in [Client.View]. That costs two more round trips than the brief locks that are
	// otherwise taken, and suits scans, sums, and keys that others keep locked.
	ReadOnly bool

	// OnceAt is an idempotency key, such as "A.invoice-17". If a transaction with this key has committed, this one applies
	// nothing and gets that one's Result, whichever coordinator it goes through and whatever has crashed since. The key is kept
	// on its branch, apart from any other of its name, for 24 hours unless that branch is configured otherwise. What the
	// transaction reads is kept with it, and may have 128 KiB.
	OnceAt string
	// Fingerprint tells a repeat from another request under the same OnceAt, which fails with ErrKeyReused. Without one, the
	// operations do. Give one if those can differ between tries, as a timestamp would.
	Fingerprint string
}

// Result is what a whole transaction gave.
type Result struct {
	// Values has one Value for each operation. After a failure it has those before the first operation
	// that failed, just as if they had been run one by one.
	Values []Value
	// AlreadyCommitted tells that the idempotency key had committed before. With OnceAt, Values and Txn are then that
	// commit's. With Once they are empty.
	AlreadyCommitted bool
	// Retries is how often the coordinator ran it again after a wound or a deadlock.
	Retries int

	// Txn is the ID of the transaction that has committed.
	Txn string
	// Keys has the key or prefix that each of a repeat's Values was read from, or "". Under a Fingerprint neither need match
	// this request's operations, even in number.
	Keys []string
}

// Run sends a whole transaction in one request, and returns a nil error if it has committed. The
// coordinator retries it after a wound or a deadlock, so Run never returns those.
//
// If ctx ends first, Run tries to stop the transaction, and waits up to a second more to report truly how
// it ended. It never repeats a transaction of unknown outcome unless that has an idempotency key.
func (c *Client) Run(ctx context.Context, w Whole) (Result, error) {
	k := c.newCall()
	defer k.free()
	k.load(w)
	k.run(ctx)
	return k.txns[0].result()
}

// Outcome is what [Client.Run] would have returned for one transaction of [Client.RunEach].
type Outcome struct {
	Result
	Err error
}

// eachAtOnce is how many transactions RunEach has in flight.
const eachAtOnce = 4096

// RunEach runs independent transactions at the same time, without a goroutine for each, and returns an Outcome for each in the
// order given. Each commits or fails by itself, just as in [Client.Run], and they take effect in no set order.
//
// It sends up to 4,096 at a time, and the next ones when all of those have ended.
func (c *Client) RunEach(ctx context.Context, wholes []Whole) []Outcome {
	outcomes := make([]Outcome, 0, len(wholes))
	for some := range slices.Chunk(wholes, eachAtOnce) {
		k := c.newCall()
		k.load(some...)
		k.run(ctx)
		for i := range k.txns {
			result, err := k.txns[i].result()
			outcomes = append(outcomes, Outcome{result, err})
		}
		k.free()
	}
	return outcomes
}

// commit is Run for a transaction that reads nothing, without the cost of a Result.
func (c *Client) commit(ctx context.Context, w Whole) error {
	k := c.newCall()
	defer k.free()
	k.load(w)
	k.run(ctx)
	if k.txns[0].outcome.State == bus.Committed {
		return nil
	}
	_, err := k.txns[0].result()
	return err
}

// toWire returns the transaction's wire form. It uses ops as a buffer, which must be as long as w.Ops.
//
// It keeps a copy of the idempotency key. If it kept any of w's own pointers, the compiler would put every caller's Ops on the heap.
func (w *Whole) toWire(ops []bus.Op) ([]bus.Op, error) {
	err := toWire(ops, w.Ops, &limits.Usage{ReadOnly: w.ReadOnly})
	switch {
	case err != nil:
		return nil, err
	case w.DryRun && w.Rollback:
		return nil, errors.New("a transaction has one end: give DryRun or Rollback")
	case w.Fingerprint != "" && w.OnceAt == "":
		return nil, errors.New("a Fingerprint needs an idempotency key in OnceAt")
	case w.Once == "" && w.OnceAt == "":
		return ops, nil
	case w.ReadOnly:
		return nil, errors.New("the transaction is read-only, so it cannot have an idempotency key")
	case w.Once != "" && w.OnceAt != "":
		return nil, errors.New("a transaction has one idempotency key: give Once or OnceAt")
	case w.OnceAt != "":
		branch, name, err := splitOnceAt(strings.Clone(w.OnceAt))
		return once.At(branch, name, w.Fingerprint, ops), err
	}
	keyed := once.Everywhere(strings.Clone(w.Once), ops)
	return keyed, keyed.IdempotencyKey().Check()
}

// Pay moves a positive amount between two accounts that exist, under an idempotency key such as "A.invoice-17"; see
// [Whole.OnceAt]. It returns nil if the money has moved, in this call or in an earlier one. It fails with ErrNegativeBalance if
// the first account has too little, and with ErrNotFound if either is missing.
func (c *Client) Pay(ctx context.Context, key, from, to string, amount int64) error {
	if key == "" {
		return invalid(errNoKey)
	}
	return c.commit(ctx, Whole{OnceAt: key, Ops: []Op{Withdraw(from, amount), Credit(to, amount)}})
}

// Transfer moves a positive amount from one account to another, which it creates if need be. It fails
// with ErrNegativeBalance if the first has too little, and with ErrNotFound if it does not exist.
func (c *Client) Transfer(ctx context.Context, from, to string, amount int64) error {
	return c.commit(ctx, Whole{Ops: []Op{Withdraw(from, amount), Deposit(to, amount)}})
}

// TransferOnce is Transfer under an idempotency key; see [Whole.Once]. It returns nil if the money has moved,
// in this call or in an earlier one.
func (c *Client) TransferOnce(ctx context.Context, key, from, to string, amount int64) error {
	if key == "" {
		return invalid(errNoKey)
	}
	return c.commit(ctx, Whole{Once: key, Ops: []Op{Withdraw(from, amount), Deposit(to, amount)}})
}
