package executor

import (
	"cmp"
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/once"
)

// These start the locks that are not on a key. A key's name has no space in it, so they cannot collide with one.
const (
	oncePrefix = "ONCE "
	// An account is closed under this lock besides its own. So whoever needs only that it exists need not stop its writers.
	closePrefix = "CLOSE "
)

// indexAfter is how many keys a draft searches in a list.
var indexAfter = threshold.New("books.indexAfter", 8, 0, 2)

// WriteSet is one transaction's locks and tentative writes. The caller allocates it, calls Open, and must not move it.
type WriteSet[O comparable] struct {
	owner   O
	keys    []*access[O]  // in the order of first use
	first   [2]*access[O] // the memory of keys, while it is short
	byName  map[string]*access[O]
	scans   *scans[O] // nil until it reads a range
	room    int32     // for byName
	mayWait bool
	gentle  bool // it wounds nobody
	blocked bool // so the caller, and the table's grants, may still point to a claim after its release
	blind   bool // all its operations are planned, and none reads a range
}

// access is a draft's lock on one key, and its tentative value of it.
type access[O comparable] struct {
	request lock.Request[O]
	entry
	asked asked
}

// key is what a name holds: a bus.Row without the name.
type key struct {
	kind   bus.ValueKind
	amount int64
	text   string
	bus.Terms
}

func keyOf(row bus.Row) key { return key{row.Kind, row.Amount, row.Text, row.Terms} }

func (k *key) row(name string) bus.Row {
	return bus.Row{Name: name, Kind: k.kind, Amount: k.amount, Text: k.text, Terms: k.Terms}
}

func (k *key) value() bus.Value { return new(k.row("")).Value() }

// entry is a key as one draft has it.
type entry struct {
	plan bus.Mode // the mode to take at first use, when all the operations are known; or zero

	loaded   bool
	dirty    bool
	remade   bool // so nothing of the committed key counts any more
	stored   bool // the committed key is an account
	reserved bool // under an escrow lock, where the key is unknown and the movement stands in for it
	slot     store.Slot
	key
	movement

	receipt *once.Record // of an idempotency key that it has claimed, for the time Left and at least until amount
}

// Open names the owner of the draft's claims. Unless it may wait, a claim that cannot be granted joins no queue.
func (d *WriteSet[O]) Open(owner O, mayWait bool) {
	d.owner, d.mayWait, d.keys = owner, mayWait, d.first[:0]
}

// Grow tells that this many operations are about to come, so that an index of their keys is made only once.
func (d *WriteSet[O]) Grow(ops int) { d.room = int32(min(ops, bus.MaxOps)) }

// LockRequest returns the draft's claim on a lock, or nil.
func (d *WriteSet[O]) LockRequest(name string) *lock.Request[O] {
	if a := cmp.Or(d.lookup(name), d.scans.standIn(name)); a != nil {
		return &a.request
	}
	return nil
}

// LockRequests returns every claim. Some may neither hold nor wait.
func (d *WriteSet[O]) LockRequests() (claims []*lock.Request[O]) {
	for _, a := range slices.Concat(d.keys, d.scans.sortedStandIns()) {
		claims = append(claims, &a.request)
	}
	return claims
}

func (d *WriteSet[O]) lookup(name string) *access[O] {
	if d.byName != nil {
		return d.byName[name]
	}
	for _, a := range d.keys {
		if a.request.Name == name {
			return a
		}
	}
	return nil
}

// access returns a draft's access to a lock, which it creates if need be.
func (b *Executor[O]) access(d *WriteSet[O], name string) *access[O] {
	if a := d.lookup(name); a != nil {
		return a
	}
	if a := d.scans.standIn(name); a != nil {
		b.ranges.forget(d, a)
		return b.add(d, a)
	}
	return b.add(d, d.name(b.spare.Take(), name))
}

// name makes a zero access the draft's, to a lock.
func (d *WriteSet[O]) name(a *access[O], name string) *access[O] {
	a.request.Owner, a.request.Name, a.request.Gentle = d.owner, name, d.gentle
	return a
}

func (b *Executor[O]) add(d *WriteSet[O], a *access[O]) *access[O] {
	d.keys = append(d.keys, a)
	switch {
	case d.byName != nil:
		d.byName[a.request.Name] = a
	case len(d.keys) > b.thresholds.Of(indexAfter):
		d.byName = make(map[string]*access[O], max(len(d.keys), int(d.room)))
		for _, a := range d.keys {
			d.byName[a.request.Name] = a
		}
	}
	return a
}

// accessFor is access for the lock of an operation's own Name.
func (b *Executor[O]) accessFor(d *WriteSet[O], op *bus.Op) *access[O] {
	if op.Verb.Spec().Target != bus.TargetIdempotencyKey {
		return b.access(d, op.Name)
	}
	if a := d.lookup(oncePrefix + op.Name); a != nil { // which, unlike access, keeps no name and so allocates none
		return a
	}
	return b.access(d, oncePrefix+op.Name)
}

func isReceipt(lockName string) bool { return strings.HasPrefix(lockName, oncePrefix) }

func isKey(lockName string) bool { return !strings.Contains(lockName, " ") }
