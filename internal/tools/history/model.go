// Package history checks that transactions, as their clients saw them, are strictly serializable. The
// simulator and `txbus verify` both use it, and its Workload.
//
// Each transaction is one operation on the whole state of a plain sequential model, which shares no code
// with the branches. Linearizability of those operations is strict serializability of the transactions.
//
// It may import bus and internal, but nothing of branch or coord.
package history

import (
	"fmt"
	"math"
	"math/big"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// held adds up an account's holds.
func (s state) held(account string) *big.Int {
	sum := new(big.Int)
	for i := range s {
		if c := &s[i]; c.kind == bus.Held && c.account() == account {
			sum.Add(sum, big.NewInt(c.balance))
		}
	}
	return sum
}

func (s state) available(c *cell) *big.Int {
	return new(big.Int).Sub(big.NewInt(c.balance), s.held(c.key))
}

// value gives a cell's whole time to live as the time that it has left.
func (s state) value(c *cell) bus.Value {
	v := bus.Value{Kind: c.kind, Amount: c.balance, Text: c.text, Attributes: bus.Attributes{Floor: c.floor, ExpiresIn: c.life}}
	if c.kind == bus.Account {
		v.Held = s.held(c.key).Int64()
	}
	return v
}

// run performs operations one by one on a copy of s, until one fails. It returns the state, what was read,
// how many succeeded, and the cause if not all did.
func (s state) run(ops []bus.Op, pageBytes int) (after state, reads []bus.Value, done int, cause bus.Cause) {
	after = slices.Clone(s)
	for ; done < len(ops); done++ {
		op := &ops[done]
		c := after.get(keyOf(op))
		cause = after.apply(&c, op)
		if cause != 0 {
			break
		}
		if op.Verb.Writes() {
			after = after.put(c)
			continue
		}
		v, fits := after.read(&c, op, pageBytes)
		if !fits {
			return after, reads, done, bus.Overflow
		}
		if op.Verb.Reads() {
			reads = append(reads, v)
		}
	}
	return after, reads, done, cause
}

func (s state) read(c *cell, op *bus.Op, pageBytes int) (v bus.Value, fits bool) {
	switch op.Verb {
	case bus.Scan, bus.ScanReverse, bus.ScanOnce:
		return s.scan(op, pageBytes), true
	case bus.Sum, bus.Census:
		return s.sum(op)
	case bus.Available:
		return bus.Value{Kind: bus.Account, Amount: s.available(c).Int64()}, true
	default:
		return s.value(c), true
	}
}

// apply changes the operation's own cell, and puts any other in the state.
func (s *state) apply(c *cell, op *bus.Op) bus.Cause {
	exists := c.kind != bus.Absent
	switch op.Verb {
	case bus.Deposit, bus.Withdraw, bus.Credit, bus.Balance, bus.Available, bus.Close, bus.Hold:
		if !exists && op.Verb == bus.Deposit {
			c.kind = bus.Account
		}
		if cause := c.need(bus.Account); cause != 0 {
			return cause
		}
		return s.applyToAccount(c, op)
	case bus.Capture, bus.Release:
		return s.free(c, op)
	case bus.Set, bus.Delete, bus.Expire:
		return c.applyToValue(op)
	case bus.Get:
		return unless(exists, bus.NotFound)
	case bus.Expect:
		return unless(c.matches(op), bus.Unmet)
	case bus.ExpectAbsent:
		return unless(!exists, bus.Unmet)
	case bus.Create:
		c.kind, c.balance = bus.Account, op.Amount
		return unless(!exists, bus.Unmet)
	case bus.Open:
		c.kind, c.floor = bus.Account, op.Floor
		return unless(!exists, bus.Unmet)
	case bus.Once, bus.OnceAt, bus.KeepOnce:
		return c.applyToIdempotencyKey(op)
	case bus.Lookup, bus.Scan, bus.ScanReverse, bus.ScanOnce, bus.Sum, bus.Census:
		return 0
	}
	panic("the model does not know " + op.Verb.String())
}

func (c *cell) need(kinds ...bus.ValueKind) bus.Cause {
	if c.kind == bus.Absent {
		return bus.NotFound
	}
	return unless(slices.Contains(kinds, c.kind), bus.WrongKind)
}

func (s *state) applyToAccount(c *cell, op *bus.Op) bus.Cause {
	balance, held, amount := big.NewInt(c.balance), s.held(c.key), big.NewInt(op.Amount)
	switch op.Verb {
	case bus.Deposit, bus.Credit:
		balance.Add(balance, amount)
	case bus.Withdraw:
		balance.Sub(balance, amount)
	case bus.Hold:
		held.Add(held, amount)
	case bus.Close:
		c.kind = bus.Absent
		return unless(balance.Sign() == 0 && held.Sign() == 0, bus.Unmet)
	default:
	}
	c.balance = balance.Int64()
	if !balance.IsInt64() || !held.IsInt64() || !balance.Sub(balance, held).IsInt64() {
		return bus.Overflow
	}
	if op.Verb == bus.Hold {
		key := op.Branch + "." + op.Text
		if s.get(key).kind != bus.Absent {
			return bus.Unmet
		}
		*s = s.put(cell{key: key, kind: bus.Held, balance: op.Amount, text: op.Name})
	}
	return 0
}

func (s *state) free(hold *cell, op *bus.Op) bus.Cause {
	if cause := hold.need(bus.Held); cause != 0 {
		return cause
	}
	account := s.get(hold.account())
	if op.Verb == bus.Capture {
		if op.Amount > hold.balance {
			return bus.Unmet
		}
		account.balance -= op.Amount
	}
	*s, hold.kind = s.put(account), bus.Absent
	return 0
}

func (c *cell) applyToValue(op *bus.Op) (cause bus.Cause) {
	if op.Verb == bus.Expire {
		c.life, c.holds, c.gone = int64(op.TTL), 0, 0
		return c.need(bus.Text, bus.Held)
	}
	cause = unless(c.kind == bus.Absent || c.kind == bus.Text, bus.WrongKind)
	*c = cell{key: c.key}
	if op.Verb == bus.Set {
		c.kind, c.text = bus.Text, op.Text
	}
	return cause
}

func (c *cell) applyToIdempotencyKey(op *bus.Op) bus.Cause {
	switch exists := c.kind != bus.Absent; {
	case op.Verb == bus.KeepOnce:
		kept, _ := once.ParseRecord(op.Name, op.Text) // the workload has made it
		*c = cell{key: c.key, kind: bus.Text, text: string(kept.Digest[:]), holds: math.MaxInt64, gone: math.MaxInt64}
		return unless(!exists, bus.Unmet)
	case exists && c.text == op.Text:
		return bus.Repeat
	case exists:
		return bus.KeyReused
	}
	c.kind, c.text = bus.Text, op.Text
	return 0
}

func unless(ok bool, cause bus.Cause) bus.Cause {
	if ok {
		return 0
	}
	return cause
}

func (s state) scan(op *bus.Op, pageBytes int) bus.Value {
	page, cells, size := bus.Value{Kind: bus.LastPage}, slices.Clone(s), 0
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
		if op.Limit > 0 && (len(page.Rows) == int(op.Limit) || pageBytes > 0 && size > pageBytes) {
			page.Kind = bus.Page
			break
		}
		v := s.value(&c)
		page.Rows = append(page.Rows, bus.Row{Name: name, Kind: v.Kind, Amount: v.Amount, Text: v.Text, Attributes: v.Attributes})
		size += page.Rows[len(page.Rows)-1].Size()
	}
	return page
}

func (s state) sum(op *bus.Op) (total bus.Value, fits bool) {
	sum := new(big.Int)
	for _, c := range s {
		if c.kind != bus.Account || !strings.HasPrefix(c.key, keyOf(op)) {
			continue
		}
		total.Count++
		if op.Verb == bus.Sum {
			sum.Add(sum, big.NewInt(c.balance))
		} else if c.floor != 0 || s.held(c.key).Sign() != 0 {
			sum.Add(sum, big.NewInt(1))
		}
	}
	total.Kind, total.Amount = bus.Total, sum.Int64()
	return total, sum.IsInt64()
}

func (s state) overdrawn(c cell) bool {
	return c.kind == bus.Account && s.available(&c).Cmp(big.NewInt(c.floor)) < 0
}

// matches reports whether a key meets the condition of an Expect.
func (c *cell) matches(op *bus.Op) bool {
	if c.kind == bus.Absent || op.Kind != bus.Absent && op.Kind != c.kind {
		return false
	}
	return c.kind == bus.Text && c.text == op.Text || c.kind != bus.Text && fmt.Sprint(c.balance) == op.Text
}
