package history

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/txbus/txbus/bus"
)

// Txn is one transaction as its client saw it.
type Txn struct {
	Client       int
	Call, Return int64 // on one clock
	// Ops is all that it asked for, and Values what the reads among the first Done gave. After a commit,
	// Values may be short if they were lost.
	Ops    []bus.Op
	Done   int
	Values []bus.Value

	Standing bus.Standing // Committed, Aborted or Unknown
	Failure  *bus.Failure
	// Resent tells that the client may have sent it again by itself, under its idempotency key. If it is told
	// "already committed", that commit may be its own.
	Resent bool
}

func (t *Txn) String() string {
	request := bus.Message{Kind: bus.KindRequest, Ops: t.Ops}
	outcome := bus.Message{Kind: bus.KindOutcome, Standing: t.Standing, Failure: t.Failure}
	reads := bus.Message{Kind: bus.KindReply, Values: t.Values}
	return request.Content() + " -> " + reads.Content() + " -> " + outcome.Content()
}

// The errors of Check.
var (
	ErrViolation = errors.New("the history is not strictly serializable")
	ErrUndecided = errors.New("the check timed out, so nothing is proved")
)

// Check reports whether there is an order of the transactions, in keeping with real time, in which the model
// gives what their clients saw. The keys must not have existed before. A timeout of zero is none.
//
// A transaction of unknown outcome may take effect at any time after its call, or never. One that the system
// aborted must have no effect. One that failed by an operation's own answer must fail so in the model too.
func Check(txns []Txn, timeout time.Duration) error {
	switch porcupine.CheckOperationsTimeout(model, operations(txns), timeout) {
	case porcupine.Ok:
		return nil
	case porcupine.Illegal:
		return ErrViolation
	default:
		return ErrUndecided
	}
}

// Picture writes a web page that shows how far the history can be put in order.
func Picture(w io.Writer, txns []Txn, timeout time.Duration) error {
	_, info := porcupine.CheckOperationsVerbose(model, operations(txns), timeout)
	return porcupine.Visualize(model, info, w)
}

var model = porcupine.Model{
	Init:              func() any { return state(nil) },
	Step:              func(s, input, _ any) (bool, any) { return input.(*Txn).step(s.(state)) },
	Equal:             func(a, b any) bool { return slices.Equal(a.(state), b.(state)) },
	DescribeOperation: func(input, _ any) string { return input.(*Txn).String() },
	DescribeState:     func(s any) string { return fmt.Sprint(s) },
}

func operations(txns []Txn) []porcupine.Operation {
	ops := make([]porcupine.Operation, 0, len(txns))
	for i := range txns {
		t := &txns[i]
		op := porcupine.Operation{ClientId: t.Client, Input: t, Call: t.Call, Return: t.Return}
		switch {
		case t.Standing == bus.Unknown:
			op.Return = math.MaxInt64 // last of all is as good as never
		case t.Standing == bus.Aborted && !t.Failure.Cause.Answers():
			continue
		case t.Standing == bus.Aborted && !t.mayBeItsOwnRepeat():
			op.Input = t.atFailingBranch()
		}
		ops = append(ops, op)
	}
	return ops
}

// atFailingBranch keeps the operations of the branch that failed. Only that branch has proved that it was the
// owner; what an aborted transaction read elsewhere is not vouched for.
func (t *Txn) atFailingBranch() *Txn {
	narrow, values := *t, t.Values
	narrow.Ops, narrow.Done, narrow.Values = nil, 0, nil
	for i, op := range t.Ops {
		here := op.Branch == t.Failure.Branch
		if here {
			narrow.Ops = append(narrow.Ops, op)
		}
		if here && i < t.Done {
			narrow.Done++
		}
		if i < t.Done && op.Verb.Reads() && len(values) > 0 {
			if here {
				narrow.Values = append(narrow.Values, values[0])
			}
			values = values[1:]
		}
	}
	return &narrow
}

func (t *Txn) mayBeItsOwnRepeat() bool {
	return t.Resent && t.Failure != nil && t.Failure.Cause == bus.Repeat
}

func (t *Txn) step(s state) (bool, state) {
	after, reads, done, cause := s.run(t.Ops)
	sawSame := len(t.Values) <= len(reads) && slices.EqualFunc(t.Values, reads[:len(t.Values)], sameValue)
	commits := sawSame && cause == 0 && !after.anyNegative()
	switch {
	case t.Standing == bus.Committed, commits && (t.Standing == bus.Unknown || t.mayBeItsOwnRepeat()):
		return commits, after
	case t.Standing == bus.Unknown:
		return true, s
	case t.Failure.Cause == bus.Negative:
		return sawSame && cause == 0 && after.get(t.Failure.Key()).balance < 0, s
	}
	return sawSame && cause == t.Failure.Cause && done == t.Done, s
}

func sameValue(a, b bus.Value) bool {
	return a.Kind == b.Kind && a.Amount == b.Amount && a.Text == b.Text && slices.Equal(a.Rows, b.Rows)
}
