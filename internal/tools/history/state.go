package history

import (
	"fmt"
	"hash/maphash"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// cell is one key, or one idempotency key, of the model.
type cell struct {
	key     string
	kind    bus.ValueKind
	balance int64 // or a hold's amount
	floor   int64
	text    string // or a hold's account, or an idempotency key's digest

	// A cell that expires has a time to live. It must still be there at the time holds, and no longer from gone on. Those two are
	// zero until its transaction has committed.
	life        int64
	holds, gone int64

	// Of an idempotency key.
	txn    bus.TxnID // zero if its client has not heard
	result string
}

// state is the cells that exist, in order of key. It never changes once a step has returned it.
type state []cell

const oncePrefix = "once "

func keyOf(op *bus.Op) string {
	switch op.Verb {
	case bus.Once:
		return oncePrefix + "everywhere " + op.Name // the workload gives no other idempotency key such a name
	case bus.OnceAt:
		return oncePrefix + op.Branch + "." + once.HashOf(op.Name).String()
	case bus.KeepOnce, bus.ScanOnce:
		return oncePrefix + op.Branch + "." + op.Name
	default:
		return op.Branch + "." + op.Name
	}
}

// account returns the key of a hold's account.
func (c *cell) account() string { return c.key[:strings.Index(c.key, ".")+1] + c.text }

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

var seed = maphash.MakeSeed()

func (s state) hash() (sum uint64) {
	for i := range s {
		sum += maphash.Comparable(seed, s[i])
	}
	return sum
}

func (s state) String() string {
	words := make([]string, len(s))
	for i, c := range s {
		switch c.kind {
		case bus.Text:
			words[i] = fmt.Sprintf("%s=%.12q", c.key, c.text)
		case bus.Held:
			words[i] = fmt.Sprintf("%s=%d on %s", c.key, c.balance, c.text)
		default:
			words[i] = fmt.Sprintf("%s=%d", c.key, c.balance)
		}
	}
	return strings.Join(words, " ")
}
