package books

import (
	"math"
	"strconv"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
)

// refusal is why an operation fails. The zero value is success.
type refusal struct {
	cause  bus.Cause
	detail string
}

var (
	notFound  = refusal{cause: bus.NotFound}
	isText    = refusal{bus.WrongKind, "it is a text value"}
	isAccount = refusal{bus.WrongKind, "it is an account"}
)

// effect is what each verb does, under the locks that its row in the table of verbs asks for.
func (b *Books[O]) effect(d *Draft[O], a *access[O], op *bus.Op, reads *Reads) refusal {
	switch op.Verb {
	case bus.Deposit:
		return b.load(a).add(signed(op))
	case bus.Withdraw:
		return b.load(a).addToExisting(signed(op))
	case bus.Create:
		return b.load(a).create(op.Amount)
	case bus.Set:
		return b.load(a).put(bus.Text, op.Text)
	case bus.Delete:
		return b.load(a).put(bus.Absent, "")
	case bus.Balance:
		return b.load(a).balance(reads)
	case bus.Get:
		return b.load(a).get(reads)
	case bus.Lookup:
		return reads.add(b.load(a).value())
	case bus.Expect:
		return b.load(a).expect(op.Text)
	case bus.ExpectAbsent:
		return b.load(a).expectAbsent()
	case bus.Scan:
		return reads.add(b.scan(d, op))
	case bus.Once:
		return b.receipts.claim(&a.entry, op)
	}
	return refusal{bus.Invalid, op.Verb.String() + " has no effect on the books"}
}

// signed returns what an operation whose lock can be escrow adds to its account. Under that lock, this is all its effect.
func signed(op *bus.Op) int64 {
	if op.Verb == bus.Withdraw {
		return -op.Amount
	}
	return op.Amount
}

func (e *entry) add(amount int64) refusal {
	sum, fits := add(e.amount, amount)
	switch {
	case e.kind == bus.Text:
		return isText
	case !fits:
		return refusal{bus.Overflow, "the balance would not fit 64 bits"}
	}
	e.kind, e.amount = bus.Account, sum
	e.dirty = true
	return refusal{}
}

func (e *entry) addToExisting(amount int64) refusal {
	if e.kind == bus.Absent {
		return notFound
	}
	return e.add(amount)
}

func (e *entry) create(balance int64) refusal {
	if e.kind != bus.Absent {
		return refusal{bus.Unmet, "it exists already"}
	}
	return e.add(balance)
}

// put writes a text value, or with Absent deletes it.
func (e *entry) put(kind bus.ValueKind, text string) refusal {
	if e.kind == bus.Account {
		return isAccount
	}
	e.kind, e.text = kind, text
	e.dirty = true
	return refusal{}
}

func (e *entry) value() bus.Value { return bus.Value{Kind: e.kind, Amount: e.amount, Text: e.text} }

func (e *entry) get(reads *Reads) refusal {
	if e.kind == bus.Absent {
		return notFound
	}
	return reads.add(e.value())
}

func (e *entry) balance(reads *Reads) refusal {
	if e.kind == bus.Text {
		return isText
	}
	return e.get(reads)
}

func (e *entry) expect(text string) refusal {
	switch {
	case e.kind == bus.Absent:
		return refusal{bus.Unmet, "it does not exist"}
	case e.kind == bus.Text && e.text != text, e.kind == bus.Account && strconv.FormatInt(e.amount, 10) != text:
		return refusal{bus.Unmet, "it has another value"}
	}
	return refusal{}
}

func (e *entry) expectAbsent() refusal {
	if e.kind != bus.Absent {
		return refusal{bus.Unmet, "it exists"}
	}
	return refusal{}
}

// Reads gathers what one request has read. The zero value is empty.
type Reads struct {
	Values []bus.Value
	Bytes  int // towards bus.MaxReadBytes
}

func (r *Reads) add(v bus.Value) refusal {
	r.Bytes += v.Size()
	if r.Bytes > bus.MaxReadBytes {
		r.Values = nil // there is no use in sending that much with a refusal
		return refusal{bus.TooLarge, limits.TooMuchRead}
	}
	r.Values = append(r.Values, v)
	return refusal{}
}

// add returns a+b and true, or the nearest value that fits and false.
func add(a, b int64) (int64, bool) {
	switch sum := a + b; {
	case b > 0 && sum < a:
		return math.MaxInt64, false
	case b < 0 && sum > a:
		return math.MinInt64, false
	default:
		return sum, true
	}
}
