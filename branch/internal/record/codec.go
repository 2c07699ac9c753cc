package record

import (
	"fmt"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/valuecodec"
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
		w.Uint(rec.LogIndex)
	case Forget:
		head(headFields + 2)
		w.Uint(rec.LogIndex)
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
		w.Uint(rec.LogIndex)
		pack.Each(w, rec.Tokens, writeToken)
		pack.Each(w, rec.Values, valuecodec.WriteValue)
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
			valuecodec.Expect(r, fields, headFields)
		}
	case Opened:
		valuecodec.Expect(r, fields, headFields+1)
		rec.LogIndex = r.Uint()
	case Forget:
		valuecodec.Expect(r, fields, headFields+2)
		rec.LogIndex, rec.Numbers = r.Uint(), pack.List(r, (*pack.Reader).Uint)
	case Keys, Expired:
		valuecodec.Expect(r, fields, headFields+1)
		rec.Changes = pack.List(r, readChange)
	case Outbox, Feed:
		valuecodec.Expect(r, fields, headFields+1)
		rec.Data = r.Text()
	case Vote, Remembered:
		rec.Ref, rec.Age, rec.LogIndex = bus.Ref{Session: r.Uint(), N: r.Uint()}, r.Int(), r.Uint()
		rec.Tokens, rec.Values, rec.Changes = pack.List(r, readToken), pack.List(r, valuecodec.ReadValue), pack.List(r, readChange)
		if rec.Kind == Vote && fields == voteFields+1 {
			rec.Extra = readExtra(r)
		} else {
			valuecodec.Expect(r, fields, voteFields)
		}
	default:
		r.Fail(fmt.Errorf("unknown kind of record %d", rec.Kind))
	}
	return rec, r.End()
}

func readName(r *pack.Reader) string { return r.Name(safe.Token) }

func writeToken(w *pack.Writer, p *bus.FencingToken) {
	w.Array(4)
	w.Text(p.Branch)
	w.Uint(p.Epoch)
	w.Uint(p.Link)
	w.Uint(p.Log)
}

func readToken(r *pack.Reader) bus.FencingToken {
	fields := r.Array()
	token := bus.FencingToken{Branch: readName(r), Epoch: r.Uint(), Link: r.Uint()}
	if fields != 3 { // as in format 1
		valuecodec.Expect(r, fields, 4)
		token.Log = r.Uint()
	}
	return token
}

func writeChange(w *pack.Writer, c *executor.Change) {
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

func readChange(r *pack.Reader) executor.Change {
	fields := r.Array()
	c := executor.Change{Name: r.Text(), Mode: bus.Mode(r.Byte()), Action: executor.Action(r.Byte()), Amount: r.Int(), Peak: r.Int(), Text: r.Text()}
	if fields != changeFields {
		valuecodec.Expect(r, fields, longChangeFields)
		c.Floor, c.Held, c.Due = r.Int(), r.Int(), r.Int()
	}
	if c.Mode > bus.Exclusive || c.Action > executor.Receipts {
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
	WriteMetadata(w, &x.Metadata)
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
	x := &Extra{Late: r.Bool(), Metadata: ReadMetadata(r), Renumber: r.Uint(), FirstEvent: r.Uint(), Salt: r.Uint(), Events: ReadEvents(r)}
	if fields != extraFields {
		valuecodec.Expect(r, fields, extraFields+1)
		x.Restore = Restoring(r.Byte())
	}
	if x.Restore > Unrecorded {
		r.Fail(fmt.Errorf("unknown part %d in a restore", x.Restore))
	}
	return x
}

// WriteMetadata appends an annex to w.
func WriteMetadata(w *pack.Writer, a *Metadata) {
	if a.Apart {
		w.Array(1)
		w.Text(a.Memo)
		return
	}
	w.Array(2)
	w.Text(a.Memo)
	pack.Each(w, a.Others, func(w *pack.Writer, key *string) { w.Text(*key) })
}

// ReadMetadata is the reverse of WriteAnnex.
func ReadMetadata(r *pack.Reader) Metadata {
	fields := r.Array()
	if fields == 1 {
		return Metadata{Memo: r.Text(), Apart: true}
	}
	valuecodec.Expect(r, fields, 2)
	return Metadata{Memo: r.Text(), Others: pack.List(r, (*pack.Reader).Text)}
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
		valuecodec.Expect(r, r.Array(), 2)
		return Event{Subject: r.Text(), Text: r.Text()}
	})
}
