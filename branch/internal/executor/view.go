package executor

import (
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// changeBytes is about the memory of a Change besides its text.
const changeBytes = 64

// View is the committed keys at one instant, and the writes of the drafts that had voted by then. Whether those are part
// of it is known only later, and until then it reads none of their keys. It takes no lock. Close must follow.
type View struct {
	branch string
	store  *store.Store
	frozen *store.Frozen
	slice  *slice
	clock  int64

	open     []Unsettled // each key of the noted writes, in order unless stale
	laid     []Change    // of those that are part of it
	layers   layers
	receipts []*Change // among laid
	stale    bool      // something has been noted or settled since those were worked out
	bytes    int
}

// Writes is what one draft would change.
type Writes struct {
	// Txn is for the caller.
	Txn bus.TxnID

	changes []Change
	settled bool
}

// View returns the books as they are. Clock is the branch's.
func (b *Executor[O]) View(clock int64) *View {
	frozen := b.store.Freeze(clock)
	return &View{
		branch: b.branch, store: b.store, frozen: frozen, slice: &b.slice, clock: clock,
		layers: b.layersOn(frozen.Keys, nil),
	}
}

// Note adds a draft's writes to a view that has just been made. It returns nil if there are none.
func (b *Executor[O]) Note(v *View, d *WriteSet[O]) *Writes {
	w := &Writes{}
	for _, a := range d.keys {
		if !a.dirty {
			continue
		}
		c := b.changeOf(a)
		v.bytes += changeBytes + len(c.Name) + len(c.Text)
		w.changes = append(w.changes, c)
		if c.Action == Receipts {
			c.Name = ""
		}
		v.open, v.stale = append(v.open, Unsettled{w, c.Name}), true
	}
	if len(w.changes) == 0 {
		return nil
	}
	return w
}

func byChangedName(a, b Change) int { return strings.Compare(a.Name, b.Name) }

// Settle tells whether noted writes are part of the view.
func (v *View) Settle(w *Writes, inside bool) {
	if inside {
		v.laid = append(v.laid, w.changes...)
	}
	v.stale = true
	*w = Writes{Txn: w.Txn, settled: true}
}

// Close lets go of the keys.
func (v *View) Close() {
	v.store.Thaw(v.frozen)
	*v = View{}
}

// Bytes returns about how much memory it keeps that the books have no more use for.
func (v *View) Bytes() int { return v.bytes + v.frozen.Kept() }

// Unsettled is why an operation cannot be performed yet: it would read a key of these writes.
type Unsettled struct {
	*Writes
	Name string // empty for an idempotency key
}

// Perform is as Books.Perform, for an operation that does not write. What it returns is valid until the next call.
func (v *View) Perform(op *bus.Op, reads *Reads) Result[[]Unsettled] {
	v.lay()
	switch {
	case op.Verb.Writes() || op.ForUpdate:
		return v.ends(op, reads, noEffect(op))
	case op.Verb.Spec().Target == bus.TargetPrefix:
		return v.readRange(op, reads)
	}
	if blocked := v.unsettledIn(store.Span{From: op.Name, To: op.Name + "\x00"}); blocked != nil {
		return Awaits(blocked)
	}
	return v.ends(op, reads, new(keyOf(v.layers.get(op.Name))).read(op, reads))
}

func (v *View) ends(op *bus.Op, reads *Reads, why refusal) Result[[]Unsettled] {
	return Ends[[]Unsettled](reads.within(v.layers.thresholds.Of(limits.ReadBytes), why).failure(v.branch, op))
}

func (v *View) readRange(op *bus.Op, reads *Reads) Result[[]Unsettled] {
	span, reverse := spanOf(op), op.Verb == bus.ScanReverse
	switch {
	case !reads.begin(op, *v.slice):
		return Yields[[]Unsettled]()
	case op.Verb == bus.ScanOnce:
		return v.readReceipts(op, reads)
	case !isPaged(op):
		if blocked := v.unsettledIn(span); blocked != nil {
			return Awaits(blocked)
		}
		if finished, why := v.layers.readAll(op, reads, v.slice); finished {
			return v.ends(op, reads, why)
		}
		return Yields[[]Unsettled]()
	}
	left := *v.slice // a page that has to wait uses none of it, so that it can be tried again at once
	p := v.layers.page(span, reverse, op.Limit, &left)
	if p.next.Kind != bus.Absent {
		span = span.Through(p.next.Name, reverse)
	}
	if blocked := v.unsettledIn(span); blocked != nil {
		return Awaits(blocked)
	}
	*v.slice = left
	return v.ends(op, reads, reads.finish(p.value()))
}

func byUnsettledName(u Unsettled, name string) int { return strings.Compare(u.Name, name) }

// unsettledIn returns a part of open, or nil. No key has the empty name.
func (v *View) unsettledIn(span store.Span) []Unsettled {
	from, _ := slices.BinarySearchFunc(v.open, max(span.From, "\x00"), byUnsettledName)
	to, _ := slices.BinarySearchFunc(v.open, span.To, byUnsettledName)
	if from >= to {
		return nil
	}
	return v.open[from:to]
}

// lay works out what the writes that are part of the view make of their keys. Several change one key only under escrow,
// so their order does not matter.
func (v *View) lay() {
	if !v.stale {
		return
	}
	v.open = slices.DeleteFunc(v.open, func(u Unsettled) bool { return u.settled })
	slices.SortStableFunc(v.open, func(a, b Unsettled) int { return byUnsettledName(a, b.Name) })
	slices.SortFunc(v.laid, byChangedName)
	over := v.layers.over[:0]
	v.receipts, v.stale = nil, false
	for i := range v.laid {
		c := &v.laid[i]
		if c.Action == Receipts {
			v.receipts = append(v.receipts, c)
			continue
		}
		if len(over) == 0 || over[len(over)-1].Name != c.Name {
			over = append(over, v.frozen.Get(c.Name))
		}
		k := keyOf(over[len(over)-1])
		k.take(c)
		over[len(over)-1] = k.row(c.Name)
	}
	v.layers.over = over
}
