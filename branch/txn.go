package branch

import (
	"cmp"
	"time"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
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

// The locks that are no key's. A key's name has no space in it, so these cannot collide with one.
const (
	// everyKey is the branch-wide lock. A scan shares it; writers hold it in escrow mode, in which
	// they conflict with scans but not with each other.
	everyKey   = "(every key)"
	oncePrefix = "ONCE "
)

// txn is one attempt of a transaction, as this branch sees it.
type txn struct {
	id    bus.TxnID
	peer  *peer // its coordinator; nil for a plain-text transaction
	age   int64
	retry bool
	state state

	// The latest request. Values stay for as long as the answer may have to be repeated.
	count      uint64 // operations received in all requests
	ops        []bus.Op
	done       int
	end        bus.End
	values     []bus.Value
	readBytes  int
	answeredAt time.Duration

	branchWide access
	keys       []*access // in the order of first use
	byName     map[string]*access
	waiting    *lock.Claim[*txn]
	waitedAt   time.Duration // when that wait began

	// From PREPARE on.
	ref  bus.Ref
	pins []bus.Pin
	mark uint64

	// How a failed or ended transaction answers.
	standing bus.Standing
	failure  *bus.Failure
	// Until proved catches up with claims, an answer must wait for the log: it could come from an owner that has
	// been replaced.
	claims, proved uint32

	watched    bool
	wound      *bus.Failure
	doubt      *bus.Failure
	resolution *resolution
	loggedAt   []string // the participants known to have logged a commit whose coordinator is gone

	givenUp     bool     // see loss.go
	forgottenAt []string // the participants that an operator has forgotten

	// A plain-text transaction has no coordinator to check its limits.
	usage      *limits.Usage
	plainBytes int
	votedAt    time.Duration
}

// access is a transaction's lock on one key, and its tentative value of it.
type access struct {
	claim lock.Claim[*txn]
	plan  bus.Mode // the mode to take at first use, when all the operations are known; or zero

	loaded bool
	dirty  bool
	slot   store.Slot // if stored
	stored bool       // the key is a committed account
	kind   bus.ValueKind
	amount int64
	text   string

	// Under an escrow lock the balance is unknown, and these stand in for it. For an idempotency key, peak is
	// its lifetime.
	delta, peak int64
	reserved    bool
}

// indexAfter is how many keys a transaction searches in a list.
const indexAfter = 8

func newTxn(id bus.TxnID, c *peer, age int64) *txn {
	t := &txn{id: id, peer: c, age: age}
	t.branchWide.claim = lock.Claim[*txn]{Owner: t, Name: everyKey}
	return t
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
func (t *txn) onePhase() bool { return len(t.pins) == 1 }

// lookup returns the transaction's access to a lock, or nil.
func (t *txn) lookup(name string) *access {
	if name == everyKey {
		return &t.branchWide
	}
	if t.byName != nil {
		return t.byName[name]
	}
	for _, a := range t.keys {
		if a.claim.Name == name {
			return a
		}
	}
	return nil
}

// access returns the transaction's access to a lock, which it creates if need be.
func (t *txn) access(name string) *access {
	if a := t.lookup(name); a != nil {
		return a
	}
	a := &access{claim: lock.Claim[*txn]{Owner: t, Name: name}}
	t.keys = append(t.keys, a)
	switch {
	case t.byName != nil:
		t.byName[name] = a
	case len(t.keys) > indexAfter:
		t.byName = make(map[string]*access, max(len(t.keys), len(t.ops)))
		for _, a := range t.keys {
			t.byName[a.claim.Name] = a
		}
	}
	return a
}

// locks yields every access, the branch-wide one first.
func (t *txn) locks(yield func(*access) bool) {
	if !yield(&t.branchWide) {
		return
	}
	for _, a := range t.keys {
		if !yield(a) {
			return
		}
	}
}

func lockName(op *bus.Op) string {
	if op.Verb == bus.Once {
		return oncePrefix + op.Name
	}
	return op.Name
}
