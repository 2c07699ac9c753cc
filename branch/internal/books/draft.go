package books

import (
	"strings"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/verb"
)

// The locks that are no key's. A key's name has no space in it, so these cannot collide with one.
const (
	// everyKey is the branch-wide lock. A scan shares it; writers hold it in escrow mode, in which
	// they conflict with scans but not with each other.
	everyKey   = "(every key)"
	oncePrefix = "ONCE "
)

// indexAfter is how many keys a draft searches in a list.
const indexAfter = 8

// Draft is one transaction's locks and tentative writes. The caller allocates it, calls Open, and must not move it.
type Draft[O comparable] struct {
	branchWide access[O]
	keys       []*access[O] // in the order of first use
	byName     map[string]*access[O]
	room       int32 // for byName
	mayWait    bool
}

// access is a draft's lock on one key, and its tentative value of it.
type access[O comparable] struct {
	claim lock.Claim[O]
	entry
}

// entry is a key as one draft has it.
type entry struct {
	plan bus.Mode // the mode to take at first use, when all the operations are known; or zero

	loaded bool
	dirty  bool
	stored bool       // the key is a committed account
	slot   store.Slot // if stored
	kind   bus.ValueKind
	amount int64
	text   string

	// Under an escrow lock the balance is unknown, and these stand in for it. For an idempotency key, peak is
	// its lifetime.
	delta, peak int64
	reserved    bool
}

// Open names the owner of the draft's claims. Unless it may wait, a claim that cannot be granted joins no queue.
func (d *Draft[O]) Open(owner O, mayWait bool) {
	d.branchWide.claim = lock.Claim[O]{Owner: owner, Name: everyKey}
	d.mayWait = mayWait
}

// Grow tells that this many operations are about to come, so that an index of their keys is made only once.
func (d *Draft[O]) Grow(ops int) { d.room = int32(min(ops, bus.MaxOps)) }

// Claim returns the draft's claim on a lock, or nil.
func (d *Draft[O]) Claim(name string) *lock.Claim[O] {
	if a := d.lookup(name); a != nil {
		return &a.claim
	}
	return nil
}

// Claims yields every claim, the branch-wide one first. Some may neither hold nor wait.
func (d *Draft[O]) Claims(yield func(*lock.Claim[O]) bool) {
	if !yield(&d.branchWide.claim) {
		return
	}
	for _, a := range d.keys {
		if !yield(&a.claim) {
			return
		}
	}
}

func (d *Draft[O]) lookup(name string) *access[O] {
	if name == everyKey {
		return &d.branchWide
	}
	if d.byName != nil {
		return d.byName[name]
	}
	for _, a := range d.keys {
		if a.claim.Name == name {
			return a
		}
	}
	return nil
}

// access returns the draft's access to a lock, which it creates if need be.
func (d *Draft[O]) access(name string) *access[O] {
	if a := d.lookup(name); a != nil {
		return a
	}
	a := &access[O]{claim: lock.Claim[O]{Owner: d.branchWide.claim.Owner, Name: name}}
	d.keys = append(d.keys, a)
	switch {
	case d.byName != nil:
		d.byName[name] = a
	case len(d.keys) > indexAfter:
		d.byName = make(map[string]*access[O], max(len(d.keys), int(d.room)))
		for _, a := range d.keys {
			d.byName[a.claim.Name] = a
		}
	}
	return a
}

func lockName(op *bus.Op) string {
	if verb.Of(op.Verb).Target == verb.IdempotencyKey {
		return oncePrefix + op.Name
	}
	return op.Name
}

func isReceipt(lockName string) bool { return strings.HasPrefix(lockName, oncePrefix) }
