package lock

import (
	"fmt"
	"slices"

	"github.com/txbus/txbus/bus"
)

// CheckInvariants returns the first rule that the table breaks, or nil. Requests must be all that have not been released, each
// once. It changes nothing, and its cost grows with the requests, not with the size that the table once had.
func (t *Table[O]) CheckInvariants(requests []*Request[O]) error {
	c := checker[O]{table: t, open: make(map[*Request[O]]bool, len(requests))}
	for _, r := range requests {
		c.open[r] = true
	}
	held, wanted := 0, 0
	for _, r := range requests {
		if r.held != 0 {
			held++
		}
		if r.wanted != 0 {
			wanted++
		}
		if err := c.request(r); err != nil {
			return err
		}
	}
	switch {
	case c.keys != t.keys.count:
		return fmt.Errorf("the table counts %d locks, and open requests lead to %d%s", t.keys.count, c.keys, c.leaked())
	case c.holders != held:
		return fmt.Errorf("%d requests hold a lock, and the locks list %d holders", held, c.holders)
	case c.waiters != wanted || t.waiting != wanted:
		return fmt.Errorf("%d requests wait, the queues have %d, and the table counts %d", wanted, c.waiters, t.waiting)
	case c.contended != len(t.contended):
		return fmt.Errorf("%d locks have a queue, and %d are listed as contended", c.contended, len(t.contended))
	case t.ordered.keys != nil && t.ordered.keys.Len() != c.keys:
		return fmt.Errorf("there are %d locks, and %d in the ordered index", c.keys, t.ordered.keys.Len())
	}
	return nil
}

// checker counts what can be reached from the open requests.
type checker[O comparable] struct {
	table *Table[O]
	open  map[*Request[O]]bool

	keys, contended, holders, waiters int
}

// request checks that a request points to its lock. The first holder stands for the lock, so that each is checked once.
func (c *checker[O]) request(r *Request[O]) error {
	switch {
	case r.held == 0 && r.wanted == 0 && r.key == nil:
		return nil
	case r.held == 0 && r.wanted == 0, r.key == nil, r.key != c.table.keys.find(r.Name):
		return fmt.Errorf("a request for %q and the table disagree about its lock", r.Name)
	case r.key.first != r:
		return nil
	}
	c.keys++
	if err := c.holdersOf(r.key); err != nil {
		return err
	}
	if err := c.queuesOf(r.key); err != nil {
		return err
	}
	return c.woundsOf(r.key)
}

func (c *checker[O]) holdersOf(k *key[O]) error {
	var prev *Request[O]
	for h := k.first; h != nil; prev, h = h, h.next {
		switch {
		case !c.open[h]:
			return fmt.Errorf("a holder of %q is not open", k.name)
		case h.key != k || h.prev != prev || h.held == 0 || h.next == nil && k.last != h:
			return fmt.Errorf("the list of the holders of %q is broken", k.name)
		case prev != nil && (h.held != prev.held || h.held == bus.Exclusive):
			return fmt.Errorf("%q has holders that conflict: %s and %s", k.name, prev.held, h.held)
		}
		c.holders++
	}
	return nil
}

func (c *checker[O]) queuesOf(k *key[O]) error {
	queued := slices.Concat(k.promoters, k.waiters)
	for i, w := range queued {
		switch promotes := i < len(k.promoters); {
		case !c.open[w]:
			return fmt.Errorf("a waiter for %q is not open", k.name)
		case w.key != k || w.wanted == 0 || promotes != (w.held != 0):
			return fmt.Errorf("a queue of %q has a request that does not belong in it", k.name)
		}
	}
	c.waiters += len(queued)
	listed := k.contended > 0 && k.contended <= len(c.table.contended) && c.table.contended[k.contended-1] == k
	switch {
	case len(queued) == 0 && k.contended == 0:
		return nil
	case len(queued) == 0 || !listed:
		return fmt.Errorf("%q has %d waiters, and the list of contended locks says otherwise", k.name, len(queued))
	case !slices.IsSortedFunc(k.promoters, c.table.order) || !slices.IsSortedFunc(k.waiters, c.table.order):
		return fmt.Errorf("a queue of %q is out of order", k.name)
	case len(k.promoters) > 0 && k.first == k.last, len(k.promoters) == 0 && !k.first.held.Conflicts(k.waiters[0].wanted):
		return fmt.Errorf("the first waiter for %q could have it, and has not been granted it", k.name)
	}
	c.contended++
	return nil
}

// woundsOf checks the rule that keeps wound-wait free of deadlocks: nobody waits for a younger holder without wounding it.
func (c *checker[O]) woundsOf(k *key[O]) error {
	if c.table.byAge == nil {
		return nil
	}
	for _, queue := range [...][]*Request[O]{k.promoters, k.waiters} {
		at := slices.IndexFunc(queue, func(w *Request[O]) bool { return !w.NeverWounds })
		if at < 0 || !k.first.held.Conflicts(queue[at].wanted) {
			continue
		}
		for h := k.first; h != nil; h = h.next {
			if !h.wounded && c.table.byAge(queue[at].Owner, h.Owner) < 0 {
				return fmt.Errorf("a holder of %q keeps an older transaction waiting, and has not been wounded", k.name)
			}
		}
	}
	return nil
}

// leaked names a lock whose first holder is not open, for the end of an error's text.
func (c *checker[O]) leaked() string {
	for _, name := range c.table.Names() {
		if !c.open[c.table.First(name)] {
			return fmt.Sprintf(": a holder of %q is not open", name)
		}
	}
	return ""
}
