// Package txn is what a branch keeps of its transactions: the record of each, the states that it passes through, and the table of
// them by coordinator. It decides nothing, and sends nothing.
//
// It imports the packages whose state a record points to, and process and term.
package txn

import (
	"cmp"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/feed"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/outbox"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/bus"
)

// Txn is one attempt of a transaction, as this branch sees it. Make one with a Table.
//
// The fields that every transaction uses come first, so that it touches little memory.
type Txn struct {
	ID     bus.TxnID
	Driver Driver
	// Coordinator is nil if the transaction has come in by another way, or is the owner's own.
	Coordinator *Coordinator
	Age         int64 // orders transactions for wound-wait
	Retry       bool  // it has been aborted before

	state State
	// Answers wait for a read barrier until barriersPassed has caught up with barriersNeeded.
	barriersNeeded, barriersPassed uint32
	retained                       bool // see Retain
	watched                        bool // it is on the Watchlist

	WriteSet  executor.WriteSet[*Txn]
	ArrivedAt time.Duration // of its first operation, or zero if that went to a former owner

	// From PREPARE on.
	Tokens   []bus.FencingToken // of all its participants
	Ref      bus.Ref            // its client's name for it
	LogIndex uint64             // a place in the log that is not after its vote
	place    int                // among the Table's undecided votes

	Request    Request
	Reads      executor.Reads // kept for as long as the latest answer may have to be repeated
	AnsweredAt time.Duration
	Timing     Timing
	wait       Wait

	Failure *bus.Failure // why it has failed or been aborted, or nil
	Wound   *bus.Failure // what its coordinator has been asked to abort it for, or nil

	// What its commit brings about besides its writes.
	Extra   *record.Extra      // its events and metadata, or nil
	Events  *outbox.EventBatch // from its vote on, or nil
	Changes feed.Run           // the numbers of its changes, once it has committed
	// ReusableID tells that another transaction may have the same ID, so that its events need more than that to tell them apart.
	ReusableID bool

	// Snapshot is what a read-only transaction reads, in place of taking locks. Noted tells that a snapshot was made while this
	// one's vote was undecided.
	Snapshot *snapshot.Snapshot
	Noted    bool

	// These are for a vote whose coordinator has fallen silent.
	Resolution *Resolution // or nil
	Doubt      *Doubt      // or nil
	LoggedAt   []string    // the other participants that are known to have logged its commit
	Abandoned  []string    // those that an operator has given up with txbus forget
}

// Driver is who sends a transaction's operations and decides its outcome: a coordinator, or the sender of plain text. It is all that
// voting and snapshots know of the difference.
type Driver interface {
	// VoteDurable is called when the append of the transaction's YES has succeeded.
	VoteDurable(t *Txn)
	// Ended is called when it has ended, also in a replay.
	Ended(t *Txn)
	// AppendQuestions appends what other branches must be asked, to tell whether its undecided vote is part of a snapshot.
	AppendQuestions(questions []bus.Vote, t *Txn) []bus.Vote
	// Stuck returns why that vote may stay undecided for long, or "".
	Stuck(t *Txn, snapshotAge time.Duration) string
}

// Request is how far a transaction's requests have come.
type Request struct {
	Received uint64  // how many operations all of them have had
	Ops      bus.Ops // of the latest, until they are all done
	Done     int     // how many of those have succeeded
	End      bus.End // what follows them

	Whole  bool   // the first had all the transaction's operations
	Keyed  bool   // the first reserved an idempotency key
	Result string // to store with that key

	// History is the answer to the HISTORY under way, once it has been read.
	History *HistoryPage
}

// HistoryPage is a page of an account's changes, or why there is none.
type HistoryPage struct {
	Text    string
	Failure *bus.Failure
}

// Wait is a transaction's wait for a lock.
type Wait struct {
	Request *lock.Request[*Txn]
	Since   time.Duration
	Waiter  Waiter
}

// Waiter is the part of the branch that has made a transaction wait, and is told how that ends.
type Waiter interface {
	// Granted is called when the transaction has its lock, and is Active again.
	Granted(t *Txn)
	// Refused is called when to go on waiting is of no use. It must end the transaction.
	Refused(t *Txn, why *bus.Failure)
}

// Doubt is why a vote cannot be resolved for now.
type Doubt struct {
	Branch string // the participant that does not answer
}

// Resolution is a participant's own asking of the others how they have voted.
type Resolution struct {
	Voters []Voter
	Rounds int
	// Why is the failure for a participant that has not voted to give its coordinator, or nil.
	Why *bus.Failure
}

// Voter is another participant whose vote counts.
type Voter struct {
	Token  bus.FencingToken
	Answer bus.TxnState // Prepared, Lost, or Running until it has answered
}

// CompareAge puts the older transaction first. Two attempts of one transaction have the same age, and the earlier one is already
// being aborted.
func CompareAge(a, b *Txn) int {
	if c := cmp.Compare(a.Age, b.Age); c != 0 {
		return c
	}
	return a.ID.Compare(b.ID)
}

// OnePhase reports whether this branch is the only participant, so that its vote is the commit.
func (t *Txn) OnePhase() bool { return len(t.Tokens) == 1 }

// NeedsCommitRecord reports whether a replay takes the transaction for committed only with a record besides its vote.
func (t *Txn) NeedsCommitRecord() bool { return !t.OnePhase() || t.Extra != nil && t.Extra.Late }

// EnsureExtra returns Extra, which it makes if need be.
func (t *Txn) EnsureExtra() *record.Extra {
	if t.Extra == nil {
		t.Extra = &record.Extra{}
	}
	return t.Extra
}

// Publishes reports whether the transaction has events.
func (t *Txn) Publishes() bool { return t.Extra != nil && len(t.Extra.Events) > 0 }

// Restores reports whether the transaction is part of the restore of a backup.
func (t *Txn) Restores() bool { return t.Extra != nil && t.Extra.Restore != 0 }

// NeedReadBarrier makes its answers from now on wait until the log has shown that this process is still the owner.
func (t *Txn) NeedReadBarrier() {
	t.barriersNeeded++
	t.Retain()
}

// PendingReadBarrier returns nil if an answer may be sent. Otherwise a read barrier must come first, and then a call of the result.
func (t *Txn) PendingReadBarrier() (passed func()) {
	needed := t.barriersNeeded
	if t.barriersPassed >= needed {
		return nil
	}
	return func() { t.barriersPassed = max(t.barriersPassed, needed) }
}

// Retain keeps the record's memory from being used again. Whoever may still point to it after its commit must call this.
func (t *Txn) Retain() { t.retained = true }

// Fate is part of snapshot.Voter.
func (t *Txn) Fate(snapshotAge time.Duration) (fate bus.TxnState, stuck string) {
	switch {
	case t.state == CommitLogged:
		return bus.Committed, ""
	case t.state == Committed:
		return bus.Prepared, ""
	case t.Undecided():
		return bus.Prepared, t.Driver.Stuck(t, snapshotAge)
	}
	return bus.Aborted, ""
}
