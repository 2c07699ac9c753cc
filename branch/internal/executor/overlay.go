package executor

import (
	"iter"
	"math"
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
)

// pageBytes bounds one page of a scan that has a limit on its keys.
var pageBytes = threshold.New("executor.pageBytes", 512<<10, 1, 40)

// spanOf returns all the names that an operation on a prefix may come to read.
func spanOf(op *bus.Op) store.Span {
	span := store.Prefixed(op.Name)
	if op.Text == "" || addsUp(op) {
		return span
	}
	// No name is longer, so the rest changes nothing, and need not be kept with a lock.
	return span.Past(op.Text[:min(len(op.Text), bus.MaxNameBytes+1)], op.Verb == bus.ScanReverse)
}

// isPaged reports whether an operation on a prefix may stop before the end of its span.
func isPaged(op *bus.Op) bool { return !addsUp(op) && op.Limit > 0 }

// addsUp reports whether an operation on a prefix gives a total, and not keys.
func addsUp(op *bus.Op) bool { return op.Verb.Spec().Result == bus.ResultValue }

// overlay reads committed keys with others laid over them: a write set's own writes, or the commits that a View's keys lack.
type overlay struct {
	base       store.Keys
	rows       []bus.Row // sorted. One that is Absent hides the key
	thresholds threshold.Set
}

func byName(row bus.Row, name string) int { return strings.Compare(row.Name, name) }

func (o *overlay) get(name string) bus.Row {
	if at, found := slices.BinarySearchFunc(o.rows, name, byName); found {
		return o.rows[at]
	}
	return o.base.Get(name)
}

func (o *overlay) rowsIn(span store.Span) []bus.Row {
	from, _ := slices.BinarySearchFunc(o.rows, span.From, byName)
	to, _ := slices.BinarySearchFunc(o.rows, span.To, byName)
	return o.rows[from:max(from, to)]
}

// walk yields the keys of a span in order, merging the two.
func (o *overlay) walk(span store.Span, reverse bool) iter.Seq[bus.Row] {
	return func(yield func(bus.Row) bool) {
		rows, next := o.rowsIn(span), 0
		peek := func() *bus.Row {
			if reverse {
				return &rows[len(rows)-1-next]
			}
			return &rows[next]
		}
		show := func(row bus.Row) bool { return row.Kind == bus.Absent || yield(row) }
		for row := range o.base.Walk(span, reverse) {
			for ; next < len(rows) && (peek().Name == row.Name || peek().Name < row.Name != reverse); next++ {
				if peek().Name == row.Name {
					row = *peek()
				} else if !show(*peek()) {
					return
				}
			}
			if !show(row) {
				return
			}
		}
		for next < len(rows) && show(*peek()) {
			next++
		}
	}
}

// page is the first keys of a scan.
type page struct {
	rows []bus.Row
	next bus.Row    // the key that shows that there are more, or else Absent
	read store.Span // as far as the last row, or all of the span if there are no more
}

// page stops after limit keys, or as soon as they count for more than pageBytes.
func (o *overlay) page(span store.Span, reverse bool, limit int64, left *budget) page {
	p, size, most := page{read: span}, 0, o.thresholds.Of(pageBytes)
	for row := range o.walk(span, reverse) {
		if int64(len(p.rows)) == limit || size > most {
			p.next, p.read = row, span.Through(p.rows[len(p.rows)-1].Name, reverse)
			break
		}
		p.rows, size = append(p.rows, row), size+row.Size()
	}
	*left -= budget(rowCost * (1 + len(p.rows)))
	return p
}

func (p *page) value() bus.Value {
	if p.next.Kind != bus.Absent {
		return bus.Value{Kind: bus.Page, Rows: p.rows}
	}
	return bus.Value{Kind: bus.LastPage, Rows: p.rows}
}

// readAll goes on with an operation that is not paged, for as much as is left of the budget.
func (o *overlay) readAll(op *bus.Op, reads *Reads, left *budget) (finished bool, why refusal) {
	if *left <= 0 {
		return false, refusal{}
	}
	if addsUp(op) {
		return o.sum(op, reads, left)
	}
	cur, reverse := reads.cursor, op.Verb == bus.ScanReverse
	for *left > 0 {
		p := o.page(cur.rest, reverse, int64(*left/rowCost)+1, left)
		v := p.value()
		cur.rows, cur.bytes = append(cur.rows, p.rows...), cur.bytes+v.Size()-new(bus.Value).Size()
		if v.Kind == bus.LastPage || reads.Bytes+cur.bytes > o.thresholds.Of(limits.ReadBytes) {
			return true, reads.finish(bus.Value{Kind: bus.LastPage, Rows: cur.rows})
		}
		cur.rest = cur.rest.Past(p.rows[len(p.rows)-1].Name, reverse)
	}
	return false, refusal{}
}

func (o *overlay) sum(op *bus.Op, reads *Reads, left *budget) (finished bool, why refusal) {
	cur := reads.cursor
	rest, taken := o.base.AddUp(&cur.total, cur.rest, int(min(*left, math.MaxInt32)))
	*left -= budget(rowCost + taken)
	cur.rest = rest
	if !rest.Empty() {
		return false, refusal{}
	}
	for _, row := range o.rowsIn(spanOf(op)) {
		if under := o.base.Get(row.Name); under.Kind == bus.Account {
			cur.total.Remove(accountOf(&under))
		}
		if row.Kind == bus.Account {
			cur.total.Add(accountOf(&row))
		}
		*left -= rowCost
	}
	if op.Verb == bus.Census {
		return true, reads.finish(bus.Value{Kind: bus.Total, Amount: int64(cur.total.Special), Count: cur.total.Count})
	}
	sum, fits := cur.total.Sum()
	if !fits {
		reads.cursor = nil
		return true, refusal{cause: bus.Overflow, detail: "the sum would not fit 64 bits"}
	}
	return true, reads.finish(bus.Value{Kind: bus.Total, Amount: sum, Count: cur.total.Count})
}

func accountOf(row *bus.Row) store.Account {
	return store.Account{Balance: row.Amount, Floor: row.Floor, Held: row.Held}
}
