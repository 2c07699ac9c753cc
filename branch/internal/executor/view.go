package executor

import (
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// changeBytes is what a noted Change counts for, besides its texts.
const changeBytes = 64

// View is the committed keys at one instant, and the writes of the transactions that had voted by then. Whether those are
// part of it is settled only later, and until then it reads none of their keys. It takes no lock. Close must follow.
type View struct {
	branch string
	store  *store.Store
	frozen *store.Frozen
	budget *budget
	clock  int64

	unsettled []Unsettled // each key of the noted writes that are not settled; sorted unless stale
	included  []Change    // of the noted writes that are part of it
	overlay   overlay     // frozen, with those laid over it
	records   []*Change   // the idempotency records among those
	stale     bool        // something has been noted or settled since the last refresh
	bytes     int         // of the noted writes
}

// Writes is what one write set would change.
type Writes struct {
	// Txn is for the caller.
	Txn bus.TxnID

	changes []Change
	settled bool
}

// View returns the keys as they are. Clock is the branch's.
func (e *Executor[O]) View(clock int64) *View {
	frozen := e.committed.store.Freeze(clock)
	return &View{
		branch: e.branch, store: e.committed.store, frozen: frozen, budget: &e.budget, clock: clock,
		overlay: overlay{base: frozen.Keys, thresholds: e.thresholds},
	}
}

// Note adds a write set's writes to a view that has just been made. It returns nil if there are none.
func (e *Executor[O]) Note(v *View, ws *WriteSet[O]) *Writes {
	w := &Writes{}
	for _, a := range ws.keys {
		if !a.dirty {
			continue
		}
		var c Change
		a.describe(&c, e.committed.store)
		v.bytes += changeBytes + c.Bytes()
		w.changes = append(w.changes, c)
		if c.Action == KeepRecords {
			c.Name = ""
		}
		v.unsettled, v.stale = append(v.unsettled, Unsettled{w, c.Name}), true
	}
	if len(w.changes) == 0 {
		return nil
	}
	return w
}

func byChangedName(a, b Change) int { return strings.Compare(a.Name, b.Name) }

// Settle tells whether noted writes are part of the view.
func (v *View) Settle(w *Writes, included bool) {
	if included {
		v.included = append(v.included, w.changes...)
	}
	v.stale = true
	*w = Writes{Txn: w.Txn, settled: true}
}

// Close lets go of the keys.
func (v *View) Close() {
	v.store.Thaw(v.frozen)
	*v = View{}
}

// Bytes returns about how much memory it keeps that the Executor has no more use for.
func (v *View) Bytes() int { return v.bytes + v.frozen.Kept() }

// Unsettled is why an operation cannot be performed yet: it would read a key of these writes.
type Unsettled struct {
	*Writes
	Name string // empty for an idempotency key
}

// Perform is as Executor.Perform, for an operation that does not write. What it returns is valid until the next call.
func (v *View) Perform(op *bus.Op, reads *Reads) Result[[]Unsettled] {
	v.refresh()
	switch {
	case op.Verb.Writes() || op.ForUpdate:
		return v.finish(op, reads, noEffect(op))
	case op.Verb.Spec().Target == bus.TargetPrefix:
		return v.readRange(op, reads)
	}
	if blocked := v.unsettledIn(store.Span{From: op.Name, To: op.Name + "\x00"}); blocked != nil {
		return Awaits(blocked)
	}
	return v.finish(op, reads, new(keyOf(v.overlay.get(op.Name))).read(op, reads))
}

func (v *View) finish(op *bus.Op, reads *Reads, why refusal) Result[[]Unsettled] {
	return Ends[[]Unsettled](reads.within(v.overlay.thresholds.Of(limits.ReadBytes), why).failure(v.branch, op))
}

func (v *View) readRange(op *bus.Op, reads *Reads) Result[[]Unsettled] {
	span, reverse := spanOf(op), op.Verb == bus.ScanReverse
	switch {
	case !reads.begin(op, *v.budget):
		return Yields[[]Unsettled]()
	case op.Verb == bus.ScanOnce:
		return v.readRecords(op, reads)
	case !isPaged(op):
		if blocked := v.unsettledIn(span); blocked != nil {
			return Awaits(blocked)
		}
		if finished, why := v.overlay.readAll(op, reads, v.budget); finished {
			return v.finish(op, reads, why)
		}
		return Yields[[]Unsettled]()
	}
	left := *v.budget // a page that has to wait uses none of it, so that it can be tried again at once
	p := v.overlay.page(span, reverse, op.Limit, &left)
	if p.next.Kind != bus.Absent {
		span = span.Through(p.next.Name, reverse)
	}
	if blocked := v.unsettledIn(span); blocked != nil {
		return Awaits(blocked)
	}
	*v.budget = left
	return v.finish(op, reads, reads.finish(p.value()))
}

func byUnsettledName(u Unsettled, name string) int { return strings.Compare(u.Name, name) }

// unsettledIn returns a part of v.unsettled, or nil. No key has the empty name.
func (v *View) unsettledIn(span store.Span) []Unsettled {
	from, _ := slices.BinarySearchFunc(v.unsettled, max(span.From, "\x00"), byUnsettledName)
	to, _ := slices.BinarySearchFunc(v.unsettled, span.To, byUnsettledName)
	if from >= to {
		return nil
	}
	return v.unsettled[from:to]
}

// refresh works out what the writes that are part of the view make of their keys. Several change one key only under escrow,
// so their order does not matter.
func (v *View) refresh() {
	if !v.stale {
		return
	}
	v.unsettled = slices.DeleteFunc(v.unsettled, func(u Unsettled) bool { return u.settled })
	slices.SortStableFunc(v.unsettled, func(a, b Unsettled) int { return byUnsettledName(a, b.Name) })
	slices.SortFunc(v.included, byChangedName)
	rows := v.overlay.rows[:0]
	v.records, v.stale = nil, false
	for i := range v.included {
		c := &v.included[i]
		if c.Action == KeepRecords {
			v.records = append(v.records, c)
			continue
		}
		if len(rows) == 0 || rows[len(rows)-1].Name != c.Name {
			rows = append(rows, v.frozen.Get(c.Name))
		}
		k := keyOf(rows[len(rows)-1])
		k.apply(c)
		rows[len(rows)-1] = k.row(c.Name)
	}
	v.overlay.rows = rows
}
