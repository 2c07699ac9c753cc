package bus

// ValueKind tells what a Value holds.
type ValueKind uint8

// The kinds of value. Their numbers are part of the wire format.
const (
	Absent         ValueKind = iota // no such key
	Account                         // Amount is the balance
	Text                            // Text is the value
	LastPage                        // Rows is the last page of a scan
	Page                            // Rows is a page of a scan that has more
	Total                           // Amount is the sum over Count accounts: of their balances, or for Census of 1 for each that it counts
	Held                            // a hold: Amount is set aside on the account whose name is Text
	Changes                         // Text is a page of an account's history, in JSON
	ChangePosition                  // where a snapshot stands in a branch's changes: see NextChange and ChangesAhead
)

// Attributes is what a key has besides its value: its floor, its holds and its expiry.
type Attributes struct {
	Floor, Held int64 // of an account: the least that may be available, and the sum of its holds
	ExpiresIn   int64 // the nanoseconds until it expires, or zero if it never does
}

// Value is the answer to a read.
type Value struct {
	Kind   ValueKind
	Amount int64
	Text   string // for ScanOnce and ScanEvents, the cursor of the next page
	Rows   []Row
	Count  uint64
	Attributes
}

// Row is one key of a scan. Its Kind is Account, Text or Held. ScanOnce gives an idempotency record as a row of kind Text, whose
// Name is the hash of the idempotency key.
type Row struct {
	Name   string
	Kind   ValueKind
	Amount int64
	Text   string
	Attributes
}

// Value returns the row as a read of its key gives it.
func (r *Row) Value() Value {
	return Value{Kind: r.Kind, Amount: r.Amount, Text: r.Text, Attributes: r.Attributes}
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
