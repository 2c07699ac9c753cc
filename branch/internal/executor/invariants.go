package executor

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"math/bits"
	"slices"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// The cost of a check is counted in the entries that it visits: keys, write sets, lock requests and ranges.
const (
	// smallState is the most that is checked at every call.
	smallState = 256
	// costPerCall is what a larger state may cost for each call, on average.
	costPerCall = 32
)

// pacer spreads the checks of a large state over the calls.
type pacer struct {
	credit int // earned since the last check
}

// due counts a call, and reports whether a check of this cost is to be made.
func (p *pacer) due(cost int) bool {
	p.credit += costPerCall
	if cost > smallState && cost > p.credit {
		return false
	}
	p.credit = 0
	return true
}

// pacing decides when each half of the state is checked, so that a million keys do not delay the check of a few locks.
type pacing struct {
	committed, open             pacer
	lastOpenCost, lastOpenCount int
}

// CheckInvariants checks holds, escrow and locks against each other, and returns the first rule that is broken, or nil. Open must
// yield every write set that has not been released, each once. It may yield released ones too. It yields at most
// count, which only paces the checks. Do not call it between Commit and Release.
//
// The committed keys and the open write sets are each checked whole: at every call while they are few, and otherwise once in so
// many calls that the average cost is constant. The committed keys are left out while a checkpoint may be half loaded, which is
// from Apply until the next Commit. It changes nothing that the Executor goes by.
func (e *Executor[O]) CheckInvariants(open iter.Seq[*WriteSet[O]], count int) error {
	p := &e.pacing
	if !e.committed.loading && p.committed.due(e.committed.store.CheckCost()) {
		if err := e.committed.store.CheckInvariants(); err != nil {
			return err
		}
	}
	// To add up the cost would take nearly as long as the check, so it is estimated from the last one.
	if !p.open.due(count * p.lastOpenCost / max(count, p.lastOpenCount, 1)) {
		return nil
	}
	c := checker[O]{store: e.committed.store, locks: e.locks.table, ranges: &e.locks.ranges, reservedKeys: e.idempotency.reserved}
	p.lastOpenCost, p.lastOpenCount = 0, 0
	for ws := range open {
		p.lastOpenCost += ws.checkCost()
		p.lastOpenCount++
		if len(ws.keys) > 0 || ws.ranges != nil {
			c.open = append(c.open, ws)
		}
	}
	return c.check()
}

func (ws *WriteSet[O]) checkCost() int {
	if ws.ranges == nil {
		return 1 + len(ws.keys)
	}
	return 1 + len(ws.keys) + len(ws.ranges.held) + len(ws.ranges.proxies)
}

// checker works out from the open write sets what the shared state should be, and compares the two. It calls none of the code
// that keeps that state.
type checker[O comparable] struct {
	store        *store.Store
	locks        *lock.Table[O]
	ranges       *rangeLocks[O]
	reservedKeys map[once.Hash]bool

	open     []*WriteSet[O]
	requests []*lock.Request[O] // of all those
}

func (c *checker[O]) check() error {
	for _, ws := range c.open {
		if err := c.writeSet(ws); err != nil {
			return err
		}
	}
	if err := c.locks.CheckInvariants(c.requests); err != nil {
		return err
	}
	return errors.Join(c.escrow(), c.rangeIndex(), c.rangeLocks(), c.idempotencyKeys())
}

// writeSet checks one write set by itself, and gathers its lock requests.
func (c *checker[O]) writeSet(ws *WriteSet[O]) error {
	first := len(c.requests)
	for _, a := range ws.keys {
		if ws.lookup(a.request.Name) != a || ws.ranges.proxy(a.request.Name) != nil {
			return fmt.Errorf("a write set has two requests for %q, or cannot find its own", a.request.Name)
		}
		if err := c.access(a); err != nil {
			return err
		}
		c.requests = append(c.requests, &a.request)
	}
	for _, a := range ws.ranges.sortedProxies() {
		c.requests = append(c.requests, &a.request)
	}
	waits := 0
	for _, r := range c.requests[first:] {
		if r.Wanted() != 0 {
			waits++
		}
		switch {
		case r.Owner != ws.owner:
			return fmt.Errorf("a write set has another's request for %q", r.Name)
		case waits > 1, waits > 0 && !ws.mayWait:
			return fmt.Errorf("a write set waits for %q, although it may not, or waits for another lock", r.Name)
		}
	}
	return nil
}

// access checks that a lock covers what was read or written under it, and that it has kept others away.
func (c *checker[O]) access(a *access[O]) error {
	name, held := a.request.Name, a.request.Held()
	switch {
	case a.reserved && held != bus.Escrow:
		return fmt.Errorf("%q has a reservation without an escrow lock", name)
	case a.dirty && !a.reserved && held != bus.Exclusive:
		return fmt.Errorf("%q is written without an exclusive lock", name)
	case a.loaded && held != bus.Shared && held != bus.Exclusive:
		return fmt.Errorf("%q is read without a lock", name)
	case !a.loaded && !a.reserved:
		return nil
	}
	if slot, found := c.store.Find(name); found != a.hasSlot || found && slot != a.slot {
		return fmt.Errorf("the account %q has been opened or closed under another's lock", name)
	}
	if a.dirty {
		return nil
	}
	keys := c.store.Keys(0)
	committed, read := keys.Get(name), a.row(name)
	committed.ExpiresIn, read.ExpiresIn = 0, 0 // the time that a key has left runs on
	if committed != read {
		return fmt.Errorf("%q has changed under a reader's lock", name)
	}
	return nil
}

