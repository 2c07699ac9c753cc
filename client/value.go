package client

import (
	"slices"
	"strconv"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
)

// Kind tells what a key holds.
type Kind uint8

// The kinds of key.
const (
	Missing Kind = iota
	Account
	Text
	Held // a hold
)

// Value is what an operation gives. That of a write or a condition is zero.
type Value struct {
	Kind    Kind
	Balance int64  // of an account
	Data    []byte // a text value; or in decimal a balance, a hold's amount or a sum

	Entries []Entry // of a Scan
	More    bool    // the Scan has more pages

	Sum   int64 // of a Sum
	Count int   // how many accounts that is of

	Changes []Change // of a History
	Next    string   // where its next page begins, or "" if it has none

	Floor     int64         // of an account
	Held      int64         // a hold's amount, or the sum of an account's holds
	HeldOn    string        // the key of a hold's account
	ExpiresIn time.Duration // zero for a key that never does
}

// Entry is one key of a Scan.
type Entry struct {
	Key string
	Value
}

func valueOf(v *bus.Value, branch string) Value {
	decimal, left := func() []byte { return strconv.AppendInt(nil, v.Amount, 10) }, time.Duration(v.ExpiresIn)
	switch v.Kind {
	case bus.Account:
		return Value{Kind: Account, Balance: v.Amount, Data: decimal(), Floor: v.Floor, Held: v.Held}
	case bus.Text:
		return Value{Kind: Text, Data: []byte(v.Text), ExpiresIn: left}
	case bus.Held:
		return Value{Kind: Held, Data: decimal(), Held: v.Amount, HeldOn: branch + "." + v.Text, ExpiresIn: left}
	case bus.Total:
		return Value{Sum: v.Amount, Count: int(v.Count), Data: decimal()}
	case bus.Changes:
		page := changes.ReadPage(v.Text)
		return Value{Changes: changesOf(page.Entries), Next: page.Next}
	case bus.ChangePosition:
		return positionOf(v)
	default:
	}
	page := Value{More: v.Kind == bus.Page, Entries: slices.Grow([]Entry(nil), len(v.Rows))}
	if v.Text != "" {
		page.Data = []byte(v.Text)
	}
	for i := range v.Rows {
		page.Entries = append(page.Entries, Entry{branch + "." + v.Rows[i].Name, valueOf(new(v.Rows[i].Value()), branch)})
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
