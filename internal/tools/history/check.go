package history

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/txbus/txbus/bus"
)

// The errors of Check.
var (
	ErrViolation = errors.New("the history is not strictly serializable")
	ErrUndecided = errors.New("the check timed out, so nothing is proved")
)

// shortSearch decides nearly every history. One that it does not is guessed at, and then searched in full.
const shortSearch = time.Second

// Check reports whether there is an order of the transactions, in keeping with real time, in which the model
// gives what their clients saw. The keys must not have existed before. A timeout of zero is none. Any other may be
// exceeded by a tenth.
//
// A transaction of unknown outcome may take effect at any time after its call, or never. One that the system
// aborted must have no effect. One that failed by an operation's own answer must fail so in the model too.
// A dry run that has passed must be able to commit, and has no effect.
// A commit that only read must have all its values. What a snapshot has read counts even if it then aborts.
func Check(txns []Txn, timeout time.Duration) error {
	for i := range txns {
		if t := &txns[i]; t.State == bus.Committed && !t.partial && !t.Writes() && t.LacksValues() {
			return fmt.Errorf("%w: values are missing in %s", ErrViolation, t)
		}
	}
	ops, twentieth := operations(txns), (timeout+19)/20 // rounded up, since zero is none
	result := porcupine.CheckOperationsTimeout(model, ops, min(twentieth, shortSearch))
	if result == porcupine.Unknown {
		if fitsAGuess(txns, twentieth) {
			return nil
		}
		result = porcupine.CheckOperationsTimeout(model, ops, timeout)
	}
	switch result {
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

// move is one operation for porcupine. It gives all the states that can follow it, and none if it cannot be next.
type move interface {
	fmt.Stringer
	step(state) []state
}

var model = (&porcupine.NondeterministicModel{
	Init: func() []any { return []any{state(nil)} },
	Step: func(s, input, _ any) (next []any) {
		for _, after := range input.(move).step(s.(state)) {
			next = append(next, after)
		}
		return next
	},
	Hash:              func(s any) uint64 { return s.(state).hash() },
	Equal:             func(a, b any) bool { return slices.Equal(a.(state), b.(state)) },
	DescribeOperation: func(input, _ any) string { return input.(move).String() },
	DescribeState:     func(s any) string { return fmt.Sprint(s) },
}).ToModel()

func operations(txns []Txn) []porcupine.Operation {
	ops := make([]porcupine.Operation, 0, len(txns))
	for i := range txns {
		t := &txns[i]
		add := func(m move) {
			ops = append(ops, porcupine.Operation{ClientId: t.Client, Input: m, Call: t.Call, Return: t.latest()})
		}
		switch {
		case t.State == bus.Committed && t.Revocable:
			key := "revocable " + strconv.Itoa(i)
			add(revocable{key, t})
			add(revocable{key, nil})
		case t.State == bus.Unknown && !t.Writes() && !t.keyed():
			// It fits anywhere and changes nothing, and each such operation would double the search.
		case t.State != bus.Aborted || t.mayBeItsOwnRepeat() || t.Failure.Cause == bus.DryRun:
			add(t)
		case t.ReadOnly && t.Failure.Cause.Deterministic():
			add(t)
		case t.ReadOnly && t.Done > 0:
			reads := *t
			reads.Ops, reads.State, reads.Failure = t.Ops[:t.Done], bus.Committed, nil
			add(&reads)
		case t.Failure.Cause.Deterministic():
			// Only the branch that failed has made a read barrier, so what an aborted transaction read elsewhere may be a former
			// owner's. That its idempotency key was new does count, since "already committed" outranks any other answer.
			narrow := t.at(func(branch string) bool { return branch == t.Failure.Branch })
			add(&narrow)
			if t.keyed() && !narrow.keyed() {
				add(newKey{t})
			}
		}
	}
	var last int64
	for i := range txns {
		last = max(last, txns[i].Call, txns[i].Return)
	}
	return append(ops, porcupine.Operation{Input: end{}, Call: last + 1, Return: last + 1})
}

// end is an operation after all the others, from which on anything fits. A transaction of unknown outcome that has had no effect is
// ordered after it. To let it have no effect at any other place would allow no more histories, and double the search for each.
type end struct{}

var ended = state{{key: "the end"}}

func (end) String() string { return "the history ends" }

func (end) step(state) []state { return []state{ended} }

// newKey asserts that a transaction's idempotency key was new at some moment of it.
type newKey struct{ txn *Txn }

func (n newKey) String() string { return "the key is new in " + n.txn.String() }

func (n newKey) step(s state) []state {
	if key := s.get(keyOf(n.txn.Ops.IdempotencyKey())); key.kind != bus.Absent && n.txn.Return <= key.holds {
		return nil
	}
	return []state{s}
}

// revocable models a commit that may have been undone, as a pair of operations: the commit, and with no txn its revocation. Only the
// one that is ordered first counts. An unknown outcome would do too, but it stays open to the end of the history, and many of those
// make a check too slow.
type revocable struct {
	key string // of a cell that exists between the two
	txn *Txn
}

func (r revocable) String() string {
	if r.txn == nil {
		return "a commit is revoked"
	}
	return r.txn.String() + ", unless revoked"
}

func (r revocable) step(s state) []state {
	if s.get(r.key).kind != bus.Absent {
		return []state{slices.Clone(s).put(cell{key: r.key})}
	}
	states := []state{s}
	if r.txn != nil {
		states = r.txn.step(s)
	}
	for i := range states {
		states[i] = slices.Clone(states[i]).put(cell{key: r.key, kind: bus.Text})
	}
	return states
}
