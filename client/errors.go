package client

import (
	"errors"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/session"
)

// What became of a transaction. Test with errors.Is.
var (
	// ErrAborted is matched by every error that ends a transaction with no effect, whatever its cause.
	ErrAborted = errors.New("transaction aborted")
	// ErrUnknownOutcome means that the transaction may or may not have committed. Running it again is safe
	// only with an idempotency key. It matches none of the causes below.
	ErrUnknownOutcome = errors.New("outcome unknown")
	// ErrValuesLost means that a whole transaction has committed, but the values that it read were lost
	// with a node. For a repeat under a fingerprint, it means that the first commit read nothing.
	ErrValuesLost = errors.New("committed, but the values read were lost")
	// ErrDone means that the transaction had already committed.
	ErrDone = errors.New("transaction has already committed")
)

// Why a transaction aborted. Test with errors.Is.
var (
	ErrNotFound        = errors.New("not found")
	ErrNegativeBalance = errors.New("negative balance")  // less than its floor would be available on an account
	ErrWrongKind       = errors.New("wrong kind of key") // such as an account used as a text value
	ErrOverflow        = errors.New("overflow")
	ErrCondition       = errors.New("condition not met")
	ErrKeyReused       = errors.New("idempotency key reused") // with other operations, or another fingerprint
	ErrLimit           = errors.New("over a limit")
	ErrInvalid         = errors.New("invalid request") // such as a malformed key, an amount below 1, or a write to a snapshot
	ErrUnknownBranch   = errors.New("unknown branch")

	// Trying again can help with these five.
	ErrWounded     = errors.New("wounded")  // an older transaction needed one of its locks
	ErrDeadlock    = errors.New("deadlock") // the detector chose it to break a cycle
	ErrUnavailable = errors.New("unavailable")
	ErrBusy        = errors.New("busy")
	// ErrSnapshotTooOld means that a branch has let go of a snapshot, at its limit of age or of memory.
	ErrSnapshotTooOld = errors.New("snapshot too old")

	// ErrChangesGone ends a Watch that cannot go on without a gap. Read a snapshot, and watch from its Position.
	ErrChangesGone = errors.New("changes gone")

	// ErrClosed means that the Client, or its NATS connection, is closed. It comes with ErrUnavailable.
	ErrClosed = errors.New("client closed")
)

var causes = map[bus.Cause]error{
	bus.NotFound: ErrNotFound, bus.Negative: ErrNegativeBalance, bus.WrongKind: ErrWrongKind, bus.Overflow: ErrOverflow,
	bus.Unmet: ErrCondition, bus.KeyReused: ErrKeyReused, bus.TooLarge: ErrLimit, bus.Invalid: ErrInvalid,
	bus.UnknownBranch: ErrUnknownBranch, bus.Wounded: ErrWounded, bus.Deadlock: ErrDeadlock,
	bus.Unavailable: ErrUnavailable, bus.Busy: ErrBusy, bus.SnapshotTooOld: ErrSnapshotTooOld,
}

// Error has the details of a failure. Get it with errors.As. Besides the errors above, it matches the
// context's error if that is why the transaction ended. Its text is one line, and safe for a terminal.
type Error struct {
	Branch string // where it went wrong, if at a branch
	Key    string // BRANCH.name, if a key is to blame
	Rival  string // for ErrWounded: the ID of the older transaction
	Cycle  []Wait // for ErrDeadlock: who waited for whom, starting with this transaction

	text    string
	matches []error
}

// Wait is one transaction's wait for another, both given by ID.
type Wait struct {
	Waiter  string
	Blocker string
	Key     string
}

func (e *Error) Error() string { return e.text }

// Unwrap returns the errors that e matches.
func (e *Error) Unwrap() []error { return e.matches }

// newError describes a failure. Interruption is the context's error, or nil.
func newError(f *bus.Failure, interruption error) *Error {
	e := &Error{Branch: f.Branch, Key: f.Key(), text: f.String()}
	if f.Rival != (bus.TxnID{}) {
		e.Rival = f.Rival.String()
	}
	for _, edge := range f.Cycle {
		e.Cycle = append(e.Cycle, Wait{Waiter: edge.Waiter.String(), Blocker: edge.Blocker.String(), Key: edge.Branch + "." + edge.Name})
	}
	if cause := causes[f.Cause]; cause != nil {
		e.matches = append(e.matches, cause)
	}
	if strings.HasPrefix(f.Detail, session.Closed) {
		e.matches = append(e.matches, ErrClosed)
	}
	if interruption != nil {
		e.matches = append(e.matches, interruption)
		if f.Cause == bus.Canceled {
			e.text = interruption.Error()
		}
	}
	return e
}

// errorOf returns the error for how a transaction ended, or nil if it committed.
func errorOf(o *session.Outcome, interruption error) error {
	if o.State == bus.Committed {
		return nil
	}
	if o.Failure.Cause != bus.Canceled {
		interruption = nil
	}
	e := newError(o.Failure, interruption)
	if o.State == bus.Aborted {
		e.matches = append(e.matches, ErrAborted)
		return e
	}
	e.text = ErrUnknownOutcome.Error() + ": " + strings.TrimPrefix(e.text, bus.Unavailable.String()+": ")
	e.matches = []error{ErrUnknownOutcome}
	if interruption != nil {
		e.matches = append(e.matches, interruption)
	}
	return e
}

func closed() *bus.Failure { return &bus.Failure{Cause: bus.Unavailable, Detail: session.Closed} }

// invalid returns the error for a request that is refused before it is sent.
func invalid(err error) error {
	return errorOf(&session.Outcome{State: bus.Aborted, Failure: limits.Refusal(err)}, nil)
}
