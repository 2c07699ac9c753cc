package branch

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
	"github.com/txbus/txbus/internal/limits"
)

// state is where a transaction stands at this branch.
type state uint8

const (
	running   state = iota // it takes operations, and may be waiting for a lock
	failed                 // an operation has failed; it keeps its locks until it is told to abort
	voting                 // its YES is on the way into the log
	prepared               // its YES is durable, and it may no longer be aborted on this branch's word
	committed              // it is remembered, for those who may ask
	ended                  // it has no effect here, and is remembered so that it cannot come back
)

// txn is one attempt of a transaction, as this branch sees it.
//
// The fields that every transaction uses come first, so that it touches little memory.
type txn struct {
	id    bus.TxnID
	peer  *peer // its coordinator; nil for a plain-text transaction, and for an expiry
	age   int64
	retry bool
	state state

	planned   bool // its first request had all its operations
	keyed     bool // its first operation claims an idempotency key
	suspended bool // see slices.go
	asked     bool // by a RESOLVE
	watched   bool
	givenUp   bool // see loss.go
	// A cut that has noted its vote shows its writes only once its commit is logged, so that no crash takes them back.
	noted, logged bool
	end           bus.End      // of the latest request
	standing      bus.Standing // how it answers, if it has failed or ended
	// Until proved catches up with claims, an answer must wait for the log: it could come from an owner that has
	// been replaced.
	claims, proved uint32

	writeSet  executor.WriteSet[*txn]
	arrivedAt time.Duration // of its first operation; zero once countEffort has counted it

	// From PREPARE on.
	tokens   []bus.FencingToken
	place    int // in participant.voted
	ref      bus.Ref
	logIndex uint64

	// The latest request. What it has read stays for as long as the answer may have to be repeated.
	count      uint64 // operations received in all requests
	ops        bus.Ops
	done       int
	reads      executor.Reads
	share      *share // or nil; see results.go
	answeredAt time.Duration
	timing     timing
	waiting    *lock.Request[*txn]
	stall      *stall // see contention.go

	// See publish.go and history.go.
	extra      *record.Extra      // or nil
	eventBatch *outbox.EventBatch // from its vote on, if it has events

	resolution *resolution
	doubt      *bus.Failure
	wound      *bus.Failure
	failure    *bus.Failure // beside its standing

	// A reader of a snapshot has a cut in place of a draft, and may wait for a voter that is part of it.
	cut   *snapshot.Snapshot
	voter snapshot.Voter

	result      string        // to store with its idempotency key
	waitedAt    time.Duration // when the wait for a lock began
	expiry      *waiter       // nil unless it is the owner's own
	changes     feed.Run      // once it has committed
	page        *page         // of the HISTORY under way
	loggedAt    []string      // the participants known to have logged a commit whose coordinator is gone
	forgottenAt []string      // the participants that an operator has forgotten

	// A plain-text transaction has no coordinator to check its limits.
	usage      *limits.Usage
	plainBytes int
	votedAt    time.Duration // or once it has committed, when that was
	replayed   bool          // so it voted at some time before votedAt
}

func (p *participant) newTxn(id bus.TxnID, c *peer, age int64) *txn {
	t := p.spare.Take()
	t.id, t.peer, t.age = id, c, age
	t.writeSet.Open(t, c != nil)
	return t
}

// reusable reports whether only its peer's table points to the transaction. Otherwise the watchlist may, or a cut, or an
// answer that waits for the log.
func (t *txn) reusable() bool {
	return t.state == committed && !t.watched && !t.noted && !t.asked && t.claims == 0
}

// compareAge puts the older transaction first. Two attempts of one transaction have the same age, and
// the earlier one is already being aborted.
func compareAge(a, b *txn) int {
	if c := cmp.Compare(a.age, b.age); c != 0 {
		return c
	}
	return a.id.Compare(b.id)
}

func (t *txn) holdsLocks() bool { return t.state < committed }

func (t *txn) hasVoted() bool { return t.state == voting || t.state == prepared }

// needProof makes the answers from now on wait until the log has shown that this process is still the owner.
func (t *txn) needProof() { t.claims++ }

// onePhase reports whether this branch is the only participant, so that its vote is the commit.
func (t *txn) onePhase() bool { return len(t.tokens) == 1 }

// late reports whether its commit takes effect in a replay only with a record of its own.
func (t *txn) late() bool { return !t.onePhase() || t.extra != nil && t.extra.Late }

// voted is the transactions that are voting or prepared, in an order that depends only on what has happened.
type voted struct{ txns []*txn }

func (v *voted) add(t *txn) {
	t.place = len(v.txns)
	v.txns = append(v.txns, t)
}

func (v *voted) remove(t *txn) {
	last := len(v.txns) - 1
	v.txns[t.place] = v.txns[last]
	v.txns[t.place].place = t.place
	v.txns[last], v.txns = nil, v.txns[:last]
}
