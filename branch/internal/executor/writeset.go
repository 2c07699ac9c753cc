package executor

import (
	"cmp"
	"slices"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// indexAfter is how many keys a write set searches in a list.
var indexAfter = threshold.New("executor.indexAfter", 8, 0, 2)

// WriteSet is one transaction's locks and tentative writes. The caller allocates it, calls Open, and must not move it.
type WriteSet[O comparable] struct {
	owner  O
	keys   []*access[O]          // in the order of first use
	first  [2]*access[O]         // the memory of keys, while it is short
	byName map[string]*access[O] // nil while keys is short
	ranges *rangeSet[O]          // nil until it reads a range

	// idempotencyKey is the record of the key that the transaction runs under, or nil. Those that it only restores do not count.
	idempotencyKey *pendingRecord

	expectedKeys int32 // the size to make byName with
	mayWait      bool
	neverWounds  bool
	// wasBlocked tells that a request was not granted at once. The caller, and the table's grants, may then point to it after its
	// release, so its memory is not reused.
	wasBlocked bool
	// neverScans tells that all its operations are known, and none reads a range.
	neverScans bool
}

// access is a write set's lock on one name, and its tentative value of the key.
type access[O comparable] struct {
	request lock.Request[O]
	entry
	expected expected
}

// entry is a key as one write set has it.
type entry struct {
	plan bus.Mode // the mode to take at first use, when all the operations are known; or zero

	loaded   bool // key has been read from the store
	dirty    bool // there is something to commit
	replaced bool // the key has been made anew or removed, so nothing of the committed one counts any more
	reserved bool // it has escrow: key is unknown, and movement says what becomes of it
	hasSlot  bool // the committed key is an account, at slot
	slot     store.Slot
	key
	movement

	record *pendingRecord // for the lock of an idempotency key that it has reserved; or nil
}

// key is what a name holds: a bus.Row without the name.
type key struct {
	kind   bus.ValueKind
	amount int64
	text   string
	bus.Attributes
}

func keyOf(row bus.Row) key { return key{row.Kind, row.Amount, row.Text, row.Attributes} }

func accountKey(a store.Account) key {
	return key{kind: bus.Account, amount: a.Balance, Attributes: bus.Attributes{Floor: a.Floor, Held: a.Held}}
}

func (k *key) row(name string) bus.Row {
	return bus.Row{Name: name, Kind: k.kind, Amount: k.amount, Text: k.text, Attributes: k.Attributes}
}

func (k *key) value() bus.Value { return new(k.row("")).Value() }

// Open names the owner of the write set's lock requests. Unless it may wait, a request that cannot be granted joins no queue.
func (ws *WriteSet[O]) Open(owner O, mayWait bool) {
	ws.owner, ws.mayWait, ws.keys = owner, mayWait, ws.first[:0]
}

// Grow tells that this many operations are about to come, so that an index of their keys is made only once.
func (ws *WriteSet[O]) Grow(ops int) { ws.expectedKeys = int32(min(ops, bus.MaxOps)) }

// LockRequest returns the write set's request for a lock, or nil.
func (ws *WriteSet[O]) LockRequest(name string) *lock.Request[O] {
	if a := cmp.Or(ws.lookup(name), ws.ranges.proxy(name)); a != nil {
		return &a.request
	}
	return nil
}

// LockRequests returns all its requests. Some may neither hold nor wait.
func (ws *WriteSet[O]) LockRequests() (requests []*lock.Request[O]) {
	for _, a := range slices.Concat(ws.keys, ws.ranges.sortedProxies()) {
		requests = append(requests, &a.request)
	}
	return requests
}

// Written yields the names and texts of the keys that the write set has written.
func (ws *WriteSet[O]) Written(yield func(name, text string) bool) {
	for _, a := range ws.keys {
		if a.dirty && a.record == nil && !yield(a.request.Name, a.text) {
			return
		}
	}
}

// lookup returns the access to a name, or nil.
func (ws *WriteSet[O]) lookup(name string) *access[O] {
	if ws.byName != nil {
		return ws.byName[name]
	}
	for _, a := range ws.keys {
		if a.request.Name == name {
			return a
		}
	}
	return nil
}

// bind makes a zero access the write set's, for the lock on a name.
func (ws *WriteSet[O]) bind(a *access[O], name string) *access[O] {
	a.request.Owner, a.request.Name, a.request.NeverWounds = ws.owner, name, ws.neverWounds
	return a
}

// add lists an access that is bound.
func (ws *WriteSet[O]) add(a *access[O], thresholds threshold.Set) *access[O] {
	ws.keys = append(ws.keys, a)
	switch {
	case ws.byName != nil:
		ws.byName[a.request.Name] = a
	case len(ws.keys) > thresholds.Of(indexAfter):
		ws.byName = make(map[string]*access[O], max(len(ws.keys), int(ws.expectedKeys)))
		for _, a := range ws.keys {
			ws.byName[a.request.Name] = a
		}
	}
	return a
}

// acquire asks the table for a lock, and reports whether it is held. If not, and the write set may wait, it is queued.
func (ws *WriteSet[O]) acquire(table *lock.Table[O], a *access[O], mode bus.Mode, now int64) (held bool) {
	if ws.mayWait {
		held = table.Acquire(&a.request, mode, now)
	} else {
		held = table.TryAcquire(&a.request, mode)
	}
	ws.wasBlocked = ws.wasBlocked || !held
	return held
}
