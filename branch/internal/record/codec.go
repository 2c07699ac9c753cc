package record

import (
	"fmt"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/formats"
	"github.com/txbus/txbus/internal/valuecodec"
)

const (
	headFields = 3 // kind, coordinator, number
	voteFields = headFields + 7

	extraFields = 6
	tokenFields = 4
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
		rec.Changes = readChanges(r)
	case Outbox, Feed:
		valuecodec.Expect(r, fields, headFields+1)
		rec.Data = r.Text()
	case Vote, Remembered:
		rec.Ref, rec.Age, rec.LogIndex = bus.Ref{Session: r.Uint(), N: r.Uint()}, r.Int(), r.Uint()
		rec.Tokens, rec.Values, rec.Changes = pack.List(r, readToken), pack.List(r, valuecodec.ReadValue), readChanges(r)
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

func writeToken(w *pack.Writer, token *bus.FencingToken) {
	w.Array(tokenFields)
	w.Text(token.Branch)
	w.Uint(token.Epoch)
	w.Uint(token.Link)
	w.Uint(token.Log)
}

func readToken(r *pack.Reader) bus.FencingToken {
	fields := r.Array()
	token := bus.FencingToken{Branch: readName(r), Epoch: r.Uint(), Link: r.Uint()}
	if !formats.IsOldToken(fields) {
		valuecodec.Expect(r, fields, tokenFields)
		token.Log = r.Uint()
	}
	return token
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

// WriteMetadata appends metadata to w.
func WriteMetadata(w *pack.Writer, m *Metadata) {
	if m.Apart {
		w.Array(1)
		w.Text(m.Memo)
		return
	}
	w.Array(2)
	w.Text(m.Memo)
	pack.Each(w, m.Others, func(w *pack.Writer, key *string) { w.Text(*key) })
}

// ReadMetadata is the reverse of WriteMetadata.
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
