// Package lock is a branch's lock table: who holds each key, who waits for it, and who must be
// wounded. A wait is an entry in a queue, and nothing here blocks. It imports bus, freelist, prefetch and threshold.
package lock

import (
	"cmp"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/freelist"
	"github.com/txbus/txbus/internal/prefetch"
)

// Request is one owner's hold on one key, its wait for it, or both while it waits to promote. The
// caller allocates it, sets Owner and Name, and must not move it until it has been released.
type Request[O comparable] struct {
	Owner O
	Name  string
	// NeverWounds has it wait for younger holders too. Its owner must not wait for ever, since others may wait for it in a cycle.
	NeverWounds bool

	held, wanted bus.Mode
	wounded      bool
	hash         uint32 // its key's, while it holds that
	since        int64
	key          *key[O]
	prev, next   *Request[O] // among the holders
}

// Held returns the mode that is held, or zero.
func (r *Request[O]) Held() bus.Mode { return r.held }

// Wanted returns the mode that is waited for, or zero.
func (r *Request[O]) Wanted() bus.Mode { return r.wanted }

// Since returns when the latest wait began. No two waits in a table have the same value.
func (r *Request[O]) Since() int64 { return r.since }

// Wound says that Rival waits for Victim, which is younger.
type Wound[O comparable] struct {
	Victim, Rival O
	Name          string
}

// key is a lock that has holders. They all hold it in the same mode.
type key[O comparable] struct {
	name        string
	hash        uint32
	chain       *key[O]     // the next in its bucket of the index
	first, last *Request[O] // of its holders
	reserved    Reserved
	promoters   []*Request[O] // holders that wait for Exclusive; served before waiters
	waiters     []*Request[O]
	contended   int // one more than its index in Table.contended, or zero

	// If swept, every holder younger than sweptFor has been wounded. So a long queue need not
	// walk the holders once for each waiter.
	swept    bool
	sweptFor O
}

// Reserved is the sums of the escrow reservations of a key's holders: how far they could lower what is available, and raise the
// balance. The table only stores them for its caller.
type Reserved struct{ Down, Up uint64 }

// Reserved returns the sums of the key that the request holds, to read or change.
func (r *Request[O]) Reserved() *Reserved { return &r.key.reserved }

// Table is the locks of one branch. Make one with NewTable.
type Table[O comparable] struct {
	// Granted and Wounds gather the effects of Acquire and Release. The caller empties them.
	Granted []*Request[O]
	Wounds  []Wound[O]
	// Changes grows whenever a queue, or the holders of a key that has one, change.
	Changes uint64

	byAge     func(a, b O) int
	keys      index[O]
	contended []*key[O]
	free      freelist.List[key[O]]
	waiting   int
	lastSince int64
	ordered   ordered[O]
}

// NewTable returns an empty table. With byAge, a total order that puts older owners first, waiters
// queue by age and wound younger holders. With nil, they queue in arrival order and wound nobody.
func NewTable[O comparable](byAge func(a, b O) int, thresholds threshold.Set) *Table[O] {
	return &Table[O]{byAge: byAge, keys: newIndex[O](thresholds), free: freelist.List[key[O]]{Thresholds: thresholds}}
}

// Acquire asks for the request's key in a mode, and reports whether it is held now. If not, the request
// waits, and will appear in Granted. Asking for a second mode on top of another gives Exclusive.
func (t *Table[O]) Acquire(r *Request[O], mode bus.Mode, now int64) bool {
	if t.TryAcquire(r, mode) {
		return true
	}
	k := t.keys.find(r.Name)
	t.lastSince = max(now, t.lastSince+1)
	r.key, r.wanted, r.since = k, mode, t.lastSince
	if r.held != 0 {
		r.wanted = bus.Exclusive
	}
	queue := k.queueOf(r)
	at, _ := slices.BinarySearchFunc(*queue, r, t.order)
	*queue = slices.Insert(*queue, at, r)
	t.waiting++
	t.settle(k)
	if r.wanted != 0 {
		return false
	}
	// It was older than all who wait, and fits with the holders. Nobody else can have been granted.
	t.Granted = t.Granted[:len(t.Granted)-1]
	return true
}

// TryAcquire is Acquire without the wait. It never passes a waiter, except that a sole holder is
// promoted at once.
func (t *Table[O]) TryAcquire(r *Request[O], mode bus.Mode) bool {
	if r.held == mode || r.held == bus.Exclusive {
		return true
	}
	if r.held != 0 {
		if r.key.first != r.key.last {
			return false
		}
		r.held = bus.Exclusive
		t.settle(r.key)
		return true
	}
	k, hash := t.keys.search(r.Name)
	if k == nil {
		k = t.newKey(r.Name, hash)
	} else if k.contended != 0 || k.first.held.Conflicts(mode) {
		return false
	}
	k.addHolder(r, mode)
	return true
}

// Release ends the request's hold and its wait. It does nothing to a request that has neither.
func (t *Table[O]) Release(r *Request[O]) {
	k := r.key
	if k == nil {
		return
	}
	if r.wanted != 0 {
		queue := k.queueOf(r)
		at, _ := slices.BinarySearchFunc(*queue, r, t.order)
		t.dequeue(queue, at)
	}
	if r.held != 0 {
		k.removeHolder(r)
	}
	*r = Request[O]{Owner: r.Owner, Name: r.Name, NeverWounds: r.NeverWounds}
	t.settle(k)
}

