package txn

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/budget"
	"github.com/txbus/txbus/coord/internal/idempotency"
	"github.com/txbus/txbus/coord/internal/slowlog"
	"github.com/txbus/txbus/coord/internal/snapshotter"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/limits"
)

// State is how far a transaction has come, as its client sees it.
type State uint8

// The states of a transaction. The package's comment has the transitions.
const (
	New     State = iota // no request has come
	Working              // the latest request has no answer yet
	Open                 // it has, and the client is to send the next
	Evicted              // likewise, but the answer's values have been dropped since they were sent
	Ended                // it has an Outcome
)

// Client is what the coordinator may expect of a transaction's client.
type Client uint8

// The states of a client.
const (
	Sessionless  Client = iota // it has sent one whole transaction, and takes one reply. It sends no heartbeat or acknowledgement
	Attached                   // it has a session, may ask again, and will acknowledge the outcome
	Acknowledged               // it has finished with the transaction
	Gone                       // its session has ended first, so it may ask the branches for the outcome
)

// Responder tells a client what has happened to its transaction, in the form in which that client has asked. Only a transaction
// whose client is Attached can be Answered, or have Ended called more than once.
type Responder interface {
	// Working says that the latest request has come, and has no answer yet.
	Working(t *Txn)
	// Answered gives the Answer to a request that leaves the transaction open.
	Answered(t *Txn)
	// Ended gives the Outcome, and the Answer to the last request.
	Ended(t *Txn)
}

// Origin is where a transaction has come from.
type Origin struct {
	Responder   Responder
	ReplyTo     string  // the subject to answer on, for a Responder that serves many transactions
	Ref         bus.Ref // a session's own name for it, which every vote records; zero if it is Sessionless
	JSONRequest bus.Ref // lets a tap tell which request a Sessionless one is of, or is zero
	Kept        *Kept   // the snapshot that it shares with other transactions, or nil
}

// Kept is a snapshot that outlasts the transaction that takes it, for later ones to read.
type Kept struct {
	Reader *Reader // nil until that transaction has committed
}

// Reader is a use of a snapshot.
type Reader = snapshotter.Reader[*Attempt]

// Txn is a client's transaction. Its times are those of the monotonic clock. A Pool makes one.
type Txn struct {
	Origin
	state  State
	client Client

	Whole         bool   // its first request is also its last, so the coordinator can run it again unseen
	ClientRetries bool   // its client runs it again after a wound
	Canceled      bool   // its client or an operator wants it aborted
	Retry         bool   // it has been aborted before, and has kept its Age
	Retries       uint64 // how often it has lost a conflict here, and been run again
	Age           int64  // its priority in conflicts: Unix nanoseconds at its first try

	// What its requests so far add up to.
	Reads, Publishes bool
	Usage            limits.Usage
	Key              idempotency.Key
	metadata         *metadata // nil for a whole transaction whose operations all name their branches

	Request Request // the latest
	Answer  Answer  // to that, as far as it is known
	Outcome Outcome // once it has Ended

	Account    budget.Account
	Timeline   slowlog.Timeline
	toldAt     time.Duration
	detachedAt time.Duration

	Attempt *Attempt // the latest, or nil while it is New
	first   Attempt  // what that first points to, so that the usual transaction is one piece of memory
}

// Answer is what has been done of a request.
type Answer struct {
	Done   int           // how many of its operations have succeeded
	Values []bus.Value   // one for each read among those
	At     time.Duration // when it left the transaction Open
}

// Clear takes back what has been done.
func (a *Answer) Clear() { a.Done, a.Values = 0, nil }

// Outcome is how a transaction has ended.
type Outcome struct {
	State   bus.TxnState // Committed, Aborted or Unknown
	Failure *bus.Failure // nil exactly if it has committed
	ID      bus.TxnID    // of its last attempt, if it had one
}

// State returns how far the transaction has come.
func (t *Txn) State() State { return t.state }

// Client returns the state of its client.
func (t *Txn) Client() Client { return t.client }

