package client

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/session"
)

// Op is one operation, for [Client.Run] or [Tx.Do]. A malformed one fails there, with ErrInvalid or ErrLimit.
type Op session.Op

// newOp takes the verb's number and text, which are zero if it has none.
func newOp(verb bus.Verb, key string, number int64, text []byte) Op {
	branch, name, err := bus.SplitKey(key)
	return Op(session.NewOp(bus.Op{Verb: verb, Branch: branch, Name: name, Text: string(text)}.WithNumber(number), err))
}

// Deposit adds a positive amount to an account, which it creates if need be.
func Deposit(key string, amount int64) Op { return newOp(bus.Deposit, key, amount, nil) }

// Withdraw takes a positive amount from an account. It may be below its floor until the commit.
func Withdraw(key string, amount int64) Op { return newOp(bus.Withdraw, key, amount, nil) }

// Create opens an account with a balance of zero or more. It fails with ErrCondition if the key exists.
func Create(key string, balance int64) Op { return newOp(bus.Create, key, balance, nil) }

// NoFloor is the floor of an account that may go as far below zero as 64 bits allow.
const NoFloor = bus.NoFloor

// OpenAccount creates an account at zero. No commit leaves less than the floor available on it, which is zero, negative or
// NoFloor. It fails with ErrCondition if the key exists.
func OpenAccount(key string, floor int64) Op { return newOp(bus.Open, key, floor, nil) }

// CloseAccount removes an account. It fails with ErrCondition unless that is at zero and has no holds.
func CloseAccount(key string) Op { return newOp(bus.Close, key, 0, nil) }

// Credit is a Deposit that never creates an account. It fails with ErrNotFound if there is none.
func Credit(key string, amount int64) Op { return newOp(bus.Credit, key, amount, nil) }

// Hold sets a positive amount aside on an account, whose balance stays. As is the hold's own key, on the same branch. It
// fails with ErrCondition if that exists, and the commit fails as after a Withdraw.
func Hold(key string, amount int64, as string) Op {
	branch, name, err := bus.SplitKey(key)
	home, hold, asErr := bus.SplitKey(as)
	err = cmp.Or(err, asErr)
	if err == nil && home != branch {
		err = fmt.Errorf("a hold's key must be on its account's branch, which is %s and not %s", branch, home)
	}
	return Op(session.NewOp(bus.Op{Verb: bus.Hold, Branch: branch, Name: name, Amount: amount, Text: hold}, err))
}

// Capture withdraws a positive amount from a hold's account, frees the rest, and removes the hold. It never lacks funds. It
// fails with ErrNotFound if the hold is gone, and with ErrCondition if that has less.
func Capture(hold string, amount int64) Op { return newOp(bus.Capture, hold, amount, nil) }

// Release frees all of a hold, and removes it. It fails with ErrNotFound if the hold is gone.
func Release(hold string) Op { return newOp(bus.Release, hold, 0, nil) }

// Available reads an account's balance less its holds, which it gives as Value.Balance.
func Available(key string) Op { return newOp(bus.Available, key, 0, nil) }

// Expire deletes a text value, or releases a hold, this long after the commit. It takes the place of an earlier Expire,
// and Set clears it. It fails with ErrNotFound if there is no such key.
func Expire(key string, after time.Duration) Op { return newOp(bus.Expire, key, int64(after), nil) }

// Balance reads an account. It fails with ErrNotFound if there is none.
func Balance(key string) Op { return newOp(bus.Balance, key, 0, nil) }

// Set writes a text value, which may hold any bytes.
func Set(key string, value []byte) Op { return newOp(bus.Set, key, 0, value) }

// Delete removes a text value, if it is there. See CloseAccount and Release for the other kinds of key.
func Delete(key string) Op { return newOp(bus.Delete, key, 0, nil) }

// Get reads any kind of key. It fails with ErrNotFound if there is none.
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

// Sum adds up the accounts that start with prefix, at their branch, and skips other keys. It locks as a Scan of all of
// them does. It fails with ErrOverflow if the sum does not fit 64 bits.
func Sum(prefix string) Op { return newPrefixOp(bus.Sum, prefix, "", 0) }

func newPrefixOp(verb bus.Verb, prefix, after string, limit int) Op {
	branch, name, _ := strings.Cut(prefix, ".")
	branch, err := bus.BranchName(branch)
	switch {
	case err != nil:
	case limit < 0:
		err = fmt.Errorf("bad limit %d: it must not be negative", limit)
	default:
		after, err = limits.ScanStart(branch, after)
	}
	return Op(session.NewOp(bus.Op{Verb: verb, Branch: branch, Name: name, Limit: int64(limit), Text: after}, err))
}

// Publish sends an event on the subject txbus.events.<subject>, after the cluster's prefix, if and only if the transaction
// commits. From a durable branch it is stored exactly once in the stream TXBUS-EVENTS. The payload may have 64 KiB.
//
// The event belongs to the branch of the operation before it, or else after it, and one branch's events are stored in commit
// order. The commit fails with ErrBusy while that branch has too many that it could not store.
func Publish(subject string, payload []byte) Op {
	return Op(session.OpOf(bus.Op{Verb: bus.Publish, Name: subject, Text: "\n" + string(payload)}))
}

// WithHeader adds a header to the event of a [Publish]. Its name must not be Status, nor start with Nats-, Nmqtt- or Txbus-.
// Its value is one line, with no white space around it.
func (o Op) WithHeader(name, value string) Op {
	wire, err := session.Op(o).Wire()
	headers, payload, _ := safe.CutEvent(wire.Text)
	if wire.Verb != bus.Publish {
		err = cmp.Or(err, fmt.Errorf("only an event has headers, and %s has none", wire.Verb))
	}
	wire.Text = headers + name + ": " + value + "\n\n" + payload
	return Op(session.NewOp(wire, cmp.Or(err, safe.Header(name, value))))
}

// Memo keeps up to 1 KiB of UTF-8 with each of the transaction's changes, on the branches that keep history. It takes the place
// of an earlier Memo.
func Memo(text string) Op { return Op(session.OpOf(bus.Op{Verb: bus.Memo, Text: text})) }

// History reads a page of an account's committed changes, newest first, as Value.Changes. Before is empty for the first page,
// and then the Value.Next of the page before; a change's number in decimal will do too, but is slower. Limit is at most 1,000, and
// zero means 20. Unless it reads a snapshot it locks as Balance does; [Client.History] takes no lock.
//
// It fails with ErrInvalid if the branch keeps no history, and with ErrNotFound if there is no such account, open or closed.
func History(key, before string, limit int) Op {
	branch, name, err := bus.SplitKey(key)
	_, badCursor := changes.ParseCursor(before)
	return Op(session.NewOp(bus.Op{Verb: bus.History, Branch: branch, Name: name, Limit: int64(limit), Text: before}, cmp.Or(err, badCursor)))
}

// ForUpdate makes a read take the exclusive lock at once. Two transactions that read a key and then write
// it then queue up, where otherwise one would be aborted.
func (o Op) ForUpdate() Op {
	wire, err := session.Op(o).Wire()
	wire.ForUpdate = true
	return Op(session.NewOp(wire, err))
}

// toWire checks ops, counts them in usage, and writes their wire form to wire, which has the same length.
func toWire(wire []bus.Op, ops []Op, usage *limits.Usage) (err error) {
	for i := range ops {
		wire[i], err = session.Op(ops[i]).Wire()
		if err == nil {
			err = usage.Add(&wire[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}
