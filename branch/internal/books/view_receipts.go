package books

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// A View lists its idempotency keys in the order that they fall due, since they are kept in no other. A position among
// them is the last one's time, in 8 bytes, and then its key.

func positionOf(r *store.Receipt) string {
	return string(binary.BigEndian.AppendUint64(nil, uint64(r.Expires))) + r.Key
}

func receiptAt(position string) *store.Receipt {
	if len(position) < 8 {
		return &store.Receipt{Expires: math.MinInt64}
	}
	return &store.Receipt{Expires: int64(binary.BigEndian.Uint64([]byte(position[:8]))), Key: position[8:]}
}

// receiptOf returns the receipt of a change that commits at the view's instant.
func (v *View) receiptOf(c *Change) *store.Receipt {
	return &store.Receipt{Key: strings.TrimPrefix(c.Name, oncePrefix), Digest: c.Text, Expires: expiry(c, v.clock, v.lifetime)}
}

// readReceipts looks at up to a page of idempotency keys, and gives those that have the prefix.
func (v *View) readReceipts(op *bus.Op, reads *Reads) (blocked []Unsettled, why refusal) {
	if n, _ := slices.BinarySearchFunc(v.open, "\x00", byUnsettledName); n > 0 {
		return v.open[:n], refusal{}
	}
	limit, after := int(min(cmp.Or(op.Amount, limits.ScanPage), limits.ScanPage)), receiptAt(op.Text)
	from, found := slices.BinarySearchFunc(v.receipts, after, store.CompareDue)
	if found {
		from++
	}
	// The page, and one more, is among the first so many of each kind.
	first := slices.Clone(v.receipts[from:min(from+limit+1, len(v.receipts))])
	laid := len(first)
	for r := range v.frozen.Receipts(after) {
		if first = append(first, r); len(first)-laid > limit {
			break
		}
	}
	slices.SortFunc(first, store.CompareDue)
	*v.slice -= slice(rowCost * (1 + len(first)))
	value, size := bus.Value{Kind: bus.LastPage}, 0
	for i, r := range first {
		if i == limit || size > pageBytes {
			value.Kind, value.Text = bus.Page, positionOf(first[i-1])
			break
		}
		if strings.HasPrefix(r.Key, op.Name) {
			row := bus.Row{Name: r.Key, Kind: bus.Text, Amount: max(r.Expires-v.clock, 1), Text: r.Digest}
			value.Rows, size = append(value.Rows, row), size+row.Size()
		}
	}
	return nil, reads.finish(value)
}
