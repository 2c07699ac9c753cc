package history

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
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

// Check reports whether there is an order of the transactions, in keeping with real time, in which the model
// gives what their clients saw. The keys must not have existed before. A timeout of zero is none.
//
// A transaction of unknown outcome may take effect at any time after its call, or never. One that the system
// aborted must have no effect. One that failed by an operation's own answer must fail so in the model too.
// A commit that only read must have all its values. What a snapshot has read counts even if it then aborts.
func Check(txns []Txn, timeout time.Duration) error {
	for i := range txns {
		if t := &txns[i]; t.Standing == bus.Committed && !t.partial && !t.Writes() && t.LacksValues() {
			return fmt.Errorf("%w: values are missing in %s", ErrViolation, t)
		}
	}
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

// move is one operation for porcupine.
type move interface {
	fmt.Stringer
	step(state) (legal bool, after state)
}

var model = porcupine.Model{
	Init:              func() any { return state(nil) },
	Step:              func(s, input, _ any) (bool, any) { return input.(move).step(s.(state)) },
	Equal:             func(a, b any) bool { return slices.Equal(a.(state), b.(state)) },
	DescribeOperation: func(input, _ any) string { return input.(move).String() },
	DescribeState:     func(s any) string { return fmt.Sprint(s) },
}

func operations(txns []Txn) []porcupine.Operation {
	ops := make([]porcupine.Operation, 0, len(txns))
	for i := range txns {
		t := &txns[i]
		add := func(m move) {
			ops = append(ops, porcupine.Operation{ClientId: t.Client, Input: m, Call: t.Call, Return: t.latest()})
		}
		switch {
		case t.Standing == bus.Committed && t.Revocable:
			key := "rivals " + strconv.Itoa(i)
			add(rival{key, t})
			add(rival{key, nil})
		case t.Standing == bus.Unknown && !t.Writes() && !t.keyed():
			// It fits anywhere and changes nothing, and each such operation would double the search.
		case t.Standing != bus.Aborted || t.mayBeItsOwnRepeat():
			add(t)
		case t.ReadOnly && t.Failure.Cause.Answers():
			add(t)
		case t.ReadOnly && t.Done > 0:
			reads := *t
			reads.Ops, reads.Standing, reads.Failure = t.Ops[:t.Done], bus.Committed, nil
			add(&reads)
		case t.Failure.Cause.Answers():
			// Only the branch that failed has proved that it was the owner; what an aborted transaction read
			// elsewhere is not vouched for. Its idempotency key is, since that answer outranks any other.
			narrow := t.at(func(branch string) bool { return branch == t.Failure.Branch })
			add(&narrow)
			if t.keyed() && !narrow.keyed() {
				add(newKey{t})
			}
		}
	}
	return ops
}

// latest is when the transaction has had its effect, if any. For an unknown one, last of all is as good as never.
func (t *Txn) latest() int64 {
	if t.Standing == bus.Unknown {
		return math.MaxInt64
	}
	return t.Return
}

func (t *Txn) mayBeItsOwnRepeat() bool {
	return t.Resent && t.Failure != nil && t.Failure.Cause == bus.Repeat
}

// step tries the transaction without its idempotency key if that may have expired, and with it if it may still hold.
func (t *Txn) step(s state) (bool, state) {
	if !t.keyed() {
		return t.stepOn(s)
	}
	key := s.get(keyOf(&t.Ops[0]))
	if key.kind == bus.Absent {
		return t.stepOn(s)
	}
	if t.latest() > key.holds {
		legal, after := t.stepOn(slices.Clone(s).put(cell{key: key.key}))
		if after.get(key.key).kind == bus.Absent {
			after = s // an owner whose clock is behind may still have it
		}
		if legal {
			return true, after
		}
	}
	if t.Call >= key.gone {
		return false, s
	}
	return t.stepOn(s)
}

func (t *Txn) stepOn(s state) (bool, state) {
	after, reads, done, cause := s.run(t.Ops)
	sawSame := len(t.Values) <= len(reads) && slices.EqualFunc(t.Values, reads[:len(t.Values)], sameValue)
	commits := sawSame && cause == 0 && !after.anyNegative()
	switch {
	case t.Standing == bus.Committed, commits && (t.Standing == bus.Unknown || t.mayBeItsOwnRepeat()):
		return commits, t.timeKey(after)
	case t.Standing == bus.Unknown:
		return true, s
	case t.Failure.Cause == bus.Negative:
		return sawSame && cause == 0 && after.get(t.Failure.Key()).balance < 0, s
	}
	return sawSame && cause == t.Failure.Cause && done == t.Done, s
}

// timeKey gives the idempotency key that the transaction has just claimed its times.
func (t *Txn) timeKey(after state) state {
	if !t.keyed() {
		return after
	}
	key := after.get(keyOf(&t.Ops[0]))
	key.holds = cmp.Or(t.KeyHolds, math.MaxInt64)
	key.gone = cmp.Or(t.KeyGone, math.MaxInt64)
	return after.put(key)
}

func sameValue(saw, want bus.Value) bool {
	rows := saw.Rows
	if len(rows) > 0 && rows[0].Kind == bus.Text && rows[0].Amount != 0 {
		// Idempotency keys come with the time that they have left, and in that order. The model has no clock.
		rows = slices.SortedFunc(slices.Values(rows), func(a, b bus.Row) int { return cmp.Compare(a.Name, b.Name) })
		for i := range rows {
			rows[i].Amount = 0
		}
	}
	sameCount := saw.Count == want.Count || saw.Count == AnyCount
	return saw.Kind == want.Kind && saw.Amount == want.Amount && saw.Text == want.Text && sameCount && slices.Equal(rows, want.Rows)
}

// newKey is the claim that a transaction's idempotency key was new at some moment of it.
type newKey struct{ txn *Txn }

func (n newKey) String() string { return "the key is new in " + n.txn.String() }

func (n newKey) step(s state) (bool, state) {
	key := s.get(keyOf(&n.txn.Ops[0]))
	return key.kind == bus.Absent || n.txn.Return > key.holds, s
}

// rival is one of a pair, of which only the first counts: a revocable commit, and with no txn its revocation. An
// unknown outcome would stay open to the end of the history, and many of those make a check too slow.
type rival struct {
	key string // of a cell that exists between the two
	txn *Txn
}

func (r rival) String() string {
	if r.txn == nil {
		return "a commit is revoked"
	}
	return r.txn.String() + ", unless revoked"
}

func (r rival) step(s state) (bool, state) {
	if s.get(r.key).kind != bus.Absent {
		return true, slices.Clone(s).put(cell{key: r.key})
	}
	legal := true
	if r.txn != nil {
		legal, s = r.txn.step(s)
	}
	return legal, slices.Clone(s).put(cell{key: r.key, kind: bus.Text})
}
