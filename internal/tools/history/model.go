// Package history checks that transactions, as their clients saw them, are strictly serializable. The
// simulator and `txbus verify` both use it, and its Workload.
//
// Each transaction is one operation on the whole state of a plain sequential model, which shares no code
// with the branches. Linearizability of those operations is strict serializability of the transactions.
package history

import (
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
)

// cell is one key, or one idempotency key, of the model.
type cell struct {
	key     string
	kind    bus.ValueKind
	balance int64
	text    string

	holds, gone int64 // of an idempotency key, as in Txn
}

// state is the cells that exist, in order of key. It never changes once a step has returned it.
type state []cell

func keyOf(op *bus.Op) string {
	if op.Verb == bus.Once || op.Verb == bus.KeepOnce || op.Verb == bus.ScanOnce {
		return "once " + op.Branch + "." + op.Name
	}
	return op.Branch + "." + op.Name
}

func (s state) find(key string) (int, bool) {
	return slices.BinarySearchFunc(s, key, func(c cell, key string) int { return strings.Compare(c.key, key) })
}

func (s state) get(key string) cell {
	if at, ok := s.find(key); ok {
		return s[at]
	}
	return cell{key: key}
}

func (s state) put(c cell) state {
	switch at, ok := s.find(c.key); {
	case ok && c.kind == bus.Absent:
		return slices.Delete(s, at, at+1)
	case ok:
		s[at] = c
	case c.kind != bus.Absent:
		return slices.Insert(s, at, c)
	}
	return s
}

func (c *cell) value() bus.Value { return bus.Value{Kind: c.kind, Amount: c.balance, Text: c.text} }

// run performs operations one by one on a copy of s, until one fails. It returns the state, what was read,
// how many succeeded, and the cause if not all did.
func (s state) run(ops []bus.Op) (after state, reads []bus.Value, done int, cause bus.Cause) {
	after = slices.Clone(s)
	for ; done < len(ops); done++ {
		op := &ops[done]
		c := after.get(keyOf(op))
		if cause = c.apply(op); cause != 0 {
			break
		}
		switch {
		case op.Verb == bus.Scan || op.Verb == bus.ScanReverse || op.Verb == bus.ScanOnce:
			reads = append(reads, after.scan(op))
		case op.Verb == bus.Sum:
			total, fits := after.sum(op)
			if !fits {
				return after, reads, done, bus.Overflow
			}
			reads = append(reads, total)
		case op.Verb.Reads():
			reads = append(reads, c.value())
		}
		if op.Verb.Writes() {
			after = after.put(c)
		}
	}
	return after, reads, done, cause
}

func (c *cell) apply(op *bus.Op) bus.Cause {
	exists := c.kind != bus.Absent
	switch op.Verb {
	case bus.Deposit, bus.Withdraw, bus.Balance:
		return c.applyToAccount(op)
	case bus.Set, bus.Delete:
		if c.kind == bus.Account {
			return bus.WrongKind
		}
		if c.kind, c.text = bus.Text, op.Text; op.Verb == bus.Delete {
			c.kind = bus.Absent
		}
	case bus.Get:
		return unless(exists, bus.NotFound)
	case bus.Expect:
		return unless(c.kind == bus.Text && c.text == op.Text || c.kind == bus.Account && fmt.Sprint(c.balance) == op.Text, bus.Unmet)
	case bus.ExpectAbsent:
		return unless(!exists, bus.Unmet)
	case bus.Create:
		c.kind, c.balance = bus.Account, op.Amount
		return unless(!exists, bus.Unmet)
	case bus.Once:
		if exists && c.text == op.Text {
			return bus.Repeat
		}
		c.kind, c.text = bus.Text, op.Text
		return unless(!exists, bus.KeyReused)
	case bus.KeepOnce:
		c.kind, c.text, c.holds, c.gone = bus.Text, op.Text, math.MaxInt64, math.MaxInt64
		return unless(!exists, bus.Unmet)
	case bus.Lookup, bus.Scan, bus.ScanReverse, bus.ScanOnce, bus.Sum:
	default:
		panic("the model does not know " + op.Verb.String())
	}
	return 0
}

func (c *cell) applyToAccount(op *bus.Op) bus.Cause {
	switch {
	case c.kind == bus.Text:
		return bus.WrongKind
	case c.kind == bus.Absent && op.Verb != bus.Deposit:
		return bus.NotFound
	}
	change := big.NewInt(op.Amount)
	if op.Verb == bus.Withdraw {
		change.Neg(change)
	}
	sum := change.Add(change, big.NewInt(c.balance))
	c.kind, c.balance = bus.Account, sum.Int64()
	return unless(sum.IsInt64(), bus.Overflow)
}

func unless(ok bool, cause bus.Cause) bus.Cause {
	if ok {
		return 0
	}
	return cause
}

func (s state) scan(op *bus.Op) bus.Value {
	page, cells := bus.Value{Kind: bus.LastPage}, slices.Clone(s)
	if op.Verb == bus.ScanReverse {
		slices.Reverse(cells)
	}
	for _, c := range cells {
		rest, ok := strings.CutPrefix(c.key, keyOf(op))
		name := op.Name + rest
		passed := name <= op.Text
		if op.Verb == bus.ScanReverse {
			passed = op.Text != "" && name >= op.Text
		}
		if !ok || passed {
			continue
		}
		if op.Amount > 0 && len(page.Rows) == int(op.Amount) {
			page.Kind = bus.Page
			break
		}
		page.Rows = append(page.Rows, bus.Row{Name: name, Kind: c.kind, Amount: c.balance, Text: c.text})
	}
	return page
}

func (s state) sum(op *bus.Op) (total bus.Value, fits bool) {
	sum := new(big.Int)
	for _, c := range s {
		if c.kind == bus.Account && strings.HasPrefix(c.key, keyOf(op)) {
			sum.Add(sum, big.NewInt(c.balance))
			total.Count++
		}
	}
	total.Kind, total.Amount = bus.Total, sum.Int64()
	return total, sum.IsInt64()
}

func (s state) anyNegative() bool {
	return slices.ContainsFunc(s, func(c cell) bool { return c.balance < 0 })
}

func (s state) String() string {
	words := make([]string, len(s))
	for i, c := range s {
		if words[i] = c.key + "=" + strconv.FormatInt(c.balance, 10); c.kind == bus.Text {
			words[i] = fmt.Sprintf("%s=%.12q", c.key, c.text)
		}
	}
	return strings.Join(words, " ")
}
