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

// readReceipts looks at up to a page of idempotency keys, and gives those whose hash has the prefix. They come as they are
// kept, and then those that are laid over them.
func (v *View) readReceipts(op *bus.Op, reads *Reads) Result[[]Unsettled] {
	if n, _ := slices.BinarySearchFunc(v.open, "\x00", byUnsettledName); n > 0 {
		return Awaits(v.open[:n])
	}
	from, _ := strconv.Atoi(op.Text) // the first page has none
	limit := int(min(cmp.Or(op.Limit, limits.ScanPage), limits.ScanPage))
	value := bus.Value{Kind: bus.LastPage}
	for seen, size := 0, 0; ; seen++ {
		row, at, found := v.receipt(max(from, 0))
		*v.slice -= rowCost
		if found && (seen == limit || size > v.layers.thresholds.Of(pageBytes)) {
			value.Kind, value.Text = bus.Page, strconv.Itoa(at)
		}
		if !found || value.Kind == bus.Page {
			return v.ends(op, reads, reads.finish(value))
		}
		if from = at + 1; strings.HasPrefix(row.Name, op.Name) {
			value.Rows, size = append(value.Rows, row), size+row.Size()
		}
	}
}

// receipt returns the first idempotency key from a position on, and its position.
func (v *View) receipt(from int) (row bus.Row, at int, found bool) {
	receipt, due, at := v.frozen.Receipt(from)
	end := v.frozen.ReceiptsEnd()
	if at < end {
		return receipt.Row(max(due-v.clock, 1)), at, true
	}
	if at = max(from, end); at-end >= len(v.receipts) {
		return row, 0, false
	}
	c := v.receipts[at-end]
	_ = eachReceipt(c, func(r *once.Record, due int64) { row = r.Row(max(due-v.clock, c.Peak)) }) // changeOf has made it
	return row, at, true
}
