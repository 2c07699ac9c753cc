// Package backup is `txbus backup` and `txbus restore`: one snapshot of a cluster as a file, and back. docs/backup.md
// describes the file.
//
// It goes through the Go API, with two operations that the API has no constructor for.
package backup

import (
	"errors"
	"fmt"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/pack"
)

// A file is
//
//	"TXBUSBAK" | version u32 | block... | an empty block
//
// and a block is
//
//	length u32 | msgpack | the first 8 bytes of the SHA-256 of all that is before them in the file
//
// with big-endian integers. The first block is the head, and each other has records of one branch.
const (
	magic   = "TXBUSBAK"
	version = 1

	checkBytes = 8
	// maxBlockBytes is more than a page of a scan takes.
	maxBlockBytes = 4 << 20
)

// kind tells what a record is. The numbers are stored. State of a new kind takes a new one, which older programs refuse.
type kind uint8

const (
	account        kind = iota + 1 // amount is the balance
	text                           // text is the value
	idempotencyKey                 // text is the digest, and amount the nanoseconds that it had left
)

type record struct {
	kind   kind
	name   string
	amount int64
	text   string
}

type block struct {
	branch  string
	records []record
}

// Counts is how many keys there are.
type Counts struct{ Accounts, Texts, IdempotencyKeys int }

// Total returns the sum of the counts.
func (c Counts) Total() int { return c.Accounts + c.Texts + c.IdempotencyKeys }

func (c Counts) String() string {
	return fmt.Sprintf("%d accounts, %d text values and %d idempotency keys", c.Accounts, c.Texts, c.IdempotencyKeys)
}

func (c *Counts) add(b *block) {
	for i := range b.records {
		switch b.records[i].kind {
		case account:
			c.Accounts++
		case text:
			c.Texts++
		case idempotencyKey:
			c.IdempotencyKeys++
		}
	}
}

// Contents describes a backup.
type Contents struct {
	Taken    time.Time // by the clock of the program that took it, for people only
	Branches []string
	Counts
}

func (c *Contents) writeHead(w *pack.Writer) {
	w.Array(2)
	w.Int(c.Taken.UnixNano())
	pack.Each(w, c.Branches, func(w *pack.Writer, name *string) { w.Text(*name) })
}

func (c *Contents) readHead(r *pack.Reader) {
	expect(r, 2)
	c.Taken, c.Branches = time.Unix(0, r.Int()), pack.List(r, readBranch)
}

func (b *block) write(w *pack.Writer) {
	w.Array(2)
	w.Text(b.branch)
	pack.Each(w, b.records, func(w *pack.Writer, rec *record) {
		w.Array(4)
		w.Byte(uint8(rec.kind))
		w.Text(rec.name)
		w.Int(rec.amount)
		w.Blob(rec.text)
	})
}

func (b *block) read(r *pack.Reader) {
	expect(r, 2)
	b.branch = readBranch(r)
	b.records = pack.List(r, func(r *pack.Reader) record {
		if r.Array() != 4 {
			r.Fail(errNewer)
		}
		rec := record{kind: kind(r.Byte()), name: r.Text(), amount: r.Int(), text: r.Text()}
		if rec.kind < account || rec.kind > idempotencyKey {
			r.Fail(errNewer)
		}
		return rec
	})
}

var errNewer = errors.New("it has state that this program does not know: run a newer txbus")

func expect(r *pack.Reader, fields int) {
	if r.Array() != fields {
		r.Fail(errNewer)
	}
}

func readBranch(r *pack.Reader) string {
	name, err := bus.BranchName(r.Text())
	if err != nil {
		r.Fail(err)
	}
	return name
}

// ops returns the operations that create the block's keys. Each fails if its key is there.
func (b *block) ops() (ops []bus.Op) {
	for _, rec := range b.records {
		op := bus.Op{Branch: b.branch, Name: rec.name}
		switch rec.kind {
		case account:
			op.Verb, op.Amount = bus.Create, rec.amount
		case text:
			ops = append(ops, bus.Op{Verb: bus.ExpectAbsent, Branch: b.branch, Name: rec.name})
			op.Verb, op.Text = bus.Set, rec.text
		case idempotencyKey:
			op.Verb, op.Amount, op.Text = bus.KeepOnce, rec.amount, rec.text
		}
		ops = append(ops, op)
	}
	return ops
}
