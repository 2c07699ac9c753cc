package bus

import (
	"strings"

	"github.com/txbus/txbus/bus/safe"
)

// Cause is why a transaction aborted, or why its outcome is unknown.
type Cause uint8

// The causes. Their numbers are part of the wire format.
const (
	NotFound       Cause = iota + 1 // the key does not exist
	Negative                        // an account would end below its floor
	WrongKind                       // a key was used as another kind: account, text value or hold
	Overflow                        // a balance would leave 64 bits
	Unmet                           // a condition did not hold
	Repeat                          // the idempotency key has committed already
	KeyReused                       // the idempotency key has committed with other operations
	TooLarge                        // a limit was passed
	Wounded                         // an older transaction needed a lock
	Deadlock                        // the detector chose this transaction
	Unavailable                     // a branch or coordinator is down, has restarted or cannot log
	UnknownBranch                   // the coordinator has never heard of the branch
	Busy                            // the coordinator or a branch is full
	Invalid                         // the request is malformed
	Canceled                        // the client asked for it, or went away
	StaleView                       // the client must try again with the coordinator's new view
	SnapshotTooOld                  // a branch has let go of the snapshot, for its age or its memory
	DryRun                          // it would have committed, and asked not to
)

var causeNames = []string{"", "not found", "negative balance", "wrong kind of key", "overflow",
	"condition not met", "already committed", "idempotency key reused", "over a limit", "wounded",
	"deadlock", "unavailable", "unknown branch", "busy", "invalid request", "canceled", "stale view",
	"snapshot too old", "dry run"}

func (c Cause) String() string { return nameOf(causeNames, uint8(c)) }

// Answers reports whether the cause is an operation's own answer, which a serial run would give
// too. The other causes come from the system, and another try may not meet them.
func (c Cause) Answers() bool { return c >= NotFound && c <= TooLarge }

// Failure explains a Cause. Fields that do not apply are empty.
type Failure struct {
	Cause  Cause
	Branch string
	Name   string // the key's name on Branch
	Rival  TxnID  // who wounded this transaction, whom it waits for, or who has committed the key of its OnceAt
	Detail string
	Cycle  []Edge // a deadlock, starting at the victim
	Result string // what that commit has stored with the key
	// Handover tells that a branch or the coordinator is changing hands, or just has, so that another try should get through.
	Handover bool
}

// Key returns BRANCH.name, or "" if no key is involved.
func (f *Failure) Key() string {
	if f.Name == "" {
		return ""
	}
	return f.Branch + "." + f.Name
}

// String returns one line that is safe for a header or a terminal.
func (f *Failure) String() string {
	var b strings.Builder
	b.WriteString(f.Cause.String())
	if f.Rival != (TxnID{}) {
		b.WriteString(" by " + f.Rival.String())
	}
	switch {
	case f.Name != "" && f.Rival != (TxnID{}):
		b.WriteString(" on " + safe.Text(f.Key()))
	case f.Name != "":
		b.WriteString(": " + safe.Text(f.Key()))
	case f.Branch != "" && f.Cause == UnknownBranch:
		b.WriteString(" " + safe.Text(f.Branch))
	}
	if f.Detail != "" {
		b.WriteString(": " + safe.Text(f.Detail))
	}
	separator := ": "
	for _, e := range f.Cycle {
		b.WriteString(separator + e.String())
		separator = ", "
	}
	return b.String()
}
