package record

import (
	"fmt"

	"github.com/txbus/txbus/branch/internal/books"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/pack"
	"github.com/txbus/txbus/internal/safe"
)

const (
	headFields = 3 // kind, coordinator, number
	voteFields = headFields + 7
)

// Write appends the record to w.
func (rec *Record) Write(w *pack.Writer) {
	head := func(fields int) {
		w.Array(fields)
		w.Byte(uint8(rec.Kind))
		w.Text(rec.Txn.Coord)
		w.Uint(rec.Txn.N)
	}
	switch rec.Kind {
	case Commit, Abort, GiveUp:
		head(headFields)
	case Forget:
		head(headFields + 2)
		w.Uint(rec.Mark)
		pack.Each(w, rec.Numbers, func(w *pack.Writer, n *uint64) { w.Uint(*n) })
	case Keys:
		head(headFields + 1)
		pack.Each(w, rec.Changes, writeChange)
	case Vote, Remembered:
		head(voteFields)
		w.Uint(rec.Ref.Session)
		w.Uint(rec.Ref.N)
		w.Int(rec.Age)
		w.Uint(rec.Mark)
		pack.Each(w, rec.Pins, writePin)
		pack.Each(w, rec.Values, writeValue)
		pack.Each(w, rec.Changes, writeChange)
	}
}

// Read decodes one record. Unlike a frame, a record may have no field that this version does not
// know: passing over one would lose data.
func Read(r *pack.Reader, data []byte) (Record, error) {
	r.Reset(data)
	fields := r.Array()
	rec := Record{Kind: Kind(r.Byte()), Txn: bus.TxnID{Coord: readName(r), N: r.Uint()}}
	switch rec.Kind {
	case Commit, Abort, GiveUp:
		expect(r, fields, headFields)
	case Forget:
		expect(r, fields, headFields+2)
		rec.Mark, rec.Numbers = r.Uint(), pack.List(r, (*pack.Reader).Uint)
	case Keys:
		expect(r, fields, headFields+1)
		rec.Changes = pack.List(r, readChange)
	case Vote, Remembered:
		expect(r, fields, voteFields)
		rec.Ref, rec.Age, rec.Mark = bus.Ref{Session: r.Uint(), N: r.Uint()}, r.Int(), r.Uint()
		rec.Pins, rec.Values, rec.Changes = pack.List(r, readPin), pack.List(r, readValue), pack.List(r, readChange)
	default:
		r.Fail(fmt.Errorf("unknown kind of record %d", rec.Kind))
	}
	return rec, r.End()
}

func expect(r *pack.Reader, fields, want int) {
	if fields != want {
		r.Fail(fmt.Errorf("%d fields where %d belong", fields, want))
	}
}

func readName(r *pack.Reader) string { return r.Name(safe.Token) }

func writePin(w *pack.Writer, p *bus.Pin) {
	w.Array(4)
	w.Text(p.Branch)
	w.Uint(p.Epoch)
	w.Uint(p.Link)
	w.Uint(p.Log)
}

func readPin(r *pack.Reader) bus.Pin {
	fields := r.Array()
	pin := bus.Pin{Branch: readName(r), Epoch: r.Uint(), Link: r.Uint()}
	if fields != 3 { // as in format 1
		expect(r, fields, 4)
		pin.Log = r.Uint()
	}
	return pin
}

func writeValue(w *pack.Writer, v *bus.Value) {
	if v.Kind == bus.Total {
		w.Array(3)
		w.Byte(uint8(v.Kind))
		w.Int(v.Amount)
		w.Uint(v.Count)
		return
	}
	w.Array(4)
	w.Byte(uint8(v.Kind))
	w.Int(v.Amount)
	w.Blob(v.Text)
	pack.Each(w, v.Rows, func(w *pack.Writer, row *bus.Row) {
		w.Array(4)
		w.Text(row.Name)
		w.Byte(uint8(row.Kind))
		w.Int(row.Amount)
		w.Blob(row.Text)
	})
}

func readValue(r *pack.Reader) bus.Value {
	fields, kind := r.Array(), bus.ValueKind(r.Byte())
	if kind == bus.Total {
		expect(r, fields, 3)
		return bus.Value{Kind: kind, Amount: r.Int(), Count: r.Uint()}
	}
	expect(r, fields, 4)
	return bus.Value{Kind: kind, Amount: r.Int(), Text: r.Text(), Rows: pack.List(r, func(r *pack.Reader) bus.Row {
		expect(r, r.Array(), 4)
		return bus.Row{Name: r.Text(), Kind: bus.ValueKind(r.Byte()), Amount: r.Int(), Text: r.Text()}
	})}
}

func writeChange(w *pack.Writer, c *books.Change) {
	w.Array(6)
	w.Text(c.Name)
	w.Byte(uint8(c.Mode))
	w.Byte(uint8(c.Action))
	w.Int(c.Amount)
	w.Int(c.Peak)
	w.Blob(c.Text)
}

func readChange(r *pack.Reader) books.Change {
	expect(r, r.Array(), 6)
	c := books.Change{Name: r.Text(), Mode: bus.Mode(r.Byte()), Action: books.Action(r.Byte()), Amount: r.Int(), Peak: r.Int(), Text: r.Text()}
	if c.Mode > bus.Exclusive || c.Action > books.Range {
		r.Fail(fmt.Errorf("unknown lock mode %d or action %d", c.Mode, c.Action))
	}
	return c
}
