package record

import (
	"fmt"

	"github.com/txbus/txbus/branch/internal/books"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/pack"
	"github.com/txbus/txbus/internal/safe"
	"github.com/txbus/txbus/internal/stored"
)

const (
	headFields = 3 // kind, coordinator, number
	voteFields = headFields + 7

	changeFields, longChangeFields = 6, 9
	extraFields                    = 6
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
	case Commit, Abort, GiveUp, Overflowed:
		if rec.Clock == 0 {
			head(headFields)
			return
		}
		head(headFields + 1)
		w.Int(rec.Clock)
	case Opened:
		head(headFields + 1)
		w.Uint(rec.Mark)
	case Forget:
		head(headFields + 2)
		w.Uint(rec.Mark)
		pack.Each(w, rec.Numbers, func(w *pack.Writer, n *uint64) { w.Uint(*n) })
	case Keys, Expired:
		head(headFields + 1)
		pack.Each(w, rec.Changes, writeChange)
	case Outbox, Feed:
		head(headFields + 1)
		w.Blob(rec.Data)
	case Vote, Remembered:
		if rec.Extra == nil {
			head(voteFields)
		} else {
			head(voteFields + 1)
		}
		w.Uint(rec.Ref.Session)
		w.Uint(rec.Ref.N)
		w.Int(rec.Age)
		w.Uint(rec.Mark)
		pack.Each(w, rec.Pins, writePin)
		pack.Each(w, rec.Values, stored.WriteValue)
		pack.Each(w, rec.Changes, writeChange)
		if rec.Extra != nil {
			writeExtra(w, rec.Extra)
		}
	}
}

// Read decodes one record. Unlike a frame, a record may have no field that this version does not
// know: passing over one would lose data.
func Read(r *pack.Reader, data []byte) (Record, error) {
	r.Reset(data)
	fields := r.Array()
	rec := Record{Kind: Kind(r.Byte()), Txn: bus.TxnID{Coord: readName(r), N: r.Uint()}}
	switch rec.Kind {
	case Commit, Abort, GiveUp, Overflowed:
		if rec.Kind == Commit && fields == headFields+1 {
			rec.Clock = r.Int()
		} else {
			stored.Expect(r, fields, headFields)
		}
	case Opened:
		stored.Expect(r, fields, headFields+1)
		rec.Mark = r.Uint()
	case Forget:
		stored.Expect(r, fields, headFields+2)
		rec.Mark, rec.Numbers = r.Uint(), pack.List(r, (*pack.Reader).Uint)
	case Keys, Expired:
		stored.Expect(r, fields, headFields+1)
		rec.Changes = pack.List(r, readChange)
	case Outbox, Feed:
		stored.Expect(r, fields, headFields+1)
		rec.Data = r.Text()
	case Vote, Remembered:
		rec.Ref, rec.Age, rec.Mark = bus.Ref{Session: r.Uint(), N: r.Uint()}, r.Int(), r.Uint()
		rec.Pins, rec.Values, rec.Changes = pack.List(r, readPin), pack.List(r, stored.ReadValue), pack.List(r, readChange)
		if rec.Kind == Vote && fields == voteFields+1 {
			rec.Extra = readExtra(r)
		} else {
			stored.Expect(r, fields, voteFields)
		}
	default:
		r.Fail(fmt.Errorf("unknown kind of record %d", rec.Kind))
	}
	return rec, r.End()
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
		stored.Expect(r, fields, 4)
		pin.Log = r.Uint()
	}
	return pin
}

func writeChange(w *pack.Writer, c *books.Change) {
	long := c.Floor != 0 || c.Held != 0 || c.Due != 0
	if long {
		w.Array(longChangeFields)
	} else {
		w.Array(changeFields)
	}
	w.Text(c.Name)
	w.Byte(uint8(c.Mode))
	w.Byte(uint8(c.Action))
	w.Int(c.Amount)
	w.Int(c.Peak)
	w.Blob(c.Text)
	if long {
		w.Int(c.Floor)
		w.Int(c.Held)
		w.Int(c.Due)
	}
}

func readChange(r *pack.Reader) books.Change {
	fields := r.Array()
	c := books.Change{Name: r.Text(), Mode: bus.Mode(r.Byte()), Action: books.Action(r.Byte()), Amount: r.Int(), Peak: r.Int(), Text: r.Text()}
	if fields != changeFields {
		stored.Expect(r, fields, longChangeFields)
		c.Floor, c.Held, c.Due = r.Int(), r.Int(), r.Int()
	}
	if c.Mode > bus.Exclusive || c.Action > books.Receipts {
		r.Fail(fmt.Errorf("unknown lock mode %d or action %d", c.Mode, c.Action))
	}
	return c
}

func writeExtra(w *pack.Writer, x *Extra) {
	if x.Restore == 0 {
		w.Array(extraFields)
	} else {
		w.Array(extraFields + 1)
	}
	w.Bool(x.Late)
	WriteAnnex(w, &x.Annex)
	w.Uint(x.Renumber)
	w.Uint(x.FirstEvent)
	w.Uint(x.Salt)
	WriteEvents(w, x.Events)
	if x.Restore != 0 {
		w.Byte(uint8(x.Restore))
	}
}

func readExtra(r *pack.Reader) *Extra {
	fields := r.Array()
	x := &Extra{Late: r.Bool(), Annex: ReadAnnex(r), Renumber: r.Uint(), FirstEvent: r.Uint(), Salt: r.Uint(), Events: ReadEvents(r)}
	if fields != extraFields {
		stored.Expect(r, fields, extraFields+1)
		x.Restore = Restoring(r.Byte())
	}
	if x.Restore > Unrecorded {
		r.Fail(fmt.Errorf("unknown part %d in a restore", x.Restore))
	}
	return x
}

// WriteAnnex appends an annex to w.
func WriteAnnex(w *pack.Writer, a *Annex) {
	if a.Apart {
		w.Array(1)
		w.Text(a.Memo)
		return
	}
	w.Array(2)
	w.Text(a.Memo)
	pack.Each(w, a.Others, func(w *pack.Writer, key *string) { w.Text(*key) })
}

// ReadAnnex is the reverse of WriteAnnex.
func ReadAnnex(r *pack.Reader) Annex {
	fields := r.Array()
	if fields == 1 {
		return Annex{Memo: r.Text(), Apart: true}
	}
	stored.Expect(r, fields, 2)
	return Annex{Memo: r.Text(), Others: pack.List(r, (*pack.Reader).Text)}
}

// WriteEvents appends events to w.
func WriteEvents(w *pack.Writer, events []Event) {
	pack.Each(w, events, func(w *pack.Writer, e *Event) {
		w.Array(2)
		w.Text(e.Subject)
		w.Blob(e.Text)
	})
}

// ReadEvents is the reverse of WriteEvents.
func ReadEvents(r *pack.Reader) []Event {
	return pack.List(r, func(r *pack.Reader) Event {
		stored.Expect(r, r.Array(), 2)
		return Event{Subject: r.Text(), Text: r.Text()}
	})
}
