package history

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/bus"
)

func op(verb bus.Verb, key string, amount int64) bus.Op {
	return bus.Op{Verb: verb, Branch: key[:1], Name: key[2:], Amount: amount}
}

func txn(call, ret int64, standing bus.Standing, ops []bus.Op, balances ...int64) Txn {
	t := Txn{Call: call, Return: ret, Standing: standing, Ops: ops, Done: len(ops), Failure: &bus.Failure{Cause: bus.Unavailable}}
	for _, b := range balances {
		t.Values = append(t.Values, bus.Value{Kind: bus.Account, Amount: b})
	}
	return t
}

func TestCheck(t *testing.T) {
	opening := txn(0, 1, bus.Committed, []bus.Op{op(bus.Deposit, "A.x", 10), op(bus.Deposit, "B.y", 10)})
	move := []bus.Op{op(bus.Withdraw, "A.x", 6), op(bus.Deposit, "B.y", 6)}
	read := []bus.Op{op(bus.Balance, "A.x", 0), op(bus.Balance, "B.y", 0)}
	refused := txn(4, 5, bus.Aborted, move)
	refused.Failure = &bus.Failure{Cause: bus.Negative, Branch: "A", Name: "x"}
	for name, c := range map[string]struct {
		txns []Txn
		ok   bool
	}{
		"concurrent, in either order": {[]Txn{txn(2, 9, bus.Committed, move), txn(3, 4, bus.Committed, read, 10, 10), txn(5, 6, bus.Committed, read, 4, 16)}, true},
		"a stale read":                {[]Txn{txn(2, 3, bus.Committed, move), txn(4, 5, bus.Committed, read, 10, 10)}, false},
		"half applied":                {[]Txn{txn(2, 9, bus.Committed, move), txn(3, 4, bus.Committed, read, 4, 10)}, false},
		"an untrue ABORTED":           {[]Txn{txn(2, 3, bus.Aborted, move), txn(4, 5, bus.Committed, read, 4, 16)}, false},
		"unknown, and never applied":  {[]Txn{txn(2, 3, bus.Unknown, move), txn(4, 5, bus.Committed, read, 10, 10)}, true},
		"unknown, and applied late":   {[]Txn{txn(2, 3, bus.Unknown, move), txn(4, 5, bus.Committed, read, 10, 10), txn(6, 7, bus.Committed, read, 4, 16)}, true},
		"unknown, and taken back":     {[]Txn{txn(2, 3, bus.Unknown, move), txn(4, 5, bus.Committed, read, 4, 16), txn(6, 7, bus.Committed, read, 10, 10)}, false},
		"overdrawn":                   {[]Txn{txn(2, 9, bus.Committed, move), txn(2, 9, bus.Committed, move)}, false},
		"refused for want of money":   {[]Txn{txn(2, 3, bus.Committed, move), refused}, true},
		"refused though it was there": {[]Txn{refused}, false},
	} {
		err := Check(append([]Txn{opening}, c.txns...), 0)
		if c.ok && err != nil || !c.ok && !errors.Is(err, ErrViolation) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestATimeoutIsNoPass(t *testing.T) {
	var txns []Txn
	for i := range 40 {
		txns = append(txns, txn(0, 1, bus.Committed, []bus.Op{op(bus.Deposit, "A.x", int64(i+1))}))
	}
	txns = append(txns, txn(2, 3, bus.Committed, []bus.Op{op(bus.Balance, "A.x", 0)}, 1))
	if err := Check(txns, time.Millisecond); !errors.Is(err, ErrUndecided) {
		t.Errorf("got %v", err)
	}
}

func TestPicture(t *testing.T) {
	var page bytes.Buffer
	err := Picture(&page, []Txn{txn(0, 1, bus.Committed, []bus.Op{op(bus.Balance, "A.x", 0)}, 5)}, 0)
	if err != nil || !strings.Contains(page.String(), "BALANCE A.x") {
		t.Errorf("got %v, and a page of %d bytes", err, page.Len())
	}
}
