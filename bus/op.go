package bus

import (
	"errors"
	"fmt"
	"math"
	"time"
)

// NoFloor is the floor of an account that may go as far below zero as 64 bits allow.
const NoFloor int64 = math.MinInt64

// Op is one operation on the key Branch.Name. The verb's VerbSpec tells which of the other fields it takes. The rest are zero.
type Op struct {
	Verb      Verb
	ForUpdate bool      // a read takes the exclusive lock
	Kind      ValueKind // the kind that the key must be of, or Absent for any
	Branch    string
	Name      string
	Amount    int64  // money
	Text      string // the argument that is not a number

	Floor       int64         // of a new account: zero or less
	TTL         time.Duration // from the commit until the key expires
	Limit       int64         // the most keys or entries in a page, or zero for the verb's default
	FirstChange int64         // the least number for the branch's next change
	ChangeBytes int64         // about how much more a restore will add to the stream of changes
}

// Number returns the one numeric argument that the verb takes. Frames, and the digests of idempotency keys, have one slot for it.
func (o *Op) Number() int64 {
	switch spec := o.Verb.Spec(); spec.Argument {
	case ArgFloor:
		return o.Floor
	case ArgTTL, ArgKeptRecord:
		return int64(o.TTL)
	case ArgExpected:
		return int64(o.Kind)
	case ArgFirstChange:
		return o.FirstChange
	case ArgChangeBytes:
		return o.ChangeBytes
	default:
		if spec.paged() {
			return o.Limit
		}
		return o.Amount
	}
}

// WithNumber returns a copy that has n in the field that Number reads.
func (o Op) WithNumber(n int64) Op {
	o.setNumber(n)
	return o
}

func (o *Op) setNumber(n int64) {
	switch spec := o.Verb.Spec(); spec.Argument {
	case ArgFloor:
		o.Floor = n
	case ArgTTL, ArgKeptRecord:
		o.TTL = time.Duration(n)
	case ArgExpected:
		o.Kind = ValueKind(min(uint64(n), math.MaxUint8)) // which Check refuses
	case ArgFirstChange:
		o.FirstChange = n
	case ArgChangeBytes:
		o.ChangeBytes = n
	default:
		if spec.paged() {
			o.Limit = n
		} else {
			o.Amount = n
		}
	}
}

// Size is about how many bytes the operation takes in a message, besides its branch's name.
func (o *Op) Size() int { return 16 + len(o.Name) + len(o.Text) }

// Check reports what is wrong with the operation, apart from its Branch.
func (o *Op) Check() error {
	spec := o.Verb.Spec()
	if spec.Name == "" {
		return fmt.Errorf("unknown verb %d", o.Verb)
	}
	if err := checkNumber(spec.Argument, o.Number()); err != nil {
		return err
	}
	switch {
	case o.Kind == math.MaxUint8:
		return errors.New("the expected kind of key is out of range")
	case spec.Argument == ArgEvent:
		return checkEvent(o)
	case spec.Argument == ArgMemo:
		return checkMemo(o.Text)
	case spec.Argument == ArgPaging && o.Limit > maxEntries:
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

func checkNumber(argument Argument, amount int64) error {
	switch {
	case argument == ArgFloor && amount > 0:
		return fmt.Errorf("bad floor %d: it must not be above zero", amount)
	case argument == ArgFloor || amount > 0:
		return nil
	case argument == ArgAmount, argument == ArgAmountAs, argument == ArgKeptRecord, argument == ArgFirstChange:
		return fmt.Errorf("bad amount %d: it must be positive", amount)
	case argument == ArgTTL:
		return fmt.Errorf("bad duration %v: it must be positive", time.Duration(amount))
	case amount < 0:
		return fmt.Errorf("bad amount %d: it must not be negative", amount)
	}
	return nil
}

// Ops is the operations of a request, in order. If its transaction has an idempotency key, the first request carries that as an
// operation too, since a branch locks the key and can refuse it like any other. Only these methods know where it stands.
type Ops []Op

// IdempotencyKey returns the operation that reserves the transaction's idempotency key, or nil.
func (ops Ops) IdempotencyKey() *Op {
	if len(ops) > 0 && ops[0].Verb.Reserves() {
		return &ops[0]
	}
	return nil
}

// Body returns the operations without the idempotency key.
func (ops Ops) Body() Ops {
	if ops.IdempotencyKey() != nil {
		return ops[1:]
	}
	return ops
}

// WithIdempotencyKey returns a copy that reserves the key first, so that a repeat is recognized before any operation runs.
func (ops Ops) WithIdempotencyKey(key Op) Ops {
	return append(append(make(Ops, 0, 1+len(ops)), key), ops...)
}

// KeyedEverywhere reports whether the idempotency key names no branch, and so is reserved on all of them.
func (ops Ops) KeyedEverywhere() bool {
	key := ops.IdempotencyKey()
	return key != nil && key.Verb == Once
}
