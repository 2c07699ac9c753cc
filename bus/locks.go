package bus

import "github.com/txbus/txbus/bus/safe"

// Mode is how a lock is held or wanted. Zero is no lock.
type Mode uint8

// The modes. Their numbers are part of the wire and log formats.
const (
	Shared    Mode = iota + 1 // reads
	Escrow                    // changes that commute with each other
	Exclusive                 // any other write
)

var modeNames = []string{"none", "shared", "escrow", "exclusive"}

var compatible = [...][Exclusive + 1]bool{
	Shared:    {Shared: true},
	Escrow:    {Escrow: true},
	Exclusive: {},
}

func (m Mode) String() string { return nameOf(modeNames, uint8(m)) }

// Conflicts reports whether two transactions cannot hold one lock in these modes.
func (m Mode) Conflicts(other Mode) bool {
	return m > Exclusive || other > Exclusive || !compatible[m][other]
}

// Queue is a lock that has waiters, as a branch reports it to the deadlock detector.
type Queue struct {
	Name    string
	Holders []LockRequest
	Waiters []LockRequest // in the order that they will be served
}

// LockRequest is one transaction's request for a lock, granted or waiting.
type LockRequest struct {
	Txn   TxnID
	Mode  Mode
	Retry bool  // the transaction has been aborted before
	Age   int64 // Unix nanoseconds at its BEGIN
	Since int64 // Unix nanoseconds when the wait began, unique at its branch
}

// Edge is an edge of the waits-for graph: Waiter waits for Blocker on the key Branch.Name.
type Edge struct {
	Waiter  TxnID
	Blocker TxnID
	Branch  string
	Name    string
	Since   int64 // as in the waiter's lock request, which tells this wait from a later one
}

func (e Edge) String() string {
	return e.Waiter.String() + " waits for " + e.Blocker.String() + " on " + safe.Text(e.Branch+"."+e.Name)
}
