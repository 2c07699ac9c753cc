package bus

// ValueKind tells what a Value holds.
type ValueKind uint8

// The kinds of value. Their numbers are part of the wire format.
const (
	Absent         ValueKind = iota // no such key
	Account                         // Amount is the balance
	Text                            // Text is the value
	LastPage                        // Rows ends a scan
	Page                            // Rows is followed by more
	Total                           // Amount is the sum of Count accounts
	Held                            // a hold: Amount is set aside on the account whose name is Text
	Changes                         // Text is a page of an account's history, in JSON
	ChangePosition                  // Amount is a branch's first change that a snapshot lacks. Each of Rows is a run of later ones that it has: Held from Amount on
)

// Terms is what a key has besides its value.
type Terms struct {
	Floor, Held int64 // of an account: the least that may be available, and the sum of its holds
	Left        int64 // the nanoseconds until it expires, or zero if it never does
}

// Value is the answer to a read.
type Value struct {
	Kind   ValueKind
	Amount int64
	Text   string // of a ScanOnce, the position of the next page
	Rows   []Row
	Count  uint64
	Terms
}

// Row is one key of a scan. Its Kind is Account, Text or Held. An idempotency key is the Text of all that is kept
// with it, under the Name of its hash.
type Row struct {
	Name   string
	Kind   ValueKind
	Amount int64
	Text   string
	Terms
}

// Value returns the row as a read of its key gives it.
func (r *Row) Value() Value {
	return Value{Kind: r.Kind, Amount: r.Amount, Text: r.Text, Terms: r.Terms}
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
