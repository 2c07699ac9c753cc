package bus

import (
	"fmt"

	"github.com/txbus/txbus/internal/verb"
)

// Op is one operation on the key Branch.Name.
type Op struct {
	Verb      Verb
	ForUpdate bool // a read takes the exclusive lock
	Branch    string
	Name      string
	Amount    int64
	Text      string
}

// Check reports what is wrong with the operation, apart from its Branch.
func (o *Op) Check() error {
	switch spec := verb.Of(o.Verb); {
	case spec.Name == "":
		return fmt.Errorf("unknown verb %d", o.Verb)
	case spec.Argument == verb.Amount && o.Amount <= 0:
		return fmt.Errorf("bad amount %d: it must be positive", o.Amount)
	case o.Amount < 0:
		return fmt.Errorf("bad amount %d: it must not be negative", o.Amount)
	case len(o.Text) > MaxTextBytes:
		return fmt.Errorf("%w: a text value has %d bytes, and the limit is %d KiB", ErrLimit, len(o.Text), MaxTextBytes>>10)
	case spec.Target == verb.Prefix && o.Name == "":
		return nil
	}
	return checkName(o.Name)
}

// ValueKind tells what a Value holds.
type ValueKind uint8

// The kinds of value. Their numbers are part of the wire format.
const (
	Absent   ValueKind = iota // no such key
	Account                   // Amount is the balance
	Text                      // Text is the value
	LastPage                  // Rows ends a scan
	Page                      // Rows is followed by more
	Total                     // Amount is the sum of Count accounts
)

// Value is the answer to a read.
type Value struct {
	Kind   ValueKind
	Amount int64
	Text   string // of a ScanOnce, the position of the next page
	Rows   []Row
	Count  uint64
}

// Row is one key of a scan. Its Kind is Account or Text. An idempotency key is the Text of its digest, and its Amount the
// nanoseconds that it has left.
type Row struct {
	Name   string
	Kind   ValueKind
	Amount int64
	Text   string
}

// valueOverhead is what a value or row counts for besides its text.
const valueOverhead = 16

// Size is what the value counts towards MaxReadBytes.
func (v *Value) Size() int {
	size := valueOverhead + len(v.Text)
	for i := range v.Rows {
		size += v.Rows[i].Size()
	}
	return size
}

// Size is what the row counts towards MaxReadBytes.
func (r *Row) Size() int { return valueOverhead + len(r.Name) + len(r.Text) }