// Prefetch hints at what Release will touch.
func (t *Table[O]) Prefetch(r *Request[O]) {
	if r.key != nil {
		prefetch.Of(r.key)
		prefetch.Head(t.keys.bucket(r.hash))
	}
}

func (t *Table[O]) order(a, b *Request[O]) int {
	if t.byAge != nil {
		return t.byAge(a.Owner, b.Owner)
	}
	return cmp.Compare(a.since, b.since)
}

func (t *Table[O]) dequeue(queue *[]*Request[O], at int) {
	(*queue)[at].wanted = 0
	t.waiting--
	if at == 0 { // the usual case must not shift the whole queue
		(*queue)[0] = nil
		*queue = (*queue)[1:]
		return
	}
	*queue = slices.Delete(*queue, at, at+1)
}

// settle grants what can be granted after a change to k, and wounds whoever is in the way of the rest.
func (t *Table[O]) settle(k *key[O]) {
	if len(k.promoters) == 1 && k.first == k.last {
		r := k.promoters[0]
		t.dequeue(&k.promoters, 0)
		r.held = bus.Exclusive
		t.Granted = append(t.Granted, r)
	}
	for len(k.promoters) == 0 && len(k.waiters) > 0 {
		r := k.waiters[0]
		mode := r.wanted
		if k.first != nil && k.first.held.Conflicts(mode) {
			break
		}
		t.dequeue(&k.waiters, 0)
		k.addHolder(r, mode)
		t.Granted = append(t.Granted, r)
	}
	t.trackContention(k)
	if k.contended != 0 && t.byAge != nil {
		t.woundInTheWay(k)
	}
	if k.first == nil {
		t.dropKey(k)
	}
}

// woundInTheWay looks only at the head of each queue. Those behind it are younger, so whoever is
// younger than they are is younger than the head too.
func (t *Table[O]) woundInTheWay(k *key[O]) {
	if len(k.promoters) > 0 {
		t.woundHolders(k, k.promoters[0])
	}
	first := slices.IndexFunc(k.waiters, func(r *Request[O]) bool { return !r.NeverWounds })
	if first < 0 {
		return
	}
	head := k.waiters[first]
	if k.first.held.Conflicts(head.wanted) {
		t.woundHolders(k, head)
		return
	}
	// The head fits with the holders, and waits only because promotions go first. Were a younger
	// promoter not wounded, it could wait elsewhere for the head, and neither would ever move.
	for _, p := range k.promoters {
		t.woundIfYounger(p, head)
	}
}

func (t *Table[O]) woundHolders(k *key[O], waiter *Request[O]) {
	if k.swept && t.byAge(k.sweptFor, waiter.Owner) <= 0 {
		return
	}
	k.swept, k.sweptFor = true, waiter.Owner
	for h := k.first; h != nil; h = h.next {
		t.woundIfYounger(h, waiter)
	}
}

func (t *Table[O]) woundIfYounger(holder, waiter *Request[O]) {
	if !holder.wounded && t.byAge(waiter.Owner, holder.Owner) < 0 {
		holder.wounded = true
		t.Wounds = append(t.Wounds, Wound[O]{Victim: holder.Owner, Rival: waiter.Owner, Name: holder.Name})
	}
}

func (t *Table[O]) trackContention(k *key[O]) {
	queued := len(k.promoters)+len(k.waiters) > 0
	if queued || k.contended != 0 {
		t.Changes++
	}
	switch {
	case queued && k.contended == 0:
		t.contended = append(t.contended, k)
		k.contended = len(t.contended)
	case !queued && k.contended != 0:
		last := t.contended[len(t.contended)-1]
		t.contended[k.contended-1], last.contended = last, k.contended
		t.contended = t.contended[:len(t.contended)-1]
		k.contended = 0
	}
}

func (t *Table[O]) newKey(name string, hash uint32) *key[O] {
	k := t.free.Take()
	k.name, k.hash = name, hash
	t.keys.add(k)
	if t.ordered.keys != nil {
		t.ordered.add(k)
	}
	return k
}

func (t *Table[O]) dropKey(k *key[O]) {
	t.keys.remove(k)
	if t.ordered.keys != nil {
		t.ordered.keys.Delete(k.name)
	}
	*k = key[O]{} // or it would keep its queues and an owner
	t.free.Give(k)
}

func (k *key[O]) queueOf(r *Request[O]) *[]*Request[O] {
	if r.held != 0 {
		return &k.promoters
	}
	return &k.waiters
}

func (k *key[O]) addHolder(r *Request[O], mode bus.Mode) {
	r.key, r.hash, r.held, r.prev = k, k.hash, mode, k.last
	if k.last == nil {
		k.first = r
	} else {
		k.last.next = r
	}
	k.last, k.swept = r, false
}

func (k *key[O]) removeHolder(r *Request[O]) {
	if r.prev == nil {
		k.first = r.next
	} else {
		r.prev.next = r.next
	}
	if r.next == nil {
		k.last = r.prev
	} else {
		r.next.prev = r.prev
	}
}
