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
var pageBytes = threshold.New("books.pageBytes", 512<<10, 1, 40)

// rowCost is how many accounts are added up in the time that it takes to list one key.
const rowCost = 16

// slice is how much more may be read of ranges before other work has had its turn, in accounts added up.
type slice int

// Allow begins a slice. A scan or a sum that does not fit in it is put off.
func (b *Executor[O]) Allow(accounts int) { b.slice = slice(accounts) }

// Allows reports whether any of the slice is left.
func (b *Executor[O]) Allows() bool { return b.slice > 0 }

// longRead is a scan or a sum that takes several slices. A lock or a View keeps its span from changing meanwhile.
type longRead struct {
	rest  store.Span
	rows  []bus.Row
	bytes int
	total store.Total

	// In a draft.
	locked bool
	own    []bus.Row
}

// begin starts an operation on a range, or goes on with it. It reports false if that must wait for the next slice.
func (r *Reads) begin(op *bus.Op, left slice) bool {
	if r.long == nil {
		r.long = &longRead{rest: spanOf(op)}
	}
	return left > 0
}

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

// layers is committed keys with others laid over them: a draft's own writes, or the commits that a View lacks.
type layers struct {
	keys       store.Keys
	over       []bus.Row // sorted. One that is Absent hides the key
	thresholds threshold.Set
}

func (b *Executor[O]) layersOn(keys store.Keys, over []bus.Row) layers {
	return layers{keys: keys, over: over, thresholds: b.thresholds}
}

func byName(row bus.Row, name string) int { return strings.Compare(row.Name, name) }

func (l *layers) get(name string) bus.Row {
	if at, found := slices.BinarySearchFunc(l.over, name, byName); found {
		return l.over[at]
	}
	return l.keys.Get(name)
}

func (l *layers) overIn(span store.Span) []bus.Row {
	from, _ := slices.BinarySearchFunc(l.over, span.From, byName)
	to, _ := slices.BinarySearchFunc(l.over, span.To, byName)
	return l.over[from:max(from, to)]
}

func (l *layers) walk(span store.Span, reverse bool) iter.Seq[bus.Row] {
	return func(yield func(bus.Row) bool) {
		over, next := l.overIn(span), 0
		peek := func() *bus.Row {
			if reverse {
				return &over[len(over)-1-next]
			}
			return &over[next]
		}
		show := func(row bus.Row) bool { return row.Kind == bus.Absent || yield(row) }
		for row := range l.keys.Walk(span, reverse) {
			for ; next < len(over) && (peek().Name == row.Name || peek().Name < row.Name != reverse); next++ {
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
		for next < len(over) && show(*peek()) {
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
func (l *layers) page(span store.Span, reverse bool, limit int64, left *slice) page {
	p, size, most := page{read: span}, 0, l.thresholds.Of(pageBytes)
	for row := range l.walk(span, reverse) {
		if int64(len(p.rows)) == limit || size > most {
			p.next, p.read = row, span.Through(p.rows[len(p.rows)-1].Name, reverse)
			break
		}
		p.rows, size = append(p.rows, row), size+row.Size()
	}
	*left -= slice(rowCost * (1 + len(p.rows)))
	return p
}

func (p *page) value() bus.Value {
	if p.next.Kind != bus.Absent {
		return bus.Value{Kind: bus.Page, Rows: p.rows}
	}
	return bus.Value{Kind: bus.LastPage, Rows: p.rows}
}

// finish ends an operation on a range.
func (r *Reads) finish(v bus.Value) refusal {
	r.long = nil
	return r.add(v)
}

// readAll goes on with an operation that is not paged, for as much as is left of the slice.
func (l *layers) readAll(op *bus.Op, reads *Reads, left *slice) (finished bool, why refusal) {
	if *left <= 0 {
		return false, refusal{}
	}
	if addsUp(op) {
		return l.sum(op, reads, left)
	}
	long, reverse := reads.long, op.Verb == bus.ScanReverse
	for *left > 0 {
		p := l.page(long.rest, reverse, int64(*left/rowCost)+1, left)
		v := p.value()
		long.rows, long.bytes = append(long.rows, p.rows...), long.bytes+v.Size()-new(bus.Value).Size()
		if v.Kind == bus.LastPage || reads.Bytes+long.bytes > l.thresholds.Of(limits.ReadBytes) {
			return true, reads.finish(bus.Value{Kind: bus.LastPage, Rows: long.rows})
		}
		long.rest = long.rest.Past(p.rows[len(p.rows)-1].Name, reverse)
	}
	return false, refusal{}
}

func (l *layers) sum(op *bus.Op, reads *Reads, left *slice) (finished bool, why refusal) {
	long := reads.long
	rest, taken := l.keys.AddUp(&long.total, long.rest, int(min(*left, math.MaxInt32)))
	*left -= slice(rowCost + taken)
	if long.rest = rest; !rest.Empty() {
		return false, refusal{}
	}
	for _, row := range l.overIn(spanOf(op)) {
		if under := l.keys.Get(row.Name); under.Kind == bus.Account {
			long.total.Remove(accountOf(&under))
		}
		if row.Kind == bus.Account {
			long.total.Add(accountOf(&row))
		}
		*left -= rowCost
	}
	if op.Verb == bus.Census {
		return true, reads.finish(bus.Value{Kind: bus.Total, Amount: int64(long.total.Special), Count: long.total.Count})
	}
	sum, fits := long.total.Sum()
	if !fits {
		reads.long = nil
		return true, refusal{cause: bus.Overflow, detail: "the sum would not fit 64 bits"}
	}
	return true, reads.finish(bus.Value{Kind: bus.Total, Amount: sum, Count: long.total.Count})
}

func accountOf(row *bus.Row) store.Account {
	return store.Account{Balance: row.Amount, Floor: row.Floor, Held: row.Held}
}
