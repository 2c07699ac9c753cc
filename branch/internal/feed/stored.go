package feed

import (
	"errors"
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/valuecodec"
)

// The parts of the feed that a record can hold. The numbers are part of the log format.
const (
	partState    = iota + 1
	partTime     // of the commits that follow
	partMessage  // one is in the stream
	partCommits  // in a checkpoint: some that are pending
	partClosed   // in a checkpoint: some links of closed accounts
	partShift    // in format 2: the pending changes get new numbers
	partJumps    // the numbers jump. In a checkpoint it comes before the state
	partExpiries // in a checkpoint: some changes of expiries that are pending
)

// recordBytes is about how much one record of a checkpoint holds.
var recordBytes = threshold.New("feed.recordBytes", 16<<10, 1, 400)

// A state has so many fields with its part's number, and had so many in format 2.
const stateFields, format2Fields = 16, 10

func (f *Feed) stateRecord() *record.Record {
	return relay.Record(record.Feed, partState, stateFields-1, func(w *pack.Writer) {
		w.Bool(f.on)
		w.Int(int64(f.age))
		w.Int(f.time)
		for _, n := range [...]uint64{f.log, f.start, f.next, f.stored, f.at, f.reach, f.oldest, f.furthest, f.sealer.sealedFrom, f.sealer.unsealedTo} {
			w.Uint(n)
		}
		w.Blob(f.sealer.key)
		w.Bool(f.placed)
	})
}

func (s *state) read(r *pack.Reader, fields int) {
	if fields != format2Fields {
		valuecodec.Expect(r, fields, stateFields)
	}
	s.on, s.age, s.time = r.Bool(), time.Duration(r.Int()), r.Int()
	s.log, s.start, s.next, s.stored, s.at, s.reach = r.Uint(), r.Uint(), r.Uint(), r.Uint(), r.Uint(), r.Uint()
	if fields == format2Fields {
		s.oldest, s.furthest, s.placed = s.start, max(s.furthest, s.at, s.reach), s.log != 0
		return
	}
	s.oldest, s.furthest = r.Uint(), r.Uint()
	s.sealer, s.placed = sealer{sealedFrom: r.Uint(), unsealedTo: r.Uint(), key: r.Text()}, r.Bool()
}

func (f *Feed) timeRecord() *record.Record {
	return relay.Record(record.Feed, partTime, 1, func(w *pack.Writer) { w.Int(f.time) })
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
		f.state.read(r, fields)
	case partTime:
		valuecodec.Expect(r, fields, 2)
		f.time = r.Int()
	case partMessage:
		valuecodec.Expect(r, fields, 5)
		f.advance(node.Span{Log: r.Uint(), First: r.Uint(), Last: r.Uint()}, r.Uint())
	case partCommits:
		valuecodec.Expect(r, fields, 2)
		for _, c := range pack.List(r, readCommit) {
			f.add(c)
		}
	case partClosed:
		valuecodec.Expect(r, fields, 2)
		for _, c := range pack.List(r, readClosure) {
			f.closed.put(c.name, c.link)
		}
	case partShift:
		valuecodec.Expect(r, fields, 2)
		f.shift(r.Uint())
	case partExpiries:
		valuecodec.Expect(r, fields, 5)
		for _, c := range readExpiries(r) {
			f.add(c)
		}
	case partJumps:
		valuecodec.Expect(r, fields, 2)
		for _, j := range pack.List(r, readJump) {
			if j.from < f.next {
				r.Fail(fmt.Errorf("the numbers of the changes go back from %d to %d", f.next, j.from))
			}
			f.numbers.add(j)
		}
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
	jumps := f.jumps
	pending, room := f.pending, int64(f.Thresholds.Of(recordBytes))
	var closures []closure
	for _, c := range f.closed.order {
		if f.closed.byName[c.name] == c {
			closures = append(closures, *c)
		}
	}
	return func() (rec *record.Record) {
		switch {
		case len(jumps) > 0:
			rec = listRecord(partJumps, takeSome(&jumps, room, func(*jump) int64 { return jumpBytes }), writeJump)
		case state != nil:
			rec, state = state, nil
		case len(pending) > 0 && pending[0].metadata == nil:
			rec = expiriesRecord(&pending, room)
		case len(pending) > 0:
			rec = listRecord(partCommits, takeSome(&pending, room, transactionBytes), writeCommit)
		case len(closures) > 0:
			rec = listRecord(partClosed, takeSome(&closures, room, func(c *closure) int64 { return int64(1 + len(c.name)) }), writeClosure)
		}
		return rec
	}
}

