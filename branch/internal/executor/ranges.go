package executor

import (
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// A lock on a range is a shared lock on every name in it, of keys and of gaps. The lock table does not know that. It hears
// only of the names that somebody fights over, each as an ordinary claim, which stands in for the range there. So waits,
// wounds and the search for deadlocks need to know nothing of ranges. One rule makes it work:
//
//	Whenever a name in a draft's range is Busy, the draft holds that name's lock.
//
// A writer keeps the rule by giving every range around its key a stand-in, before it asks for the lock. A scan keeps it
// by entering its range first, and then queueing for each name that was Busy already. New writers cannot starve it.

// everyKey is the lock that votes of log format 1 have: shared for a scan, and in escrow mode for any write.
const everyKey = "(every key)"

var (
	// maxPieces is how many separate parts of one prefix a draft locks. The next also takes what lies between them.
	maxPieces = threshold.New("books.maxPieces", 64, 1, 2)
	// Beside manyRanges, looking for those around a key takes long enough to count towards the slice.
	manyRanges = threshold.New("books.manyRanges", 64, 0, 1)
	// maxStandIns bounds a number that could grow as the product of scans and writers.
	maxStandIns = threshold.New("books.maxStandIns", 1<<18, 0, 2)
)

var tooManyStandIns = refusal{cause: bus.Busy, detail: "too many writers wait for too many scans"}

type rangeLock[O comparable] struct {
	store.Span
	prefix   string // of every name in it
	writeSet *WriteSet[O]
}

// ranges is all the drafts' ranges, those that they are still clearing included.
type ranges[O comparable] struct {
	byPrefix map[string][]*rangeLock[O]
	lengths  [bus.MaxNameBytes + 1]int // how many have a prefix of each length
	count    int
	standIns int
}

// scans is one draft's ranges.
type scans[O comparable] struct {
	held      []*rangeLock[O]
	pending   *rangeLock[O] // that of the operation under way, or nil
	uncleared store.Span    // its part that may have Busy names which the draft does not hold
	standIns  map[string]*access[O]
}

// standIn and sortedStandIns take a nil receiver.
func (s *scans[O]) standIn(name string) *access[O] {
	if s == nil {
		return nil
	}
	return s.standIns[name]
}

func (s *scans[O]) sortedStandIns() []*access[O] {
	if s == nil {
		return nil
	}
	return slices.SortedFunc(maps.Values(s.standIns), func(a, b *access[O]) int { return strings.Compare(a.request.Name, b.request.Name) })
}

func (all *ranges[O]) enter(d *WriteSet[O], prefix string, span store.Span) *rangeLock[O] {
	if d.scans == nil {
		d.scans = &scans[O]{}
	}
	r := &rangeLock[O]{span, prefix, d}
	all.byPrefix[prefix] = append(all.byPrefix[prefix], r)
	all.lengths[len(prefix)]++
	all.count++
	return r
}

func (all *ranges[O]) leave(r *rangeLock[O]) {
	all.byPrefix[r.prefix] = slices.DeleteFunc(all.byPrefix[r.prefix], func(other *rangeLock[O]) bool { return other == r })
	if len(all.byPrefix[r.prefix]) == 0 {
		delete(all.byPrefix, r.prefix)
	}
	all.lengths[len(r.prefix)]--
	all.count--
}

// covering yields the ranges that have a key's name.
func (all *ranges[O]) covering(name string) iter.Seq[*rangeLock[O]] {
	return func(yield func(*rangeLock[O]) bool) {
		for n := 0; n <= min(len(name), bus.MaxNameBytes) && all.count > 0; n++ {
			if all.lengths[n] == 0 {
				continue
			}
			for _, r := range all.byPrefix[name[:n]] {
				if r.Has(name) && !yield(r) {
					return
				}
			}
		}
	}
}

// around returns the drafts that have a key's name in a range, some perhaps twice.
func (all *ranges[O]) around(name string) (writeSets []*WriteSet[O]) {
	for r := range all.covering(name) {
		writeSets = append(writeSets, r.writeSet)
	}
	return writeSets
}

// piecesOf returns what a draft holds of a prefix.
func (all *ranges[O]) piecesOf(d *WriteSet[O], prefix string) (pieces []*rangeLock[O]) {
	for _, r := range all.byPrefix[prefix] {
		if r.writeSet == d && r != d.scans.pending {
			pieces = append(pieces, r)
		}
	}
	return pieces
}

// claimFor returns a draft's access to a name in its range: its own if it has one, or else a stand-in.
func (all *ranges[O]) claimFor(d *WriteSet[O], name string) *access[O] {
	if a := d.lookup(name); a != nil {
		return a
	}
	s := d.scans
	if s.standIns[name] == nil {
		if s.standIns == nil {
			s.standIns = map[string]*access[O]{}
		}
		s.standIns[name] = d.name(&access[O]{}, name)
		all.standIns++
	}
	return s.standIns[name]
}

func (all *ranges[O]) forget(d *WriteSet[O], standIn *access[O]) {
	delete(d.scans.standIns, standIn.request.Name)
	all.standIns--
}

// surface gives the ranges around a key that is about to be Busy a claim on it. It reports false if there is no room for that.
func (b *Executor[O]) surface(name string) bool {
	if !isKey(name) || b.locks.Busy(name) {
		return true
	}
	writeSets := b.ranges.around(name)
	if b.ranges.standIns+len(writeSets) > b.thresholds.Of(maxStandIns) {
		return false
	}
	for _, scanner := range writeSets {
		b.locks.TryAcquire(&b.ranges.claimFor(scanner, name).request, bus.Shared) // it succeeds, as the name is not Busy
	}
	return true
}

// sink drops the stand-ins on a name once nobody fights over it.
func (b *Executor[O]) sink(name string) {
	if !b.locks.Has(name) || b.locks.Busy(name) {
		return
	}
	for _, d := range b.ranges.around(name) {
		if a := d.scans.standIn(name); a != nil {
			b.dropStandIn(d, a)
		}
	}
}

func (b *Executor[O]) dropStandIn(d *WriteSet[O], a *access[O]) {
	b.locks.Release(&a.request)
	b.ranges.forget(d, a)
}

// lockRange makes a span the draft's pending range, in place of any other, and clears it. KeepRange ends that.
func (b *Executor[O]) lockRange(d *WriteSet[O], prefix string, span store.Span, now int64) (blocked *lock.Request[O]) {
	pieces := b.ranges.piecesOf(d, prefix)
	if span.Empty() || slices.ContainsFunc(pieces, func(r *rangeLock[O]) bool { return r.Covers(span) }) {
		b.dropPending(d)
		return nil
	}
	if len(pieces) >= b.thresholds.Of(maxPieces) {
		for _, r := range pieces {
			span = span.Hull(r.Span)
		}
	}
	if d.scans == nil || d.scans.pending == nil || d.scans.pending.Span != span {
		b.dropPending(d)
		r := b.ranges.enter(d, prefix, span)
		d.scans.pending, d.scans.uncleared = r, span
	}
	return b.clearRange(d, now)
}

func (b *Executor[O]) dropPending(d *WriteSet[O]) {
	if d.scans != nil && d.scans.pending != nil {
		b.ranges.leave(d.scans.pending)
		d.scans.pending = nil
	}
}

// clearRange takes the lock on each Busy name of the pending range, if there is one, until it has to wait.
func (b *Executor[O]) clearRange(d *WriteSet[O], now int64) (blocked *lock.Request[O]) {
	for s := d.scans; s != nil && s.pending != nil && !s.uncleared.Empty(); {
		name, found := b.firstInTheWay(d, s.uncleared)
		if !found {
			s.uncleared = store.Span{}
			break
		}
		s.uncleared.From = name
		if a := b.ranges.claimFor(d, name); !b.acquire(d, a, bus.Shared, now) {
			return &a.request
		}
	}
	return nil
}

func (b *Executor[O]) firstInTheWay(d *WriteSet[O], span store.Span) (name string, found bool) {
	for name, busy := range b.locks.From(span.From) {
		if !span.Has(name) {
			break
		}
		b.slice -= rowCost
		if !busy || !isKey(name) {
			continue
		}
		if c := d.LockRequest(name); c == nil || c.Held() == 0 {
			return name, true
		}
	}
	return "", false
}

// keepRange makes the pending range one that is held, and joins it to those that it meets. It drops the stand-ins of a
// range that the operation has turned out not to read.
func (b *Executor[O]) keepRange(d *WriteSet[O]) {
	s := d.scans
	if s == nil {
		return
	}
	if r := s.pending; r != nil {
		for _, piece := range b.ranges.piecesOf(d, r.prefix) {
			if piece.Meets(r.Span) {
				r.Span = r.Hull(piece.Span)
				b.ranges.leave(piece)
				s.held = slices.DeleteFunc(s.held, func(other *rangeLock[O]) bool { return other == piece })
			}
		}
		s.held, s.pending = append(s.held, r), nil
	}
	for _, a := range s.sortedStandIns() {
		b.slice -= rowCost
		if !slices.Contains(b.ranges.around(a.request.Name), d) || !b.locks.Busy(a.request.Name) {
			b.dropStandIn(d, a)
		}
	}
}

func (b *Executor[O]) releaseRanges(d *WriteSet[O]) {
	if d.scans == nil {
		return
	}
	b.dropPending(d)
	for _, r := range d.scans.held {
		b.ranges.leave(r)
	}
	for _, a := range d.scans.sortedStandIns() {
		b.dropStandIn(d, a)
	}
	d.scans = nil
}

// restoreRange is Restore for a range. Votes that are open together never fight, so there is nothing to clear.
func (b *Executor[O]) restoreRange(d *WriteSet[O], c *Change) error {
	prefix, span := "", store.Prefixed("")
	switch {
	case c.Action == Lock && c.Mode == bus.Escrow:
		return nil // its locks on keys say all that this did
	case c.Action == Lock && c.Mode != 0:
	case c.Action != Range || c.Mode != bus.Shared || c.Amount < 0 || c.Amount > int64(min(len(c.Name), bus.MaxNameBytes)):
		return c.cannotBe()
	default:
		prefix, span = c.Name[:c.Amount], store.Span{From: c.Name, To: c.Text}
	}
	r := b.ranges.enter(d, prefix, span)
	d.scans.held = append(d.scans.held, r)
	return nil
}
