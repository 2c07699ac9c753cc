package history

import (
	"errors"
	"math/big"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
)

// The workload's floors, holds and expiries.

func floor(r *rand.Rand) int64 { return []int64{0, -30, bus.NoFloor}[r.IntN(3)] }

// opens creates most of the accounts.
func (w *Workload) opens(r *rand.Rand) (ops []bus.Op) {
	for _, branch := range w.Branches {
		for n := range w.Keys {
			if len(ops) == 0 || r.IntN(4) > 0 {
				ops = append(ops, bus.Op{Verb: bus.Open, Branch: branch, Name: w.name("a", n), Floor: floor(r)})
			}
		}
	}
	return ops
}

func (w *Workload) hold(r *rand.Rand) bus.Op {
	op := w.account(r, bus.Hold, w.amount(r))
	op.Text = w.key(r, bus.Hold, "h").Name
	return op
}

func (w *Workload) capture(r *rand.Rand) bus.Op {
	op := w.key(r, bus.Capture, "h")
	op.Amount = 1 + w.amount(r)/3
	return op
}

// ledgerOp is any of the verbs that write, now and then on the wrong kind of key.
func (w *Workload) ledgerOp(r *rand.Rand) bus.Op {
	var op bus.Op
	switch r.IntN(9) {
	case 0, 1, 2:
		op = w.hold(r)
	case 3:
		op = w.capture(r)
	case 4:
		op = w.key(r, bus.Release, "h")
	case 5:
		op = w.account(r, bus.Open, floor(r))
	case 6:
		op = w.account(r, bus.Close, 0)
	case 7:
		op = w.account(r, bus.Credit, w.amount(r))
	default:
		op = w.key(r, bus.Expire, []string{"h", "t"}[r.IntN(2)])
		op.TTL = w.life(r)
	}
	if r.IntN(12) == 0 {
		op.Name = w.key(r, op.Verb, []string{"a", "h", "t"}[r.IntN(3)]).Name
	}
	return op
}

// balanced returns operations that leave the sum of the accounts as it is.
func (w *Workload) balanced(r *rand.Rand) []bus.Op {
	switch r.IntN(10) {
	case 0, 1, 2:
		amount := w.amount(r)
		return []bus.Op{w.account(r, bus.Withdraw, amount), w.account(r, bus.Credit, amount)}
	case 3, 4, 5:
		return []bus.Op{w.hold(r)}
	case 6:
		capture := w.capture(r)
		return []bus.Op{capture, w.account(r, bus.Credit, capture.Amount)}
	case 7:
		hold := w.hold(r)
		capture := bus.Op{Verb: bus.Capture, Branch: hold.Branch, Name: hold.Text, Amount: 1 + hold.Amount/2}
		return []bus.Op{hold, capture, w.account(r, bus.Credit, capture.Amount)}
	case 8:
		return []bus.Op{w.key(r, bus.Release, "h"), w.hold(r)}[:1+r.IntN(2)]
	}
	// The name goes to another account, to a text value, or to nothing.
	op := w.account(r, bus.Close, 0)
	next := []bus.Op{{Verb: bus.Open, Floor: floor(r)}, {Verb: bus.Set, Text: "closed"}, {Verb: bus.Lookup}}[r.IntN(5)%3]
	next.Branch, next.Name = op.Branch, op.Name
	return []bus.Op{op, next}
}

func (w *Workload) life(r *rand.Rand) time.Duration { return w.Lives[r.IntN(len(w.Lives))] }

// withExpiries gives some of the holds and text values that the operations make an expiry.
func (w *Workload) withExpiries(r *rand.Rand, ops []bus.Op) (all []bus.Op) {
	for _, op := range ops {
		all = append(all, op)
		if op.Verb == bus.Hold {
			op.Name = op.Text
		}
		if (op.Verb == bus.Hold || op.Verb == bus.Set) && r.Float64() < w.Expire {
			all = append(all, bus.Op{Verb: bus.Expire, Branch: op.Branch, Name: op.Name, TTL: w.life(r)})
		}
	}
	return all
}

// Totals returns operations that add up all the accounts.
func (w *Workload) Totals() (ops []bus.Op) {
	for _, branch := range w.Branches {
		ops = append(ops, bus.Op{Verb: bus.Sum, Branch: branch, Name: w.Prefix})
	}
	return ops
}

// ErrUnbalanced is the error of CheckTotals.
var ErrUnbalanced = errors.New("the accounts of a closed workload do not sum to zero")

// CheckTotals checks what a transaction has read, if it is Totals and its reads count.
func (w *Workload) CheckTotals(t *Txn) error {
	readsCount := t.State == bus.Committed || t.ReadOnly && t.Done == len(t.Ops)
	if !w.Closed || !readsCount || !slices.Equal(t.Ops, w.Totals()) || len(t.Values) < len(t.Ops) {
		return nil
	}
	sum := new(big.Int)
	for _, v := range t.Values[:len(t.Ops)] {
		sum.Add(sum, big.NewInt(v.Amount))
	}
	if sum.Sign() != 0 {
		return ErrUnbalanced
	}
	return nil
}
