package lock

import "slices"

// Locked returns the number of keys that have a holder.
func (t *Table[O]) Locked() int { return t.keys.count }

// Waiting returns the number of requests that wait.
func (t *Table[O]) Waiting() int { return t.waiting }

// Names returns the keys that have a holder, sorted.
func (t *Table[O]) Names() []string {
	names := make([]string, 0, t.keys.count)
	t.keys.each(func(k *key[O]) { names = append(names, k.name) })
	slices.Sort(names)
	return names
}

// Reserved returns the sums of a request's key, which it or another must hold.
func (t *Table[O]) Reserved(r *Request[O]) Reserved {
	if r.key != nil {
		return r.key.reserved
	}
	return t.keys.find(r.Name).reserved
}

// Contended returns the keys that have a waiter, in an order that depends only on the table's history.
func (t *Table[O]) Contended() []string {
	names := make([]string, len(t.contended))
	for i, k := range t.contended {
		names[i] = k.name
	}
	return names
}

// Holders returns a key's holders, in the order that they got it.
func (t *Table[O]) Holders(name string) []*Request[O] {
	var holders []*Request[O]
	if k := t.keys.find(name); k != nil {
		for h := k.first; h != nil; h = h.next {
			holders = append(holders, h)
		}
	}
	return holders
}

// First returns the earliest holder of a key that has one.
func (t *Table[O]) First(name string) *Request[O] { return t.keys.find(name).first }

// Waiters returns a key's waiters, promoters included, in the order that they will be served.
func (t *Table[O]) Waiters(name string) (waiters []*Request[O]) {
	if k := t.keys.find(name); k != nil {
		waiters = slices.Concat(k.promoters, k.waiters)
	}
	return waiters
}

// Blocks reports whether waiter waits for other: a conflicting holder, or a conflicting waiter that
// will be served first.
func (t *Table[O]) Blocks(other, waiter *Request[O]) bool {
	switch {
	case waiter.wanted == 0 || other == waiter || other.key != waiter.key:
		return false
	case other.held != 0 && other.held.Conflicts(waiter.wanted):
		return true
	case other.wanted == 0 || !other.wanted.Conflicts(waiter.wanted) || waiter.held != 0:
		return false
	}
	return other.held != 0 || t.order(other, waiter) < 0
}

// Blocker returns one of those that a waiting request waits for, a holder if there is one.
func (t *Table[O]) Blocker(waiter *Request[O]) *Request[O] {
	k := waiter.key
	holder := k.first
	if holder == waiter {
		holder = holder.next
	}
	switch {
	case t.Blocks(holder, waiter):
		return holder
	case len(k.promoters) > 0:
		return k.promoters[0]
	}
	return k.waiters[0] // it conflicts with the holders, as waiter does not
}
