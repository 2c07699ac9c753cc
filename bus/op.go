package bus

import "fmt"

// Verb is what an operation does.
type Verb uint8

// The verbs. Their numbers are part of the wire format.
const (
	Deposit      Verb = iota + 1 // add Amount, and create the account if need be
	Withdraw                     // subtract Amount
	Balance                      // read an account
	Set                          // write Text
	Get                          // read a text value or an account
	Delete                       // remove a text value, if it is there
	Lookup                       // as Get, but a missing key is an answer and not a failure
	Expect                       // fail unless Get would give Text
	ExpectAbsent                 // fail unless the key is missing
	Once                         // claim the idempotency key Name; Text is a digest of the operations
	Scan                         // read up to Amount keys (0: all) that start with Name and follow Text
	Create                       // open an account with Amount, and fail if the key exists
)

var verbNames = []string{"", "DEPOSIT", "WITHDRAW", "BALANCE", "SET", "GET", "DELETE", "LOOKUP",
	"EXPECT", "EXPECT-ABSENT", "ONCE", "SCAN", "CREATE"}

func (v Verb) String() string { return nameOf(verbNames, uint8(v)) }

// Writes reports whether the verb changes its key.
func (v Verb) Writes() bool {
	return v == Deposit || v == Withdraw || v == Set || v == Delete || v == Once || v == Create
}

// Reads reports whether the verb yields a Value.
func (v Verb) Reads() bool { return v == Balance || v == Get || v == Lookup || v == Scan }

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
	switch {
	case o.Verb < Deposit || o.Verb > Create:
		return fmt.Errorf("unknown verb %d", o.Verb)
	case (o.Verb == Deposit || o.Verb == Withdraw) && o.Amount <= 0:
		return fmt.Errorf("bad amount %d: it must be positive", o.Amount)
	case o.Amount < 0:
		return fmt.Errorf("bad amount %d: it must not be negative", o.Amount)
	case len(o.Text) > MaxTextBytes:
		return fmt.Errorf("%w: a text value has %d bytes, and the limit is 64 KiB", ErrLimit, len(o.Text))
	case o.Verb == Scan && o.Name == "":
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
)

// Value is the answer to a read.
type Value struct {
	Kind   ValueKind
	Amount int64
	Text   string
	Rows   []Row
}

// Row is one key of a scan. Its Kind is Account or Text.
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
