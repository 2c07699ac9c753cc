package executor

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/once"
)

// readRecords goes through up to a page of idempotency records, and gives those whose hash has the prefix. They come in the
// order of the store, and then those of the included writes.
func (v *View) readRecords(op *bus.Op, reads *Reads) Result[[]Unsettled] {
	if n, _ := slices.BinarySearchFunc(v.unsettled, "\x00", byUnsettledName); n > 0 {
		return Awaits(v.unsettled[:n])
	}
	from, _ := strconv.Atoi(op.Text) // the first page has none
	limit := int(min(cmp.Or(op.Limit, limits.ScanPage), limits.ScanPage))
	value := bus.Value{Kind: bus.LastPage}
	for seen, size := 0, 0; ; seen++ {
		row, at, found := v.record(max(from, 0))
		*v.budget -= rowCost
		if found && (seen == limit || size > v.overlay.thresholds.Of(pageBytes)) {
			value.Kind, value.Text = bus.Page, strconv.Itoa(at)
		}
		if !found || value.Kind == bus.Page {
			return v.finish(op, reads, reads.finish(value))
		}
		from = at + 1
		if strings.HasPrefix(row.Name, op.Name) {
			value.Rows, size = append(value.Rows, row), size+row.Size()
		}
	}
}

// record returns the first idempotency record from a position on, and its position.
func (v *View) record(from int) (row bus.Row, at int, found bool) {
	record, due, at := v.frozen.Record(from)
	end := v.frozen.RecordsEnd()
	if at < end {
		return record.Row(max(due-v.clock, 1)), at, true
	}
	at = max(from, end)
	if at-end >= len(v.records) {
		return row, 0, false
	}
	c := v.records[at-end]
	_ = c.Records.Each(func(r *once.Record, due int64) { row = r.Row(max(due-v.clock, int64(c.TTL))) }) // describe has made it
	return row, at, true
}
