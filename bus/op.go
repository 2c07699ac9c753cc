package bus

import (
	"fmt"
	"math"
	"time"
)

// NoFloor is the floor of an account that may go as far below zero as 64 bits allow.
const NoFloor int64 = math.MinInt64

// Op is one operation on the key Branch.Name.
type Op struct {
	Verb      Verb
	ForUpdate bool // a read takes the exclusive lock
	Branch    string
	Name      string
	Amount    int64
	Text      string
}

// Size is about how many bytes the operation takes in a message, besides its branch's name.
func (o *Op) Size() int { return 16 + len(o.Name) + len(o.Text) }

// Check reports what is wrong with the operation, apart from its Branch.
func (o *Op) Check() error {
	spec := o.Verb.Spec()
	if spec.Name == "" {
		return fmt.Errorf("unknown verb %d", o.Verb)
	}
	if err := checkAmount(spec.Argument, o.Amount); err != nil {
		return err
	}
	switch {
	case spec.Argument == ArgEvent:
		return checkEvent(o)
	case spec.Argument == ArgMemo:
		return checkMemo(o.Text)
	case spec.Argument == ArgPaging && o.Amount > maxEntries:
		return fmt.Errorf("%w: a page of history may have 1,000 entries", ErrLimit)
	case len(o.Text) > MaxTextBytes && o.Verb != KeepOnce:
		return fmt.Errorf("%w: a text value has %d bytes, and the limit is %d KiB", ErrLimit, len(o.Text), MaxTextBytes>>10)
	case spec.Target == TargetFeed && o.Name != "":
		return fmt.Errorf("%s takes a branch, such as A., and no key", o.Verb)
	case spec.Target == TargetFeed, spec.Target == TargetPrefix && o.Name == "":
		return nil
	case spec.Argument == ArgAmountAs:
		if err := checkName(o.Text); err != nil {
			return err
		}
	}
	return checkName(o.Name)
}

func checkAmount(argument Argument, amount int64) error {
	switch {
	case argument == ArgFloor && amount > 0:
		return fmt.Errorf("bad floor %d: it must not be above zero", amount)
	case argument == ArgFloor || amount > 0:
		return nil
	case argument == ArgAmount || argument == ArgAmountAs:
		return fmt.Errorf("bad amount %d: it must be positive", amount)
	case argument == ArgTTL:
		return fmt.Errorf("bad duration %v: it must be positive", time.Duration(amount))
	case amount < 0:
		return fmt.Errorf("bad amount %d: it must not be negative", amount)
	}
	return nil
}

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
