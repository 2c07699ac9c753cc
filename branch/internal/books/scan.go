package books

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
)

// pageBytes bounds one page of a scan that has a limit on its keys.
const pageBytes = 512 << 10

// scan returns a page of committed keys, with the draft's own writes laid over them.
func (b *Books[O]) scan(d *Draft[O], op *bus.Op) bus.Value {
	limit, size := int(min(op.Amount, math.MaxInt32)), pageBytes
	if limit == 0 {
		limit, size = math.MaxInt32, bus.MaxReadBytes
	}
	var own []*access[O]
	for _, a := range d.keys {
		name := a.claim.Name
		if a.dirty && name > op.Text && strings.HasPrefix(name, op.Name) && !isReceipt(name) {
			own = append(own, a)
		}
	}
	// Own deletions can hide committed keys, so look further by as much as they could hide. A page that
	// is not the last is then never empty.
	for _, a := range own {
		if text, ok := b.store.Texts.Get(a.claim.Name); ok && a.kind == bus.Absent {
			size += (&bus.Row{Name: a.claim.Name, Text: text}).Size()
		}
	}
	rows, more := b.store.Range(op.Name, op.Text, limit+len(own), size)
	if len(own) > 0 {
		rows = d.overlay(rows, own, more)
	}
	if len(rows) > limit {
		rows, more = rows[:limit], true
	}
	if more {
		return bus.Value{Kind: bus.Page, Rows: rows}
	}
	return bus.Value{Kind: bus.LastPage, Rows: rows}
}

func (d *Draft[O]) overlay(rows []bus.Row, own []*access[O], more bool) []bus.Row {
	last := ""
	if more {
		last = rows[len(rows)-1].Name
	}
	rows = slices.DeleteFunc(rows, func(r bus.Row) bool {
		a := d.lookup(r.Name)
		return a != nil && a.dirty
	})
	for _, a := range own {
		if a.kind != bus.Absent && (!more || a.claim.Name <= last) {
			rows = append(rows, bus.Row{Name: a.claim.Name, Kind: a.kind, Amount: a.amount, Text: a.text})
		}
	}
	slices.SortFunc(rows, func(a, b bus.Row) int { return cmp.Compare(a.Name, b.Name) })
	return rows
}
