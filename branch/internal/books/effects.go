package books

import (
	"math"
	"strconv"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/verb"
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

// failure returns nil for success.
func (why refusal) failure(branch string, op *bus.Op) *bus.Failure {
	switch {
	case why.cause == 0:
		return nil
	case verb.Of(op.Verb).Target == verb.IdempotencyKey:
		return &bus.Failure{Cause: why.cause, Branch: branch, Detail: "key " + op.Name}
	}
	return &bus.Failure{Cause: why.cause, Branch: branch, Name: op.Name, Detail: why.detail}
}

// effect is what each verb does to its key, under the lock that its row in the table of verbs asks for.
func (b *Books[O]) effect(a *access[O], op *bus.Op, reads *Reads) refusal {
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
	case bus.Once:
		return b.receipts.claim(&a.entry, op)
	case bus.KeepOnce:
		return b.receipts.restore(&a.entry, op)
	default:
		return b.load(a).read(op, reads)
	}
}

// read is the effect of the verbs that leave their key as it is. A View has those too.
func (e *entry) read(op *bus.Op, reads *Reads) refusal {
	switch op.Verb {
	case bus.Balance:
		return e.balance(reads)
	case bus.Get:
		return e.get(reads)
	case bus.Lookup:
		return reads.add(e.value())
	case bus.Expect:
		return e.expect(op.Text)
	case bus.ExpectAbsent:
		return e.expectAbsent()
	default:
		return noEffect(op)
	}
}

func noEffect(op *bus.Op) refusal {
	return refusal{bus.Invalid, op.Verb.String() + " has no effect here"}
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
	Bytes  int       // towards bus.MaxReadBytes
	long   *longRead // while an operation is unfinished
}

// Unfinished reports whether the latest operation has stopped at the end of a slice.
func (r *Reads) Unfinished() bool { return r.long != nil }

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
