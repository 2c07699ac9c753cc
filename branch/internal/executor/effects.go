package executor

import (
	"cmp"
	"math"
	"strconv"
	"time"

	"github.com/txbus/txbus/bus"
)

// effect is what each verb does to its key, under the lock that its row in the table of verbs asks for. Second is its
// secondAccess, which is locked too.
func (e *Executor[O]) effect(ws *WriteSet[O], a, second *access[O], op *bus.Op, reads *Reads) refusal {
	switch op.Verb {
	case bus.Deposit:
		return e.load(a).deposit(op.Amount)
	case bus.Withdraw, bus.Credit:
		return e.load(a).move(signed(op), 0)
	case bus.Create:
		return e.load(a).create(key{kind: bus.Account, amount: op.Amount})
	case bus.Open:
		return e.load(a).create(key{kind: bus.Account, Attributes: bus.Attributes{Floor: op.Floor}})
	case bus.Close:
		return e.load(a).close()
	case bus.Hold:
		return e.load(a).hold(e.load(second), op)
	case bus.Capture, bus.Release:
		if second == nil {
			return a.wrongKind()
		}
		return a.free(e.load(second), -signed(op))
	case bus.Set:
		return e.load(a).put(key{kind: bus.Text, text: op.Text})
	case bus.Delete:
		return e.load(a).put(key{})
	case bus.Expire:
		return e.load(a).expire(op.TTL)
	case bus.Once, bus.OnceAt:
		why := e.idempotency.reserveNew(&a.entry, op)
		ws.idempotencyKey = cmp.Or(ws.idempotencyKey, a.record)
		return why
	case bus.KeepOnce:
		return e.idempotency.reserveFromBackup(&a.entry, op)
	default:
		return e.load(a).read(op, reads)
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

// replace makes the key anew, or with the zero key removes it.
func (en *entry) replace(k key) refusal {
	en.key, en.dirty, en.replaced = k, true, true
	return refusal{}
}

// move adds to an account's balance, and to what is held of it. A reservation covers all the moves that were planned, and
// none of those can fail.
func (en *entry) move(amount, held int64) refusal {
	if en.reserved {
		return refusal{}
	}
	if en.kind != bus.Account {
		return en.wrongKind()
	}
	amount, balanceFits := add(en.amount, amount)
	held, heldFits := add(en.Held, held)
	if _, availableFits := add(amount, -held); !balanceFits || !heldFits || !availableFits {
		return overflow
	}
	en.amount, en.Held, en.dirty = amount, held, true
	return refusal{}
}

func (en *entry) deposit(amount int64) refusal {
	if en.kind == bus.Absent && !en.reserved {
		en.replace(key{kind: bus.Account})
	}
	return en.move(amount, 0)
}

func (en *entry) create(k key) refusal {
	if en.kind != bus.Absent {
		return unmet("it exists already")
	}
	return en.replace(k)
}

func (en *entry) close() refusal {
	switch {
	case en.kind != bus.Account:
		return en.wrongKind()
	case en.Held != 0:
		return unmet("it has holds")
	case en.amount != 0:
		return unmet("its balance is not zero")
	}
	return en.replace(key{})
}

func (en *entry) hold(hold *entry, op *bus.Op) refusal {
	if why := en.move(0, op.Amount); why.cause != 0 {
		return why
	}
	why := hold.create(key{kind: bus.Held, amount: op.Amount, text: op.Name})
	why.name = op.Text
	return why
}

// free removes a hold, and takes some of it from its account. That leaves no less available than before, so it needs no
// reservation, and cannot overflow.
func (en *entry) free(account *entry, taken int64) refusal {
	if taken > en.amount {
		return unmet("it holds only " + strconv.FormatInt(en.amount, 10))
	}
	if account.reserved {
		account.delta -= taken
		account.heldDelta -= en.amount
	} else {
		account.amount, account.Held, account.dirty = account.amount-taken, account.Held-en.amount, true
	}
	return en.replace(key{})
}

// put writes a text value, or deletes it.
func (en *entry) put(k key) refusal {
	if en.kind != bus.Absent && en.kind != bus.Text {
		return en.wrongKind()
	}
	return en.replace(k)
}

func (en *entry) expire(ttl time.Duration) refusal {
	if en.kind != bus.Text && en.kind != bus.Held {
		return en.wrongKind()
	}
	en.ExpiresIn, en.dirty = int64(ttl), true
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
		return k.wrongKind()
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
