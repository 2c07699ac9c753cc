// Package limits applies the limits on a transaction, in the same way at the client, the coordinator and the branch. It imports
// bus and bus/threshold.
package limits

import (
	"errors"
	"fmt"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// ScanPage is how many keys a long scan fetches at a time.
const ScanPage = 4096

// MaxCounterparties is how many of its transaction's other accounts a change names.
const MaxCounterparties = 8

// ReadBytes is bus.MaxReadBytes as a threshold, which is what the nodes enforce.
var ReadBytes = threshold.New("limits.readBytes", bus.MaxReadBytes, 40, 120)

// TooMuchRead is the Detail of the failure for a request that reads more than bus.MaxReadBytes.
var TooMuchRead = fmt.Sprintf("one request may read %d MiB", bus.MaxReadBytes>>20)

// ErrOps is the error for a transaction of more than bus.MaxOps.
var ErrOps = fmt.Errorf("%w: a transaction may have 100,000 operations", bus.ErrLimit)

// Size is about how many bytes a request's operations take in a message.
func Size(ops []bus.Op) (size int) {
	for i := range ops {
		size += ops[i].Size()
	}
	return size
}

// Usage counts a transaction's operations against the limits. The zero value is a new transaction.
type Usage struct {
	// ReadOnly tells that it reads a snapshot.
	ReadOnly bool

	ops, written, expected int // the count of operations, the bytes written, and the bytes in conditions
}

// Add checks op and counts it.
func (u *Usage) Add(op *bus.Op) error {
	if err := op.Check(); err != nil {
		return err
	}
	switch {
	case u.ReadOnly && (op.Verb.Writes() || op.Verb == bus.Memo):
		return fmt.Errorf("the transaction is read-only, so it cannot %s", op.Verb)
	case u.ReadOnly && op.ForUpdate:
		return errors.New("the transaction is read-only, so it cannot read for update")
	case !u.ReadOnly && op.Verb.Spec().Lock == bus.SnapshotOnly:
		return fmt.Errorf("only a read-only transaction can %s", op.Verb)
	case op.Verb.Reserves():
		return nil
	}
	u.ops++
	if op.Verb.Writes() {
		u.written += max(len(op.Name)+len(op.Text), 1)
	} else {
		u.expected += len(op.Text)
	}
	switch {
	case u.ops > bus.MaxOps:
		return ErrOps
	case u.written > bus.MaxWriteBytes:
		return fmt.Errorf("%w: a transaction may write %d MiB", bus.ErrLimit, bus.MaxWriteBytes>>20)
	case u.expected > bus.MaxWriteBytes:
		return fmt.Errorf("%w: a transaction's conditions may hold %d MiB", bus.ErrLimit, bus.MaxWriteBytes>>20)
	}
	return nil
}

// Writes reports whether any operation so far, other than the reservation of its idempotency key, writes.
func (u *Usage) Writes() bool { return u.written > 0 }

// Refusal returns the Failure for an error from Usage, or from one of bus's checks.
func Refusal(err error) *bus.Failure {
	if errors.Is(err, bus.ErrLimit) {
		return &bus.Failure{Cause: bus.TooLarge, Detail: strings.TrimPrefix(err.Error(), bus.ErrLimit.Error()+": ")}
	}
	return &bus.Failure{Cause: bus.Invalid, Detail: err.Error()}
}

// ScanStart returns the Op.Text of a scan of branch that continues after the key after, or starts at the beginning if that is
// empty.
func ScanStart(branch, after string) (string, error) {
	if after == "" {
		return "", nil
	}
	other, name, err := bus.SplitKey(after)
	if err == nil && other != branch {
		err = fmt.Errorf("a scan of branch %s cannot go on after a key of branch %s", branch, other)
	}
	return name, err
}
