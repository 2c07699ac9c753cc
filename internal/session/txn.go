package session

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/node"
)

// Handler is told what becomes of a transaction, on the machine's goroutine. Its methods must not call
// the machine.
type Handler interface {
	// Replied tells that a request which leaves the transaction open is done.
	Replied(values []bus.Value)
	// Waiting tells whom the request waits for, and on which key.
	Waiting(blocker *bus.Failure)
	// Ended is called exactly once, whether or not a request is outstanding.
	Ended(Outcome)
}

// Outcome is how a transaction ended.
type Outcome struct {
	State   bus.TxnState // Committed, Aborted or Unknown
	Failure *bus.Failure // nil if Committed
	// Done is how many operations of the outstanding request succeeded, and Values has their reads. After
	// a commit, Values is empty if they were lost with a node.
	Done   int
	Values []bus.Value
	// Retries is how often the coordinator ran it again.
	Retries int
}

// Txn is one transaction. The caller sets Handler and ReadOnly, and Age if it is a retry.
type Txn struct {
	Handler  Handler
	ReadOnly bool // it reads a snapshot
	// Result goes into the idempotency record of its OnceAt. The caller sets it before the request that commits.
	Result string
	// ClientRetries tells that the caller runs it again after a wound. Waited is how long its requests have taken, and the caller
	// carries that over to the next try. Both are for the coordinator's log of slow transactions.
	ClientRetries bool
	Waited        time.Duration
	// Age and ID are filled in as the coordinator tells them.
	Age int64
	ID  bus.TxnID

	state         state       // changed only by become
	conn          *connection // the one that has it, in its queue or in its table
	n             uint64      // its number in that session, or zero in the queue
	queuedAt      time.Duration
	tries         int // that have failed, and count towards maxTries
	writes        bool
	branches      []string  // those that its operations name
	firstBranches [2]string // backs branches, so that a transfer allocates nothing for them

	// The latest request.
	step         uint64        // its number, from 1
	countedUntil time.Duration // the time up to which Waited includes it
	ops          []bus.Op
	end          bus.End
	view         *view // the one that it was sent under
	resend       node.Backoff
	blocker      bus.TxnID // the last that the Handler was told of

	inquiry *inquiry
}

// state is where a transaction stands at its client. A whole transaction on an open session goes unsent, sent, ended. An
// interactive one goes back and forth between sent and idle before it ends.
type state uint8

const (
	unsent        state = iota // no connection has it: it is new, or about to start again
	queued                     // its first request waits for a session to open
	sent                       // a request is outstanding, and is resent until the coordinator confirms or answers it
	received                   // the coordinator has confirmed the request, so a short probe is resent in its place
	idle                       // it is open, and the caller has the answer to its last request
	canceling                  // a CANCEL is outstanding; the outcome may still be a commit
	inquiryQueued              // its session was lost during the commit, and the inquiry waits for another to open
	inquiring                  // the branches are being asked how the commit ended
	ended                      // the Handler has been told the outcome
)

// successors has, for each state, a bit for every state that may follow it.
var successors = [...]uint16{
	unsent:        1<<queued | 1<<sent | 1<<ended,
	queued:        1<<unsent | 1<<queued | 1<<sent | 1<<ended,
	sent:          1<<unsent | 1<<received | 1<<idle | 1<<canceling | 1<<inquiryQueued | 1<<inquiring | 1<<ended,
	received:      1<<unsent | 1<<received | 1<<idle | 1<<canceling | 1<<inquiryQueued | 1<<inquiring | 1<<ended,
	idle:          1<<sent | 1<<canceling | 1<<inquiryQueued | 1<<inquiring | 1<<ended,
	canceling:     1<<inquiryQueued | 1<<inquiring | 1<<ended,
	inquiryQueued: 1<<inquiryQueued | 1<<inquiring | 1<<ended,
	inquiring:     1<<unsent | 1<<inquiryQueued | 1<<inquiring | 1<<ended,
	ended:         0,
}

// become changes the state, once the other fields have been set to match it.
func (t *Txn) become(next state) {
	invariant.Check(successors[t.state]&(1<<next) != 0, "a client's transaction changes state only as successors allows")
	t.state = next
	detached, inQueue := next == unsent || next == ended, next == queued || next == inquiryQueued
	invariant.Check((t.conn == nil) == detached, "a client's transaction has a connection unless it is unsent or has ended")
	invariant.Check((t.n == 0) == (detached || inQueue), "a client's transaction has a number exactly while it is in an open session")
	invariant.Check((t.inquiry != nil) == t.inDoubt(), "a client's transaction has an inquiry exactly while it is in doubt")
	invariant.Check(!t.inDoubt() || t.mayCommit(), "only a commit that writes can be in doubt")
	invariant.Check(next == ended || (t.view == nil) == (next == unsent || next == queued), "a request has a view once it has been sent")
}

// inDoubt reports whether the transaction's coordinator was lost during its commit, and the outcome is not known yet.
func (t *Txn) inDoubt() bool { return t.state == inquiryQueued || t.state == inquiring }

// awaitsAnswer reports whether the transaction has a message outstanding in a session.
func (t *Txn) awaitsAnswer() bool {
	return t.state == sent || t.state == received || t.state == canceling || t.state == inquiring
}

// canceled reports whether the caller has asked for an abort that is not decided yet.
func (t *Txn) canceled() bool { return t.state == canceling || t.inDoubt() && t.inquiry.canceled }

// mayCommit reports whether the transaction may have an effect without any further message from this client.
func (t *Txn) mayCommit() bool { return t.end == bus.EndCommit && t.writes && t.view != nil }

// participants returns the branches of a transaction that has asked to commit. If it only publishes events, the client picks
// their branch, so that it knows whom to ask in an inquiry.
func (t *Txn) participants() []string {
	if len(t.branches) == 0 {
		return []string{node.EventBranch(t.view.branches)}
	}
	return t.branches
}

// setRequest makes ops and end the latest request.
func (t *Txn) setRequest(now node.Now, ops []bus.Op, end bus.End) {
	invariant.Check(t.state == unsent || t.state == idle, "a client's transaction has one request at a time")
	if t.step == 0 {
		t.branches = t.firstBranches[:0]
	}
	for i := range ops {
		t.writes = t.writes || ops[i].Verb.Writes()
		if ops[i].Branch != "" && !slices.Contains(t.branches, ops[i].Branch) {
			t.branches = append(t.branches, ops[i].Branch)
		}
	}
	t.step++
	t.countedUntil = now.Mono
	t.ops, t.end, t.view = ops, end, nil
}

// countWait adds to Waited the time since it was last brought up to date.
func (t *Txn) countWait(now node.Now) {
	t.Waited += now.Mono - t.countedUntil
	t.countedUntil = now.Mono
}

// detach takes the transaction from its connection, if it has one. The next ping then reports its number as finished.
func (t *Txn) detach() {
	switch c := t.conn; {
	case c == nil:
	case t.n != 0:
		c.txns.Delete(t.n)
		c.unacknowledged++
	case c.queue[0] == t:
		c.queue = c.queue[1:]
	default:
		c.queue = slices.DeleteFunc(c.queue, func(other *Txn) bool { return other == t })
	}
	t.conn, t.n = nil, 0
}
