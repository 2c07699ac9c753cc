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
	partPlace  = iota + 1 // sent, at, former, next
	partParcel            // in a checkpoint: one that has committed
)

func (o *Outbox) place() *record.Record {
	return relay.Record(record.Outbox, partPlace, 4, func(w *pack.Writer) {
		w.Uint(o.sent)
		w.Uint(o.at)
		w.Uint(o.former)
		w.Uint(o.next)
	})
}

func (o *Outbox) logPlace() {
	if o.unlogged {
		o.unlogged = false
		o.Write(o.place())
	}
}

// Apply replays a record's Data.
func (o *Outbox) Apply(r *pack.Reader) {
	switch fields, part := r.Array(), r.Byte(); part {
	case partPlace:
		valuecodec.Expect(r, fields, 5)
		o.advance(r.Uint())
		o.at, o.former, o.next = r.Uint(), r.Uint(), max(o.next, r.Uint())
	case partParcel:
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
	var place *record.Record
	if o.next > 1 {
		place = o.place()
	}
	return func() (rec *record.Record) {
		for rec, place = place, nil; rec == nil && len(frozen.queue) > 0; frozen.queue = frozen.queue[1:] {
			if p := frozen.queue[0]; frozen.has(p) {
				rec = relay.Record(record.Outbox, partParcel, 5, func(w *pack.Writer) {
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
	outbox        *Outbox
	queue         []*EventBatch
	sent, commits uint64
}

// Freeze copies nothing.
func (o *Outbox) Freeze() Frozen { return Frozen{o, o.queue, o.sent, o.commits} }

func (f *Frozen) has(p *EventBatch) bool { return p.committed != 0 && p.committed <= f.commits }

// pageBytes is about how much a page holds.
var pageBytes = threshold.New("outbox.pageBytes", 512<<10, 1)

// Page returns up to so many of the events that had committed and were not stored, from a number on, as rows for
// bus.KeepEvent. Those of the parcels in late count as committed. Next is where to go on, or zero.
func (f *Frozen) Page(from uint64, limit int, late map[*EventBatch]bool) (rows []bus.Row, next uint64) {
	from = max(from, f.sent+1)
	start, _ := slices.BinarySearchFunc(f.queue, from, func(p *EventBatch, n uint64) int { return cmp.Compare(p.last(), n) })
	size := 0
	for _, p := range f.queue[start:] {
		for i := int(max(from, p.first) - p.first); i < len(p.events) && (f.has(p) || late[p]); i++ {
			e := event{p, i}
			if len(rows) == limit || size > f.outbox.Thresholds.Of(pageBytes) {
				return rows, e.number()
			}
			rows = append(rows, bus.Row{Name: p.events[i].Subject, Kind: bus.Text, Text: f.outbox.composer.text(e)})
			size += rows[len(rows)-1].Size()
		}
	}
	return rows, 0
}