// escrow checks each lock's sums against its holders' reservations, and that the account has room for all those together.
func (c *checker[O]) escrow() error {
	sums := map[string]lock.Reserved{}
	for _, ws := range c.open {
		for _, a := range ws.keys {
			if !a.reserved {
				continue
			}
			name := a.request.Name
			sum, account := sums[name], c.store.Account(a.slot)
			down, downCarry := bits.Add64(sum.Down, uint64(a.Fall), 0)
			up, upCarry := bits.Add64(sum.Up, uint64(a.Rise), 0)
			available := account.Balance - account.Held
			switch {
			case downCarry != 0 || down > uint64(available-account.Floor), upCarry != 0 || up > uint64(math.MaxInt64-account.Balance):
				return fmt.Errorf("%q has no room for its reservations", name)
			case account.Balance+a.delta > account.Balance+a.Rise, available+a.delta-a.heldDelta < available-a.Fall:
				return fmt.Errorf("a write set would move %q further than it has reserved", name)
			}
			sums[name] = lock.Reserved{Down: down, Up: up}
		}
	}
	for _, r := range c.requests {
		if r.Held() != 0 && *r.Reserved() != sums[r.Name] {
			return fmt.Errorf("the lock on %q has the escrow sums %+v, and its holders have reserved %+v", r.Name, *r.Reserved(), sums[r.Name])
		}
	}
	return nil
}

// rangeIndex checks that the index of ranges has those of the open write sets, and no others.
func (c *checker[O]) rangeIndex() error {
	owners, proxies := map[*rangeLock[O]]*WriteSet[O]{}, 0
	for _, ws := range c.open {
		if ws.ranges == nil {
			continue
		}
		proxies += len(ws.ranges.proxies)
		for _, r := range ws.ranges.held {
			owners[r] = ws
		}
		if ws.ranges.pending != nil {
			owners[ws.ranges.pending] = ws
		}
	}
	var lengths [bus.MaxNameBytes + 1]int
	indexed, foreign := 0, 0
	for prefix, list := range c.ranges.byPrefix {
		for _, r := range list {
			if owners[r] != r.writeSet || r.Prefix != prefix {
				foreign++
			}
		}
		indexed += len(list)
		lengths[len(prefix)] += len(list)
	}
	switch {
	case foreign > 0 || indexed != len(owners):
		return fmt.Errorf("the open write sets have %d ranges, and the index has %d, of which %d are not theirs", len(owners), indexed, foreign)
	case indexed != c.ranges.count || lengths != c.ranges.lengths || proxies != c.ranges.proxies:
		return fmt.Errorf("the counters of the index disagree with its %d ranges and %d proxy locks", indexed, proxies)
	}
	return nil
}

// rangeLocks checks the rule of range locks: a write set holds the lock on each name in its ranges that is written or waited for.
func (c *checker[O]) rangeLocks() error {
	if c.ranges.count == 0 {
		return nil
	}
	var busy []string
	for _, r := range c.requests {
		if isKey(r.Name) && (r.Wanted() != 0 || r.Held() == bus.Escrow || r.Held() == bus.Exclusive) {
			busy = append(busy, r.Name)
		}
	}
	slices.Sort(busy)
	busy = slices.Compact(busy)
	for _, ws := range c.open {
		for _, span := range ws.ranges.lockedSpans() {
			from, _ := slices.BinarySearch(busy, span.From)
			to, _ := slices.BinarySearch(busy, span.To)
			for _, name := range busy[from:max(from, to)] {
				if r := ws.LockRequest(name); r == nil || r.Held() == 0 {
					return fmt.Errorf("%q is written or waited for in a range whose holder has no lock on it", name)
				}
			}
		}
	}
	return nil
}

// lockedSpans returns the ranges that are held, and the part of the pending one that has been acquired. It takes a nil receiver.
func (s *rangeSet[O]) lockedSpans() (spans []store.Span) {
	if s == nil {
		return nil
	}
	for _, r := range s.held {
		spans = append(spans, r.Span)
	}
	switch {
	case s.pending == nil:
		return spans
	case s.unacquired.Empty():
		return append(spans, s.pending.Span)
	}
	return append(spans, store.Span{From: s.pending.From, To: s.unacquired.From})
}

// idempotencyKeys checks that each reserved idempotency key belongs to exactly one open write set.
func (c *checker[O]) idempotencyKeys() error {
	seen := map[once.Hash]bool{}
	for _, ws := range c.open {
		for _, a := range ws.keys {
			if a.record == nil {
				continue
			}
			if seen[a.record.Key] || !c.reservedKeys[a.record.Key] {
				return fmt.Errorf("a write set would add the idempotency key of %q, and has not reserved it for itself", a.request.Name)
			}
			seen[a.record.Key] = true
		}
	}
	if len(seen) != len(c.reservedKeys) {
		return fmt.Errorf("%d idempotency keys are reserved, and the open write sets have %d", len(c.reservedKeys), len(seen))
	}
	return nil
}
