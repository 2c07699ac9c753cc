package txn

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/idempotency"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/once"
)

// Request is one step of a transaction: some operations, and what is to follow them.
type Request struct {
	Seq    uint64 // numbers the transaction's requests from 1
	View   uint64 // the view of the cluster that the client had
	Ops    bus.Ops
	End    bus.End
	Result string        // what to store with an idempotency key that names a branch
	At     time.Duration // when it came
}

// AnyReads reports whether any of the operations yields a value.
func AnyReads(ops []bus.Op) bool {
	return slices.ContainsFunc(ops, func(op bus.Op) bool { return op.Verb.Reads() })
}

// Validate adds the latest request to what the transaction has done so far, or returns why it cannot be run.
func (t *Txn) Validate() *bus.Failure {
	r := &t.Request
	if r.End > bus.EndAbort && r.End != bus.EndDryRun {
		return invalid("a request must stay open, commit, abort or be a dry run")
	}
	for i := range r.Ops {
		op := &r.Ops[i]
		if err := t.Usage.Add(op); err != nil {
			return limits.Refusal(err)
		}
		t.Publishes = t.Publishes || op.Verb == bus.Publish
		t.Reads = t.Reads || op.Verb.Reads()
		if op.Verb.Reserves() {
			if f := t.validateKey(op); f != nil {
				return f
			}
			t.Key = idempotency.Of(op)
		}
	}
	if err := once.CheckResult(r.Result); err != nil {
		return limits.Refusal(err)
	}
	return nil
}

// validateKey returns why an operation of the latest request may not reserve an idempotency key, or nil.
func (t *Txn) validateKey(op *bus.Op) *bus.Failure {
	first := op == t.Request.Ops.IdempotencyKey()
	switch {
	case op.Verb == bus.Once && (!first || !t.Whole):
		return invalid("an idempotency key must come first in a whole transaction")
	case (op.Verb == bus.OnceAt) != (op.Branch != ""):
		return invalid("ONCE-AT names a branch, and ONCE does not")
	case !first || len(t.Attempt.Parts) > 0 || t.metadata != nil && len(t.metadata.unplaced) > 0:
		return invalid("an idempotency key must come first in its transaction")
	}
	return nil
}

func invalid(why string) *bus.Failure { return &bus.Failure{Cause: bus.Invalid, Detail: why} }