// takeSome takes the first items off a list, until they fill the room or one is of no size, and so of another part.
func takeSome[T any](list *[]T, room int64, bytes func(*T) int64) []T {
	n := 0
	for ; n < len(*list) && room > 0; n++ {
		size := bytes(&(*list)[n])
		if size == 0 {
			break
		}
		room -= size
	}
	some := (*list)[:n]
	*list = (*list)[n:]
	return some
}

func listRecord[T any](part uint8, list []T, write func(*pack.Writer, *T)) *record.Record {
	return relay.Record(record.Feed, part, 1, func(w *pack.Writer) { pack.Each(w, list, write) })
}

// transactionBytes is the size of a commit in partCommits, which takes no expiry.
func transactionBytes(c *commit) int64 {
	if c.metadata == nil {
		return 0
	}
	return c.bytes()
}

func writeJump(w *pack.Writer, j *jump) {
	w.Array(3)
	w.Uint(j.from)
	w.Uint(j.to)
	w.Bool(j.linked)
}

func readJump(r *pack.Reader) jump {
	valuecodec.Expect(r, r.Array(), 3)
	j := jump{r.Uint(), r.Uint(), r.Bool()}
	if j.from == 0 || j.to <= j.from {
		r.Fail(errors.New("a jump leaves out no number"))
	}
	return j
}

func writeClosure(w *pack.Writer, c *closure) {
	w.Array(2)
	w.Text(c.name)
	w.Uint(c.link)
}

func readClosure(r *pack.Reader) closure {
	valuecodec.Expect(r, r.Array(), 2)
	return closure{r.Text(), r.Uint()}
}

// commitFields is without the annex, which expiries lacked in format 2.
const commitFields = 6

func writeCommit(w *pack.Writer, c *commit) {
	w.Array(commitFields + 1)
	w.Uint(c.log)
	w.Uint(c.first)
	w.Int(c.time)
	w.Text(c.txn.Coord)
	w.Uint(c.txn.N)
	pack.Each(w, c.changes, func(w *pack.Writer, o *executor.Outcome) {
		w.Array(4)
		w.Text(o.Name)
		w.Bool(o.Gone)
		w.Int(o.Delta)
		valuecodec.WriteValue(w, new(o.Value()))
	})
	record.WriteMetadata(w, c.metadata)
}

func readCommit(r *pack.Reader) commit {
	fields := r.Array()
	c := commit{log: r.Uint(), first: r.Uint(), time: r.Int(), txn: bus.TxnID{Coord: r.Text(), N: r.Uint()}}
	c.changes = pack.List(r, func(r *pack.Reader) executor.Outcome {
		valuecodec.Expect(r, r.Array(), 4)
		name, gone, delta, v := r.Text(), r.Bool(), r.Int(), valuecodec.ReadValue(r)
		return executor.Outcome{Row: bus.Row{Name: name, Kind: v.Kind, Amount: v.Amount, Text: v.Text, Terms: v.Terms}, Gone: gone, Delta: delta}
	})
	if fields != commitFields {
		valuecodec.Expect(r, fields, commitFields+1)
		c.metadata = new(record.ReadMetadata(r))
	}
	if len(c.changes) == 0 || c.first == 0 {
		r.Fail(errors.New("a commit has no changes"))
	}
	return c
}
