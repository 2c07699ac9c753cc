package executor

import (
	"maps"
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

var (
	// maxPieces is how many separate parts of one prefix a write set locks. The next also takes what lies between them.
	maxPieces = threshold.New("executor.maxPieces", 64, 1, 2)
	// With more than manyRanges, finding those that cover a key takes long enough to count against the budget.
	manyRanges = threshold.New("executor.manyRanges", 64, 0, 1)
	// maxProxies bounds a number that could grow as the product of scans and writers.
	maxProxies = threshold.New("executor.maxProxies", 1<<18, 0, 2)
)

var tooManyProxies = refusal{cause: bus.Busy, detail: "too many writers wait for too many scans"}

// rangeLocks is the range locks of all write sets, those that are still being acquired included.
//
// A range lock is a shared lock on every name in the range, of keys and of gaps. The lock table does not know that. It hears only of
// the names that are busy: written, or waited for. On each of those the scanner has a proxy lock, an ordinary shared request that
// represents the range there. So waits, wounds and the search for deadlocks need to know nothing of ranges. One rule makes it work:
//
//	Whenever a name in a write set's range is busy, the write set holds that name's lock.
//
// A writer keeps the rule by giving every range that covers its key a proxy lock, before it asks for its own. A scan keeps it by
// entering its range in the index first, and then queueing for each name that was busy already. So new writers cannot starve it.
type rangeLocks[O comparable] struct {
	rangeIndex[O]
	proxies int // of all write sets

	table      *lock.Table[O]
	budget     *budget
	thresholds threshold.Set
}

func newRangeLocks[O comparable](table *lock.Table[O], left *budget, thresholds threshold.Set) rangeLocks[O] {
	return rangeLocks[O]{rangeIndex: rangeIndex[O]{byPrefix: map[string][]*rangeLock[O]{}}, table: table, budget: left, thresholds: thresholds}
}

// rangeSet is one write set's range locks.
type rangeSet[O comparable] struct {
	held       []*rangeLock[O]
	pending    *rangeLock[O] // that of the operation under way, or nil
	unacquired store.Span    // the part of pending that may have busy names which the write set does not hold
	proxies    map[string]*access[O]
}

// proxy returns the proxy lock on a name, or nil. It takes a nil receiver.
func (s *rangeSet[O]) proxy(name string) *access[O] {
	if s == nil {
		return nil
	}
	return s.proxies[name]
}

// sortedProxies takes a nil receiver.
func (s *rangeSet[O]) sortedProxies() []*access[O] {
	if s == nil {
		return nil
	}
	return slices.SortedFunc(maps.Values(s.proxies), func(a, b *access[O]) int { return strings.Compare(a.request.Name, b.request.Name) })
}

// enter adds a write set's range to the index.
func (all *rangeLocks[O]) enter(ws *WriteSet[O], names Range) *rangeLock[O] {
	if ws.ranges == nil {
		ws.ranges = &rangeSet[O]{}
	}
	r := &rangeLock[O]{names, ws}
	all.insert(r)
	return r
}

// accessIn returns a write set's access to a name in its range: its own if it has one, or else a proxy lock.
func (all *rangeLocks[O]) accessIn(ws *WriteSet[O], name string) *access[O] {
	if a := ws.lookup(name); a != nil {
		return a
	}
	s := ws.ranges
	if s.proxies[name] == nil {
		if s.proxies == nil {
			s.proxies = map[string]*access[O]{}
		}
		s.proxies[name] = ws.bind(&access[O]{}, name)
		all.proxies++
	}
	return s.proxies[name]
}

// addProxies locks a name that is about to be busy for each range that covers it. It reports false if there is no room for that.
func (all *rangeLocks[O]) addProxies(name string) bool {
	if !isKey(name) || all.table.Busy(name) {
		return true
	}
	scanners := all.scannersOf(name)
	if all.proxies+len(scanners) > all.thresholds.Of(maxProxies) {
		return false
	}
	for _, ws := range scanners {
		all.table.TryAcquire(&all.accessIn(ws, name).request, bus.Shared) // it succeeds, as the name is not busy
	}
	return true
}

// dropIdleProxies releases the proxy locks on a name, if it is no longer busy.
func (all *rangeLocks[O]) dropIdleProxies(name string) {
	if !all.table.Has(name) || all.table.Busy(name) {
		return
	}
	for _, ws := range all.scannersOf(name) {
		if a := ws.ranges.proxy(name); a != nil {
			all.dropProxy(ws, a)
		}
	}
}

func (all *rangeLocks[O]) dropProxy(ws *WriteSet[O], proxy *access[O]) {
	all.table.Release(&proxy.request)
	all.forgetProxy(ws, proxy)
}

// forgetProxy stops counting an access as a proxy lock. It keeps its lock.
func (all *rangeLocks[O]) forgetProxy(ws *WriteSet[O], proxy *access[O]) {
	delete(ws.ranges.proxies, proxy.request.Name)
	all.proxies--
}

// acquire makes a span the write set's pending range, in place of any other, and locks the busy names in it until it has to wait.
// Once that returns nil, call keep.
func (all *rangeLocks[O]) acquire(ws *WriteSet[O], prefix string, span store.Span, now int64) (blocked *lock.Request[O]) {
	pieces := all.piecesOf(ws, prefix)
	if span.Empty() || slices.ContainsFunc(pieces, func(r *rangeLock[O]) bool { return r.Covers(span) }) {
		all.dropPending(ws)
		return nil
	}
	if len(pieces) >= all.thresholds.Of(maxPieces) {
		for _, r := range pieces {
			span = span.Hull(r.Span)
		}
	}
	if ws.ranges == nil || ws.ranges.pending == nil || ws.ranges.pending.Span != span {
		all.dropPending(ws)
		r := all.enter(ws, Range{span, prefix})
		ws.ranges.pending, ws.ranges.unacquired = r, span
	}
	return all.resume(ws, now)
}

func (all *rangeLocks[O]) dropPending(ws *WriteSet[O]) {
	if ws.ranges != nil && ws.ranges.pending != nil {
		all.remove(ws.ranges.pending)
		ws.ranges.pending = nil
	}
}

// resume goes on locking the busy names of the pending range, if there is one, until it has to wait.
func (all *rangeLocks[O]) resume(ws *WriteSet[O], now int64) (blocked *lock.Request[O]) {
	for s := ws.ranges; s != nil && s.pending != nil && !s.unacquired.Empty(); {
		name, found := all.firstBusy(ws, s.unacquired)
		if !found {
			s.unacquired = store.Span{}
			break
		}
		s.unacquired.From = name
		if a := all.accessIn(ws, name); !ws.acquire(all.table, a, bus.Shared, now) {
			return &a.request
		}
	}
	return nil
}

// firstBusy returns the first busy name of a span that the write set does not hold.
func (all *rangeLocks[O]) firstBusy(ws *WriteSet[O], span store.Span) (name string, found bool) {
	for name, busy := range all.table.From(span.From) {
		if !span.Has(name) {
			break
		}
		*all.budget -= rowCost
		if !busy || !isKey(name) {
			continue
		}
		if request := ws.LockRequest(name); request == nil || request.Held() == 0 {
			return name, true
		}
	}
	return "", false
}

// keep makes the pending range one that is held, and merges it with those that it meets. It drops the proxy locks of a range that
// the operation has turned out not to read.
func (all *rangeLocks[O]) keep(ws *WriteSet[O]) {
	s := ws.ranges
	if s == nil {
		return
	}
	if r := s.pending; r != nil {
		for _, piece := range all.piecesOf(ws, r.Prefix) {
			if piece.Meets(r.Span) {
				r.Span = r.Hull(piece.Span)
				all.remove(piece)
				s.held = slices.DeleteFunc(s.held, func(other *rangeLock[O]) bool { return other == piece })
			}
		}
		s.held, s.pending = append(s.held, r), nil
	}
	for _, a := range s.sortedProxies() {
		*all.budget -= rowCost
		if !slices.Contains(all.scannersOf(a.request.Name), ws) || !all.table.Busy(a.request.Name) {
			all.dropProxy(ws, a)
		}
	}
}

// restore gives a write set a range that it has voted with. Votes that are open together never conflict, so no name in it is busy
// for another's sake.
func (all *rangeLocks[O]) restore(ws *WriteSet[O], names Range) {
	r := all.enter(ws, names)
	ws.ranges.held = append(ws.ranges.held, r)
}

// release gives up a write set's ranges and their proxy locks.
func (all *rangeLocks[O]) release(ws *WriteSet[O]) {
	if ws.ranges == nil {
		return
	}
	all.dropPending(ws)
	for _, r := range ws.ranges.held {
		all.remove(r)
	}
	for _, a := range ws.ranges.sortedProxies() {
		all.dropProxy(ws, a)
	}
	ws.ranges = nil
}
