package client

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/session"
)

// Op is one operation, for [Client.Run] or [Tx.Do]. A malformed one fails there, with ErrInvalid or ErrLimit.
type Op session.Op

func newOp(verb bus.Verb, key string, amount int64, text []byte) Op {
	branch, name, err := bus.SplitKey(key)
	return Op(session.NewOp(bus.Op{Verb: verb, Branch: branch, Name: name, Amount: amount, Text: string(text)}, err))
}

// Deposit adds a positive amount to an account, which it creates if need be.
func Deposit(key string, amount int64) Op { return newOp(bus.Deposit, key, amount, nil) }

// Withdraw takes a positive amount from an account. The balance may be below zero until the commit.
func Withdraw(key string, amount int64) Op { return newOp(bus.Withdraw, key, amount, nil) }

// Create opens an account with a balance of zero or more. It fails with ErrCondition if the key exists.
func Create(key string, balance int64) Op { return newOp(bus.Create, key, balance, nil) }

// Balance reads an account. It fails with ErrNotFound if there is none.
func Balance(key string) Op { return newOp(bus.Balance, key, 0, nil) }

// Set writes a text value, which may hold any bytes.
func Set(key string, value []byte) Op { return newOp(bus.Set, key, 0, value) }

// Delete removes a text value, if it is there. Accounts cannot be deleted.
func Delete(key string) Op { return newOp(bus.Delete, key, 0, nil) }

// Get reads a text value or an account. It fails with ErrNotFound if there is none.
func Get(key string) Op { return newOp(bus.Get, key, 0, nil) }

// Lookup is Get, except that a missing key is no failure. It gives a Value of kind Missing.
func Lookup(key string) Op { return newOp(bus.Lookup, key, 0, nil) }

// IfEqual fails with ErrCondition unless Get would give this value.
func IfEqual(key string, value []byte) Op { return newOp(bus.Expect, key, 0, value) }

// IfAbsent fails with ErrCondition if the key exists.
func IfAbsent(key string) Op { return newOp(bus.ExpectAbsent, key, 0, nil) }

// Scan reads one page of the keys that start with prefix, such as "A.user/" or "A.", in order. The page
// starts after the key after, or at the beginning if that is empty, and has at most limit entries; a
// limit of zero asks for all. A page with a limit also ends past 512 KiB, so go by Value.More.
//
// Unless it reads a snapshot, it locks the names that it has passed, gaps included: writers to those wait until the
// transaction ends.
func Scan(prefix, after string, limit int) Op { return newPrefixOp(bus.Scan, prefix, after, limit) }

// ScanReverse is Scan from the last key to the first. Its page starts below the key after, or at the end if that is empty.
func ScanReverse(prefix, after string, limit int) Op {
	return newPrefixOp(bus.ScanReverse, prefix, after, limit)
}

// Sum adds up the accounts that start with prefix, at their branch, and skips text values. It locks as a Scan of all of
// them does. It fails with ErrOverflow if the sum does not fit 64 bits.
func Sum(prefix string) Op { return newPrefixOp(bus.Sum, prefix, "", 0) }

func newPrefixOp(verb bus.Verb, prefix, after string, limit int) Op {
	branch, name, _ := strings.Cut(prefix, ".")
	branch, err := bus.BranchName(branch)
	switch {
	case err != nil:
	case limit < 0:
		err = fmt.Errorf("bad limit %d: it must not be negative", limit)
	case after != "":
		var other string
		if other, after, err = bus.SplitKey(after); err == nil && other != branch {
			err = fmt.Errorf("a scan of branch %s cannot go on after a key of branch %s", branch, other)
		}
	}
	return Op(session.NewOp(bus.Op{Verb: verb, Branch: branch, Name: name, Amount: int64(limit), Text: after}, err))
}

// ForUpdate makes a read take the exclusive lock at once. Two transactions that read a key and then write
// it then queue up, where otherwise one would be aborted.
func (o Op) ForUpdate() Op {
	wire, err := session.Op(o).Wire()
	wire.ForUpdate = true
	return Op(session.NewOp(wire, err))
}

// Kind tells what a key holds.
type Kind uint8

// The kinds of key.
const (
	Missing Kind = iota
	Account
	Text
)

// Value is what an operation gives. That of a write or a condition is zero.
type Value struct {
	Kind    Kind
	Balance int64  // of an account
	Data    []byte // a text value, or a balance or a sum in decimal

	Entries []Entry // of a Scan
	More    bool    // the Scan has more pages

	Sum   int64 // of a Sum
	Count int   // how many accounts that is of
}

// Entry is one key of a Scan.
type Entry struct {
	Key string
	Value
}

func valueOf(v *bus.Value, branch string) Value {
	switch v.Kind {
	case bus.Account:
		return Value{Kind: Account, Balance: v.Amount, Data: strconv.AppendInt(nil, v.Amount, 10)}
	case bus.Text:
		return Value{Kind: Text, Balance: v.Amount, Data: []byte(v.Text)} // only an idempotency key has both
	case bus.Total:
		return Value{Sum: v.Amount, Count: int(v.Count), Data: strconv.AppendInt(nil, v.Amount, 10)}
	default:
	}
	page := Value{More: v.Kind == bus.Page, Entries: slices.Grow([]Entry(nil), len(v.Rows))}
	if v.Text != "" {
		page.Data = []byte(v.Text)
	}
	for _, row := range v.Rows {
		page.Entries = append(page.Entries, Entry{branch + "." + row.Name, valueOf(&bus.Value{Kind: row.Kind, Amount: row.Amount, Text: row.Text}, "")})
	}
	return page
}

// valuesOf returns one Value for each operation, or false if a read's is missing.
func valuesOf(ops []bus.Op, reads []bus.Value) ([]Value, bool) {
	values := make([]Value, len(ops))
	for i := range ops {
		if !ops[i].Verb.Reads() {
			continue
		}
		if len(reads) == 0 {
			return nil, false
		}
		values[i], reads = valueOf(&reads[0], ops[i].Branch), reads[1:]
	}
	return values, true
}

// lower checks ops, counts them, and returns their wire form.
func lower(ops []Op, usage *limits.Usage) ([]bus.Op, error) {
	wire := make([]bus.Op, len(ops))
	for i := range ops {
		op, err := session.Op(ops[i]).Wire()
		if err == nil {
			err = usage.Add(&op)
		}
		if err != nil {
			return nil, err
		}
		wire[i] = op
	}
	return wire, nil
}
