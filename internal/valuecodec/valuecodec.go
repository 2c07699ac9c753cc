// Package valuecodec is the msgpack form of a value that is stored: in a vote, or with an idempotency key. It is apart from the wire
// format, since a reader of what is stored may skip nothing. It imports bus and pack.
package valuecodec

import (
	"fmt"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
)

// A value and a row have so many fields, and then their terms unless those are zero.
const plainFields, termFields = 4, 3

// Expect fails the reader unless an array has as many fields as it should.
func Expect(r *pack.Reader, fields, want int) {
	if fields != want {
		r.Fail(fmt.Errorf("%d fields where %d belong", fields, want))
	}
}

// WriteValue appends a value to w.
func WriteValue(w *pack.Writer, v *bus.Value) {
	if v.Kind == bus.Total {
		w.Array(3)
		w.Byte(uint8(v.Kind))
		w.Int(v.Amount)
		w.Uint(v.Count)
		return
	}
	w.Array(fieldsWith(v.Attributes))
	w.Byte(uint8(v.Kind))
	w.Int(v.Amount)
	w.Blob(v.Text)
	pack.Each(w, v.Rows, func(w *pack.Writer, row *bus.Row) {
		w.Array(fieldsWith(row.Attributes))
		w.Text(row.Name)
		w.Byte(uint8(row.Kind))
		w.Int(row.Amount)
		w.Blob(row.Text)
		writeTerms(w, row.Attributes)
	})
	writeTerms(w, v.Attributes)
}

// ReadValue is the reverse of WriteValue.
func ReadValue(r *pack.Reader) bus.Value {
	fields, kind := r.Array(), bus.ValueKind(r.Byte())
	if kind == bus.Total {
		Expect(r, fields, 3)
		return bus.Value{Kind: kind, Amount: r.Int(), Count: r.Uint()}
	}
	return bus.Value{Kind: kind, Amount: r.Int(), Text: r.Text(), Rows: pack.List(r, readRow), Attributes: readTerms(r, fields)}
}

func readRow(r *pack.Reader) bus.Row {
	fields := r.Array()
	return bus.Row{Name: r.Text(), Kind: bus.ValueKind(r.Byte()), Amount: r.Int(), Text: r.Text(), Attributes: readTerms(r, fields)}
}

func fieldsWith(t bus.Attributes) int {
	if t == (bus.Attributes{}) {
		return plainFields
	}
	return plainFields + termFields
}

func writeTerms(w *pack.Writer, t bus.Attributes) {
	if t != (bus.Attributes{}) {
		w.Int(t.Floor)
		w.Int(t.Held)
		w.Int(t.ExpiresIn)
	}
}

func readTerms(r *pack.Reader, fields int) bus.Attributes {
	if fields == plainFields {
		return bus.Attributes{}
	}
	Expect(r, fields, plainFields+termFields)
	return bus.Attributes{Floor: r.Int(), Held: r.Int(), ExpiresIn: r.Int()}
}
