// Package limits applies the limits on a transaction, in the same way at the client, the coordinator and the branch. It
// imports only bus.
package limits

import (
	"errors"
	"fmt"
	"strings"

	"github.com/txbus/txbus/bus"
)

// TooMuchRead is the Detail of the failure for a request that reads more than bus.MaxReadBytes.
const TooMuchRead = "one request may read 16 MiB"

// Usage counts a transaction's operations against the limits. The zero value is a new transaction.
type Usage struct {
	ops, written, expected int
}

// Add checks op and counts it.
func (u *Usage) Add(op *bus.Op) error {
	if err := op.Check(); err != nil {
		return err
	}
	if op.Verb == bus.Once {
		return nil
	}
	u.ops++
	if op.Verb.Writes() {
		u.written += len(op.Name) + len(op.Text)
	} else {
		u.expected += len(op.Text)
	}
	switch {
	case u.ops > bus.MaxOps:
		return fmt.Errorf("%w: a transaction may have 100,000 operations", bus.ErrLimit)
	case u.written > bus.MaxWriteBytes:
		return fmt.Errorf("%w: a transaction may write 8 MiB", bus.ErrLimit)
	case u.expected > bus.MaxWriteBytes:
		return fmt.Errorf("%w: a transaction's conditions may hold 8 MiB", bus.ErrLimit)
	}
	return nil
}

// Writes reports whether any operation so far, other than Once, writes.
func (u *Usage) Writes() bool { return u.written > 0 }

// Refusal returns the Failure for an error from Usage, or from one of bus's checks.
func Refusal(err error) *bus.Failure {
	if errors.Is(err, bus.ErrLimit) {
		return &bus.Failure{Cause: bus.TooLarge, Detail: strings.TrimPrefix(err.Error(), bus.ErrLimit.Error()+": ")}
	}
	return &bus.Failure{Cause: bus.Invalid, Detail: err.Error()}
}