// Accept takes the client's next request.
func (t *Txn) Accept(now time.Duration, msg *bus.Message) {
	invariant.Check(t.state != Working && t.state != Ended, "a transaction takes one request at a time, and none after its end")
	if t.state == New {
		t.Whole, t.ClientRetries, t.Usage.ReadOnly = msg.End != bus.EndOpen, msg.ClientRetries(), msg.ReadOnly
		t.Age, t.Retry = msg.Age, msg.Age != 0
		t.Timeline.Begin(now, time.Duration(msg.Spent.Earlier))
	}
	t.state = Working
	t.Request = Request{Seq: msg.Seq, View: msg.View, Ops: msg.Ops, End: msg.End, Result: msg.Result, At: now}
	t.Answer.Clear()
}

// Reply ends a request that has succeeded, and leaves the transaction open.
func (t *Txn) Reply(now time.Duration) {
	invariant.Check(t.state == Working && !t.Whole, "only a request that is not the last leaves its transaction open")
	t.Attempt.rest(now)
	t.Key.Verify()
	t.metadata.noteAccounts(t.Request.Ops)
	t.state, t.Request.Ops, t.Answer.At = Open, nil, now
}

// Evict drops the values of an answer that has been sent.
func (t *Txn) Evict() {
	invariant.Check(t.state == Open, "only the values of an answered request are evicted")
	t.state = Evicted
	t.Answer.Clear()
}

// BecomeLookup withholds a failure, and replaces the request with one that only looks up its idempotency key.
func (t *Txn) BecomeLookup(withheld *bus.Failure) {
	invariant.Check(t.state == Working && t.Whole, "only a whole transaction is run again")
	t.Key.BeginLookup(withheld)
	t.Request.Ops, t.Request.End = bus.Ops{*t.Request.Ops.IdempotencyKey()}, bus.EndAbort
}

// End gives the transaction its outcome. Tell and then Trim must follow.
func (t *Txn) End(outcome bus.TxnState, f *bus.Failure) {
	invariant.Check(t.state != Ended, "a transaction has one outcome")
	invariant.Check((outcome == bus.Committed) == (f == nil), "every outcome but a commit has a cause")
	t.state, t.Outcome = Ended, Outcome{State: outcome, Failure: f}
	if a := t.Attempt; a != nil {
		invariant.Check(outcome != bus.Aborted || a.state == Finished, "a transaction aborts only after its last attempt")
		t.Outcome.ID = a.ID
	}
}

// Trim drops what a transaction no longer needs once its client has been told the outcome.
func (t *Txn) Trim() {
	invariant.Check(t.state == Ended, "a transaction keeps its request until its end")
	t.Request.Ops, t.Request.Result, t.Kept = nil, "", nil
	if t.client != Attached {
		t.Responder, t.Answer.Values = nil, nil
	}
	if t.metadata != nil {
		t.metadata.unplaced = nil
	}
}

// Detach parts the transaction from its session. The client is then Acknowledged or Gone, and is told nothing more.
func (t *Txn) Detach(now time.Duration, client Client) {
	invariant.Check(t.client == Attached && (client == Acknowledged || client == Gone), "a transaction leaves its session once")
	t.client, t.Responder, t.detachedAt = client, nil, now
	if t.state == Ended {
		t.Answer.Values = nil
	}
}

// DetachedAt returns the time of Detach.
func (t *Txn) DetachedAt() time.Duration { return t.detachedAt }

// MayBeAskedFor reports whether the client may yet ask the branches for the outcome, so that they must remember a commit.
func (t *Txn) MayBeAskedFor() bool { return t.client == Attached || t.client == Gone }

// Tell tells the client where the transaction stands, if it still listens.
func (t *Txn) Tell(now time.Duration) {
	if t.Responder == nil {
		return
	}
	t.toldAt = now
	switch t.state {
	case Working:
		t.Responder.Working(t)
	case Open:
		t.Responder.Answered(t)
	case Ended:
		t.Responder.Ended(t)
	default:
		invariant.Broken("a client is told only of a request that has come, and whose values are kept")
	}
}

// ToldAt returns the time of the last Tell that the client listened to.
func (t *Txn) ToldAt() time.Duration { return t.toldAt }

// Writes reports whether a commit would change anything, and so needs a vote.
func (t *Txn) Writes() bool { return t.Key.Present() || t.Usage.Writes() }

// Prepares reports whether the latest request ends in a vote.
func (t *Txn) Prepares() bool { return t.Request.End == bus.EndCommit && t.Writes() }

// ContinuesSnapshot reports whether the transaction reads the snapshot of an earlier one, and so can have no other.
func (t *Txn) ContinuesSnapshot() bool { return t.Kept != nil && t.Kept.Reader != nil }
