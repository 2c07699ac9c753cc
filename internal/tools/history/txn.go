package history

import (
	"math"
	"slices"

	"github.com/txbus/txbus/bus"
)

// AnyCount is the Count of a sum that was told without one.
const AnyCount = math.MaxUint64

// Txn is one transaction as its client saw it.
type Txn struct {
	Client       int
	Call, Return int64 // on one clock
	// Ops is all that it asked for, and Values what the reads among the first Done gave. After a commit,
	// Values may be short if they were lost.
	Ops    bus.Ops
	Done   int
	Values []bus.Value

	State   bus.TxnState // Committed, Aborted or Unknown
	Failure *bus.Failure
	// ReadOnly tells that it read a snapshot, so that all its reads count, however it ended.
	ReadOnly bool
	// Resent tells that the client may have sent it again by itself, under its idempotency key. If it is told
	// "already committed", that commit may be its own.
	Resent bool
	// Revocable tells that a commit may have been undone, as a whole, because a participant has lost its vote.
	Revocable bool
	// If it commits under an idempotency key, the key must hold up to KeyHolds and be gone from KeyGone on. In
	// between either is right. Zero is a time that never comes.
	KeyHolds, KeyGone int64
	// An expiry that it sets counts from no earlier than its call, or than NotBefore has for the branch. It must have taken
	// effect its duration after ExpiresBy, unless that is zero.
	NotBefore map[string]int64
	ExpiresBy int64

	// ID is that of the attempt that has committed, if the client has heard it. Result is what an interactive transaction
	// stores with its idempotency key.
	ID     bus.TxnID
	Result string
	// Hint is about when it took effect, or zero. It only shortens the search: a wrong one changes no verdict.
	Hint int64
	// PageBytes, unless it is zero, is the size past which a page with a limit ends early.
	PageBytes int
	// Stepwise tells that it was not sent as a whole.
	Stepwise bool
	// Bare tells that its values came as text, which shows no floors, holds or expiries, and that a repeat's are left out.
	Bare bool

	partial bool // some branches' operations have been left out
}

func (t *Txn) String() string {
	request := bus.Message{Kind: bus.KindRequest, Ops: t.Ops}
	outcome := bus.Message{Kind: bus.KindOutcome, State: t.State, Failure: t.Failure}
	reads := bus.Message{Kind: bus.KindReply, Values: t.Values}
	return request.Content() + " -> " + reads.Content() + " -> " + outcome.Content()
}

// Writes reports whether any of its operations does.
func (t *Txn) Writes() bool {
	return slices.ContainsFunc(t.Ops, func(op bus.Op) bool { return op.Verb.Writes() })
}

// LacksValues reports whether a read that has succeeded has no value. In a commit all have succeeded.
func (t *Txn) LacksValues() bool {
	reads := 0
	for i, op := range t.Ops {
		if op.Verb.Reads() && (i < t.Done || t.State == bus.Committed) {
			reads++
		}
	}
	return len(t.Values) < reads
}

func (t *Txn) keyed() bool { return t.Ops.IdempotencyKey() != nil }

// at returns the transaction with only the operations at some branches.
func (t *Txn) at(keep func(branch string) bool) Txn {
	return t.only(func(op *bus.Op) bool { return keep(op.Branch) || op.Verb == bus.Once })
}

func (t *Txn) only(keep func(*bus.Op) bool) Txn {
	narrow, values := *t, t.Values
	narrow.Ops, narrow.Done, narrow.Values = nil, 0, nil
	for i, op := range t.Ops {
		here := keep(&op)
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
	narrow.partial = t.partial || len(narrow.Ops) < len(t.Ops)
	return narrow
}

// onKeys reports whether an operation is for the model. CheckEvents and CheckChanges check the others.
func onKeys(op *bus.Op) bool {
	return !slices.Contains([]bus.Verb{bus.Publish, bus.Memo, bus.History, bus.Position, bus.ScanEvents, bus.KeepEvent, bus.Renumber, bus.Restore, bus.Load}, op.Verb)
}

// OnKeys returns the transaction as Check takes it: without its events, its memo, and what it reads of the changes.
func (t *Txn) OnKeys() Txn {
	narrow := t.only(onKeys)
	if f := t.Failure; t.State == bus.Aborted && (f.Cause == bus.TooLarge || t.Done < len(t.Ops) && !onKeys(&t.Ops[t.Done])) {
		narrow.Failure = &bus.Failure{Cause: bus.Canceled}
	}
	return narrow
}

// Project returns the history that some of the branches have had. It is as strictly serializable as the whole, and
// can be checked when the others have lost their state.
func Project(txns []Txn, keep func(branch string) bool) []Txn {
	var kept []Txn
	partial := slices.ContainsFunc(txns, func(t Txn) bool {
		return slices.ContainsFunc(t.Ops, func(op bus.Op) bool { return op.Branch != "" && !keep(op.Branch) })
	})
	for i := range txns {
		t := txns[i].at(keep)
		answered := t.State == bus.Aborted && t.Failure.Cause.Deterministic()
		if len(t.Ops) == 0 || answered && partial && !keep(t.Failure.Branch) {
			continue
		}
		if partial && t.Ops.KeyedEverywhere() {
			// Only the branches of its operations are sure to have its key. Any other may have given that key's answer, or
			// lost its vote.
			if len(t.Ops) == 1 || answered && t.Done == 0 {
				continue
			}
			t.Revocable = true
		}
		kept = append(kept, t)
	}
	return kept
}
