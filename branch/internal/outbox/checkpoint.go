package outbox

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/valuecodec"
)

// The parts of the outbox that a record can hold. The numbers are part of the log format.
const (
	partPosition   = iota + 1 // how far the events are stored, and where in the stream the next goes
	partEventBatch            // in a checkpoint: one that has committed
)

// Apply replays a record's Data.
func (o *Outbox) Apply(r *pack.Reader) {
	switch fields, part := r.Array(), r.Byte(); part {
	case partPosition:
		valuecodec.Expect(r, fields, 5)
		o.queue.advance(r.Uint())
		o.sender.at, o.sender.formerAt, o.queue.next = r.Uint(), r.Uint(), max(o.queue.next, r.Uint())
	case partEventBatch:
		valuecodec.Expect(r, fields, 6)
		txn := bus.TxnID{Coord: r.Text(), N: r.Uint()}
		if x := (record.Extra{FirstEvent: r.Uint(), Salt: r.Uint(), Events: record.ReadEvents(r)}); len(x.Events) > 0 {
			o.End(o.Add(txn, &x), true, true)
		}
	default:
		r.Fail(fmt.Errorf("unknown part %d of the outbox", part))
	}
}

// Checkpoint captures the committed events, and returns a function that gives their records, and then nil. Those of undecided
// transactions stay with their votes.
func (o *Outbox) Checkpoint() func() *record.Record {
	frozen := o.Freeze()
	var position *record.Record
	if o.queue.next > 1 {
		position = o.sender.positionRecord()
	}
	return func() (rec *record.Record) {
		for rec, position = position, nil; rec == nil && len(frozen.batches) > 0; frozen.batches = frozen.batches[1:] {
			if p := frozen.batches[0]; frozen.has(p) {
				rec = relay.Record(record.Outbox, partEventBatch, 5, func(w *pack.Writer) {
					w.Text(p.txn.Coord)
					w.Uint(p.txn.N)
					w.Uint(p.first)
					w.Uint(p.salt)
					record.WriteEvents(w, p.events)
				})
			}
		}
		return rec
	}
}

// Frozen is the outbox as it was at one instant.
type Frozen struct {
	composer      composer
	batches       []*EventBatch
	sent, commits uint64
}

// Freeze returns the outbox as it is now. It copies no event.
func (o *Outbox) Freeze() Frozen {
	return Frozen{composer{o.branch}, o.queue.batches, o.queue.sent, o.queue.commits}
}

// has reports whether a batch had committed at that instant.
func (f *Frozen) has(p *EventBatch) bool { return p.commitNumber != 0 && p.commitNumber <= f.commits }

// pageBytes is about how much a page holds.
var pageBytes = threshold.New("outbox.pageBytes", 512<<10, 1)

// Page returns up to so many of the events that had committed and were not stored, from a number on, as rows for
// bus.KeepEvent. Those of the batches in late count as committed. Next is where to go on, or zero.
func (f *Frozen) Page(from uint64, limit int, late map[*EventBatch]bool) (rows []bus.Row, next uint64) {
	from = max(from, f.sent+1)
	start, _ := slices.BinarySearchFunc(f.batches, from, func(p *EventBatch, n uint64) int { return cmp.Compare(p.last(), n) })
	size := 0
	for _, p := range f.batches[start:] {
		for i := int(max(from, p.first) - p.first); i < len(p.events) && (f.has(p) || late[p]); i++ {
			e := event{p, i}
			if len(rows) == limit || size > f.composer.branch.Thresholds.Of(pageBytes) {
				return rows, e.number()
			}
			rows = append(rows, bus.Row{Name: p.events[i].Subject, Kind: bus.Text, Text: f.composer.text(e)})
			size += rows[len(rows)-1].Size()
		}
	}
	return rows, 0
}
