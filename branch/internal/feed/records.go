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
	partClosed   // in a checkpoint: some back pointers of closed accounts
	partShift    // the pending changes get new numbers: see formats.RenumberedChanges
	partGaps     // some gaps in the numbers. In a checkpoint it comes before the state
	partExpiries // in a checkpoint: some changes of expiries that are pending
)

// recordBytes is about how much one record of a checkpoint holds.
var recordBytes = threshold.New("feed.recordBytes", 16<<10, 1, 400)

// A state has so many fields with its part's number, and once had so many: see formats.ShortFeedRecords.
const stateFields, format2Fields = 16, 10

// loggedState is what a record of partState holds: all that the log has of the feed, besides its lists.
type loggedState struct {
	numbering *numbering
	queue     *queue
	subject   *subject
}

func (s loggedState) record() *record.Record {
	n, sub := s.numbering, s.subject
	return relay.Record(record.Feed, partState, stateFields-1, func(w *pack.Writer) {
		w.Bool(n.on)
		w.Int(int64(n.age))
		w.Int(n.time)
		for _, field := range [...]uint64{n.log, n.start, n.next, s.queue.stored, sub.at, sub.readTo, n.oldest, sub.furthest, sub.signer.signedFrom, sub.signer.unsignedTo} {
			w.Uint(field)
		}
		w.Blob(sub.signer.key)
		w.Bool(sub.located)
	})
}

func (s loggedState) read(r *pack.Reader, fields int) {
	if fields != format2Fields {
		valuecodec.Expect(r, fields, stateFields)
	}
	n, sub := s.numbering, s.subject
	n.on, n.age, n.time = r.Bool(), time.Duration(r.Int()), r.Int()
	n.log, n.start, n.next, s.queue.stored, sub.at, sub.readTo = r.Uint(), r.Uint(), r.Uint(), r.Uint(), r.Uint(), r.Uint()
	if fields == format2Fields {
		n.oldest, sub.furthest, sub.located = n.start, max(sub.furthest, sub.at, sub.readTo), n.log != 0
		return
	}
	n.oldest, sub.furthest = r.Uint(), r.Uint()
	sub.signer, sub.located = signer{signedFrom: r.Uint(), unsignedTo: r.Uint(), key: r.Text()}, r.Bool()
}

func timeRecord(micros int64) *record.Record {
	return relay.Record(record.Feed, partTime, 1, func(w *pack.Writer) { w.Int(micros) })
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
		f.numbering.time = r.Int()
	case partMessage:
		valuecodec.Expect(r, fields, 5)
		f.sender.advance(node.Span{Log: r.Uint(), First: r.Uint(), Last: r.Uint()}, r.Uint())
	case partCommits:
		valuecodec.Expect(r, fields, 2)
		for _, c := range pack.List(r, readCommit) {
			f.queue.add(c)
		}
	case partClosed:
		valuecodec.Expect(r, fields, 2)
		for _, c := range pack.List(r, readClosedAccount) {
			f.pointers.closed.put(c.name, c.at)
		}
	case partShift:
		valuecodec.Expect(r, fields, 2)
		f.shift(r.Uint())
	case partExpiries:
		valuecodec.Expect(r, fields, 5)
		for _, c := range readExpiries(r) {
			f.queue.add(c)
		}
	case partGaps:
		valuecodec.Expect(r, fields, 2)
		for _, g := range pack.List(r, readGap) {
			if g.from < f.numbering.next {
				r.Fail(fmt.Errorf("the numbers of the changes go back from %d to %d", f.numbering.next, g.from))
			}
			f.numbering.add(g)
		}
	default:
		r.Fail(fmt.Errorf("unknown part %d of the feed", part))
	}
}

// shift gives the pending changes new numbers, from start on. See formats.RenumberedChanges.
func (f *Feed) shift(start uint64) {
	pending := f.queue.pending
	f.queue.pending, f.Count, f.Bytes = nil, 0, 0
	f.Renumber(start)
	for _, c := range pending {
		c.log, c.first = f.numbering.log, f.numbering.next
		f.numbering.next = c.last() + 1
		f.queue.add(c)
	}
}

// Checkpoint captures the feed, and returns a function that gives its records, and then nil. The back pointers of open accounts are
// not among them: the executor keeps those with the keys.
func (f *Feed) Checkpoint() func() *record.Record {
	var state *record.Record
	if f.numbering.next != 0 {
		state = f.state.record()
	}
	gaps := f.numbering.gaps
	pending, room := f.queue.pending, int64(f.branch.Thresholds.Of(recordBytes))
	var accounts []closedAccount
	for _, c := range f.pointers.closed.order {
		if f.pointers.closed.byName[c.name] == c {
			accounts = append(accounts, *c)
		}
	}
	return func() (rec *record.Record) {
		switch {
		case len(gaps) > 0:
			rec = listRecord(partGaps, takeSome(&gaps, room, func(*gap) int64 { return gapBytes }), writeGap)
		case state != nil:
			rec, state = state, nil
		case len(pending) > 0 && pending[0].isExpiry():
			rec = expiriesRecord(&pending, room)
		case len(pending) > 0:
			rec = listRecord(partCommits, takeSome(&pending, room, transactionBytes), writeCommit)
		case len(accounts) > 0:
			rec = listRecord(partClosed, takeSome(&accounts, room, func(c *closedAccount) int64 { return int64(1 + len(c.name)) }), writeClosedAccount)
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
	if c.isExpiry() {
		return 0
	}
	return c.bytes()
}

func writeGap(w *pack.Writer, g *gap) {
	w.Array(3)
	w.Uint(g.from)
	w.Uint(g.to)
	w.Bool(g.lossless)
}

func readGap(r *pack.Reader) gap {
	valuecodec.Expect(r, r.Array(), 3)
	g := gap{r.Uint(), r.Uint(), r.Bool()}
	if g.from == 0 || g.to <= g.from {
		r.Fail(errors.New("a jump leaves out no number"))
	}
	return g
}

func writeClosedAccount(w *pack.Writer, c *closedAccount) {
	w.Array(2)
	w.Text(c.name)
	w.Uint(c.at)
}

func readClosedAccount(r *pack.Reader) closedAccount {
	valuecodec.Expect(r, r.Array(), 2)
	return closedAccount{r.Text(), r.Uint()}
}

// commitFields is without the metadata, which expiries once lacked: see formats.ShortFeedRecords.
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
		return executor.Outcome{Row: bus.Row{Name: name, Kind: v.Kind, Amount: v.Amount, Text: v.Text, Attributes: v.Attributes}, Gone: gone, Delta: delta}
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
