package executor

import (
	"math"
	"strconv"

	"github.com/txbus/txbus/bus"
)

// effect is what each verb does to its key, under the lock that its row in the table of verbs asks for. Other is its
// otherKey, which is locked too.
func (b *Executor[O]) effect(a, other *access[O], op *bus.Op, reads *Reads) refusal {
	switch op.Verb {
	case bus.Deposit:
		return b.load(a).deposit(op.Amount)
	case bus.Withdraw, bus.Credit:
		return b.load(a).move(signed(op), 0)
	case bus.Create:
		return b.load(a).create(key{kind: bus.Account, amount: op.Amount})
	case bus.Open:
		return b.load(a).create(key{kind: bus.Account, Terms: bus.Terms{Floor: op.Floor}})
	case bus.Close:
		return b.load(a).close()
	case bus.Hold:
		return b.load(a).hold(b.load(other), op)
	case bus.Capture, bus.Release:
		if other == nil {
			return a.misfit()
		}
		return a.free(b.load(other), -signed(op))
	case bus.Set:
		return b.load(a).put(key{kind: bus.Text, text: op.Text})
	case bus.Delete:
		return b.load(a).put(key{})
	case bus.Expire:
		return b.load(a).expire(int64(op.TTL))
	case bus.Once, bus.OnceAt:
		return b.receipts.claim(&a.entry, op)
	case bus.KeepOnce:
		return b.receipts.restore(&a.entry, op)
	default:
		return b.load(a).read(op, reads)
	}
}

// read is the effect of the verbs that leave their key as it is. A View has those too.
func (k *key) read(op *bus.Op, reads *Reads) refusal {
	switch op.Verb {
	case bus.Balance, bus.Available:
		return k.balance(op, reads)
	case bus.Get:
		return k.get(reads)
	case bus.Lookup:
		return reads.add(k.value())
	case bus.Expect:
		return k.expect(op.Text, op.Kind)
	case bus.ExpectAbsent:
		return k.expectAbsent()
	default:
		return noEffect(op)
	}
}

func noEffect(op *bus.Op) refusal {
	return refusal{cause: bus.Invalid, detail: op.Verb.String() + " has no effect here"}
}

// signed returns what an operation adds to a balance.
func signed(op *bus.Op) int64 {
	switch op.Verb {
	case bus.Deposit, bus.Credit:
		return op.Amount
	case bus.Withdraw, bus.Capture:
		return -op.Amount
	default:
		return 0
	}
}

func (e *entry) remake(k key) refusal {
	e.key, e.dirty, e.remade = k, true, true
	return refusal{}
}

// move adds to an account's balance, and to what is held of it. A reservation covers all the moves that were planned, and
// none of those can fail.
func (e *entry) move(amount, held int64) refusal {
	if e.reserved {
		return refusal{}
	}
	if e.kind != bus.Account {
		return e.misfit()
	}
	amount, balanceFits := add(e.amount, amount)
	held, heldFits := add(e.Held, held)
	if _, availableFits := add(amount, -held); !balanceFits || !heldFits || !availableFits {
		return overflow
	}
	e.amount, e.Held, e.dirty = amount, held, true
	return refusal{}
}

func (e *entry) deposit(amount int64) refusal {
	if e.kind == bus.Absent && !e.reserved {
		e.remake(key{kind: bus.Account})
	}
	return e.move(amount, 0)
}

func (e *entry) create(k key) refusal {
	if e.kind != bus.Absent {
		return unmet("it exists already")
	}
	return e.remake(k)
}

func (e *entry) close() refusal {
	switch {
	case e.kind != bus.Account:
		return e.misfit()
	case e.Held != 0:
		return unmet("it has holds")
	case e.amount != 0:
		return unmet("its balance is not zero")
	}
	return e.remake(key{})
}

func (e *entry) hold(hold *entry, op *bus.Op) refusal {
	if why := e.move(0, op.Amount); why.cause != 0 {
		return why
	}
	why := hold.create(key{kind: bus.Held, amount: op.Amount, text: op.Name})
	why.name = op.Text
	return why
}

// free removes a hold, and takes some of it from its account. That leaves no less available than before, so it needs no
// reservation, and cannot overflow.
func (e *entry) free(account *entry, taken int64) refusal {
	if taken > e.amount {
		return unmet("it holds only " + strconv.FormatInt(e.amount, 10))
	}
	if account.reserved {
		account.delta -= taken
		account.held -= e.amount
	} else {
		account.amount, account.Held, account.dirty = account.amount-taken, account.Held-e.amount, true
	}
	return e.remake(key{})
}

// put writes a text value, or deletes it.
func (e *entry) put(k key) refusal {
	if e.kind != bus.Absent && e.kind != bus.Text {
		return e.misfit()
	}
	return e.remake(k)
}

func (e *entry) expire(after int64) refusal {
	if e.kind != bus.Text && e.kind != bus.Held {
		return e.misfit()
	}
	e.Left, e.dirty = after, true
	return refusal{}
}

func (k *key) get(reads *Reads) refusal {
	if k.kind == bus.Absent {
		return notFound
	}
	return reads.add(k.value())
}

func (k *key) balance(op *bus.Op, reads *Reads) refusal {
	switch {
	case k.kind != bus.Account:
		return k.misfit()
	case op.Verb == bus.Available:
		return reads.add(bus.Value{Kind: bus.Account, Amount: k.amount - k.Held})
	}
	return reads.add(k.value())
}

func (k *key) expect(text string, kind bus.ValueKind) refusal {
	switch {
	case k.kind == bus.Absent:
		return unmet("it does not exist")
	case kind != bus.Absent && kind != k.kind:
		return unmet("it is " + kindNames[k.kind])
	case k.kind == bus.Text && k.text != text, k.kind != bus.Text && strconv.FormatInt(k.amount, 10) != text:
		return unmet("it has another value")
	}
	return refusal{}
}

func (k *key) expectAbsent() refusal {
	if k.kind != bus.Absent {
		return unmet("it exists")
	}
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
