package executor

import (
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// Reads gathers what one request has read. The zero value is empty.
type Reads struct {
	Values []bus.Value
	Bytes  int // towards bus.MaxReadBytes
	// Evicted tells that the Values have been dropped for lack of room, after they were sent.
	Evicted bool

	rows   int     // in the Values
	cursor *cursor // where an operation on a range goes on, until it ends
}

// Memory returns about how much has been gathered, by the operation under way too.
func (r *Reads) Memory() int {
	bytes, items := r.Bytes, len(r.Values)+r.rows
	if r.cursor != nil {
		bytes, items = bytes+r.cursor.bytes, items+len(r.cursor.rows)
	}
	return bytes + items*limits.ItemMemory
}

// Undo goes back to a copy from before the last operation was performed, which must then begin anew.
func (r *Reads) Undo(before *Reads) {
	clear(r.Values[len(before.Values):])
	*r = Reads{Values: r.Values[:len(before.Values)], Bytes: before.Bytes, rows: before.rows}
}

// Place is how far an operation on a range has come. Each call that has some budget, and yields again, moves it on.
type Place struct {
	rest   store.Span
	locked bool
}

// Place returns that of the operation under way.
func (r *Reads) Place() Place {
	if r.cursor == nil {
		return Place{}
	}
	return Place{r.cursor.rest, r.cursor.locked}
}

// add ends an operation with its value. It refuses nothing: see within.
func (r *Reads) add(v bus.Value) refusal {
	r.Values, r.Bytes, r.rows = append(r.Values, v), r.Bytes+v.Size(), r.rows+len(v.Rows)
	return refusal{}
}

// within returns a refusal if the last value has been too much, or else why.
func (r *Reads) within(limit int, why refusal) refusal {
	if r.Bytes > limit {
		*r = Reads{} // there is no use in sending that much with a refusal
		return refusal{cause: bus.TooLarge, detail: limits.TooMuchRead}
	}
	return why
}

// cursor is how far a scan or a sum has come, which may yield many times. A lock or a View keeps its span from changing meanwhile.
type cursor struct {
	rest  store.Span
	rows  []bus.Row
	bytes int
	total store.Total

	// These are for a write set, and not for a View.
	locked bool      // the range has been acquired
	own    []bus.Row // its writes in the range, sorted
}

// begin starts an operation on a range, or goes on with it. It reports false if that must wait for a new budget.
func (r *Reads) begin(op *bus.Op, left budget) bool {
	if r.cursor == nil {
		r.cursor = &cursor{rest: spanOf(op)}
	}
	return left > 0
}

// finish ends an operation on a range.
func (r *Reads) finish(v bus.Value) refusal {
	r.cursor = nil
	return r.add(v)
}
