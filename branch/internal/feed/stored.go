package feed

import (
	"errors"
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/books"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/pack"
	"github.com/txbus/txbus/internal/stored"
	"github.com/txbus/txbus/internal/threshold"
)

// The parts of the feed that a record can hold. The numbers are part of the log format.
const (
	partState   = iota + 1
	partTime    // of the commits that follow
	partMessage // one is in the stream
	partCommits // in a checkpoint: some that are pending
	partClosed  // in a checkpoint: some links of closed accounts
	partShift   // the pending changes get new numbers
)

// recordBytes is about how much one record of a checkpoint holds.
var recordBytes = threshold.New("feed.recordBytes", 16<<10, 1, 400)

func (f *Feed) stateRecord() *record.Record {
	return relay.Record(record.Feed, partState, 9, func(w *pack.Writer) {
		w.Bool(f.on)
		w.Int(int64(f.age))
		w.Int(f.time)
		for _, n := range [...]uint64{f.log, f.start, f.next, f.stored, f.at, f.reach} {
			w.Uint(n)
		}
	})
}

func (f *Feed) timeRecord() *record.Record {
	return relay.Record(record.Feed, partTime, 1, func(w *pack.Writer) { w.Int(f.time) })
}

func shiftRecord(start uint64) *record.Record {
	return relay.Record(record.Feed, partShift, 1, func(w *pack.Writer) { w.Uint(start) })
}

func messageRecord(span node.Span, at uint64) *record.Record {
	return relay.Record(record.Feed, partMessage, 4, func(w *pack.Writer) {
		for _, n := range [...]uint64{span.Log, span.First, span.Last, at} {
			w.Uint(n)
		}
	})
}

// Apply replays a record's Data.
func (f *Feed) Apply(r *pack.Reader) {
	switch fields, part := r.Array(), r.Byte(); part {
	case partState:
		stored.Expect(r, fields, 10)
		f.state = state{
			on: r.Bool(), age: time.Duration(r.Int()), time: r.Int(),
			log: r.Uint(), start: r.Uint(), next: r.Uint(), stored: r.Uint(), at: r.Uint(), reach: r.Uint(),
		}
	case partTime:
		stored.Expect(r, fields, 2)
		f.time = r.Int()
	case partMessage:
		stored.Expect(r, fields, 5)
		f.advance(node.Span{Log: r.Uint(), First: r.Uint(), Last: r.Uint()}, r.Uint())
	case partCommits:
		stored.Expect(r, fields, 2)
		for _, c := range pack.List(r, readCommit) {
			f.add(c)
		}
	case partClosed:
		stored.Expect(r, fields, 2)
		for _, c := range pack.List(r, readClosure) {
			f.closed.put(c.name, c.link)
		}
	case partShift:
		stored.Expect(r, fields, 2)
		f.shift(r.Uint())
	default:
		r.Fail(fmt.Errorf("unknown part %d of the feed", part))
	}
}

// Checkpoint captures the feed, and returns a function that gives its records, and then nil. The books have the other links.
func (f *Feed) Checkpoint() func() *record.Record {
	var state *record.Record
	if f.next != 0 {
		state = f.stateRecord()
	}
	pending, room := f.pending, int64(f.Thresholds.Of(recordBytes))
	var closures []closure
	for _, c := range f.closed.order {
		if f.closed.byName[c.name] == c {
			closures = append(closures, *c)
		}
	}
	return func() (rec *record.Record) {
		switch {
		case state != nil:
			rec, state = state, nil
		case len(pending) > 0:
			rec = someOf(partCommits, &pending, room, (*commit).bytes, writeCommit)
		case len(closures) > 0:
			rec = someOf(partClosed, &closures, room, func(c *closure) int64 { return int64(len(c.name)) }, writeClosure)
		}
		return rec
	}
}

// someOf takes the first items off a list, until they fill the room, and returns their record.
func someOf[T any](part uint8, list *[]T, room int64, bytes func(*T) int64, write func(*pack.Writer, *T)) *record.Record {
	n := 0
	for size := int64(0); n < len(*list) && size < room; n++ {
		size += bytes(&(*list)[n])
	}
	some := (*list)[:n]
	*list = (*list)[n:]
	return relay.Record(record.Feed, part, 1, func(w *pack.Writer) { pack.Each(w, some, write) })
}

func writeClosure(w *pack.Writer, c *closure) {
	w.Array(2)
	w.Text(c.name)
	w.Uint(c.link)
}

func readClosure(r *pack.Reader) closure {
	stored.Expect(r, r.Array(), 2)
	return closure{r.Text(), r.Uint()}
}

const commitFields = 6

func writeCommit(w *pack.Writer, c *commit) {
	if c.annex == nil {
		w.Array(commitFields)
	} else {
		w.Array(commitFields + 1)
	}
	w.Uint(c.log)
	w.Uint(c.first)
	w.Int(c.time)
	w.Text(c.txn.Coord)
	w.Uint(c.txn.N)
	pack.Each(w, c.changes, func(w *pack.Writer, o *books.Outcome) {
		w.Array(4)
		w.Text(o.Name)
		w.Bool(o.Gone)
		w.Int(o.Delta)
		stored.WriteValue(w, new(o.Value()))
	})
	if c.annex != nil {
		record.WriteAnnex(w, c.annex)
	}
}

func readCommit(r *pack.Reader) commit {
	fields := r.Array()
	c := commit{log: r.Uint(), first: r.Uint(), time: r.Int(), txn: bus.TxnID{Coord: r.Text(), N: r.Uint()}}
	c.changes = pack.List(r, func(r *pack.Reader) books.Outcome {
		stored.Expect(r, r.Array(), 4)
		name, gone, delta, v := r.Text(), r.Bool(), r.Int(), stored.ReadValue(r)
		return books.Outcome{Row: bus.Row{Name: name, Kind: v.Kind, Amount: v.Amount, Text: v.Text, Terms: v.Terms}, Gone: gone, Delta: delta}
	})
	if fields != commitFields {
		stored.Expect(r, fields, commitFields+1)
		c.annex = new(record.ReadAnnex(r))
	}
	if len(c.changes) == 0 || c.first == 0 {
		r.Fail(errors.New("a commit has no changes"))
	}
	return c
}
