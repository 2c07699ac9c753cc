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
	Unmet                           // a condition was not met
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
	StaleView                       // the client's list of branch owners is out of date: it must try again with the new view
	SnapshotTooOld                  // a branch has dropped the snapshot, at its limit of age or of memory
	DryRun                          // a dry run: the transaction would have committed
)

var causeNames = []string{"", "not found", "negative balance", "wrong kind of key", "overflow",
	"condition not met", "already committed", "idempotency key reused", "over a limit", "wounded",
	"deadlock", "unavailable", "unknown branch", "busy", "invalid request", "canceled", "stale view",
	"snapshot too old", "dry run"}

func (c Cause) String() string { return nameOf(causeNames, uint8(c)) }

// Deterministic reports whether the cause follows from the operations and the data, so that a serial execution would give it too. The
// other causes come from the system, and another try may not meet them.
func (c Cause) Deterministic() bool { return c >= NotFound && c <= TooLarge }

// Failure explains a Cause. Fields that do not apply are empty.
type Failure struct {
	Cause  Cause
	Branch string
	Name   string // the key's name on Branch
	Rival  TxnID  // the other transaction: the one that wounded or blocks this one, or for Repeat the first commit
	Detail string
	Cycle  []Edge // a deadlock, starting at the victim
	Result string // for Repeat: the result in the idempotency record
	// Handover tells that a branch's owner or the coordinator is being replaced, or just has been, so another try should succeed.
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
