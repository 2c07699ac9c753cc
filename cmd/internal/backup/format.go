// Package backup is `txbus backup` and `txbus restore`: one snapshot of a cluster as a file, and back. docs/internals/backup-format.md
// describes the file.
//
// It goes through the Go API, with a few operations that the API has no constructor for. It reads a cluster with package walk, and
// creates a key as package dump does.
package backup

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/dump"
	"github.com/txbus/txbus/internal/formats"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/session"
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
	version = formats.CurrentBackup

	checkBytes = 8
	// maxBlockBytes is more than a page of a scan takes.
	maxBlockBytes = 4 << 20
	// recordBytes is about what a record takes besides its name and text.
	recordBytes = 16
)

// kind tells what a record is. The numbers are stored. State of a new kind takes a new one, which older programs refuse.
type kind uint8

const (
	account           kind = iota + 1 // amount is the balance
	text                              // text is the value
	idempotencyRecord                 // a row of bus.ScanOnce
	hold                              // amount is set aside on the account text
	event                             // a row of bus.ScanEvents
)

// A record has the last two fields only if either is not zero.
const shortFields, longFields = 4, 6

// record is one key, idempotency record or event. Left is its time to live, or zero if it never expires.
type record struct {
	kind   kind
	name   string
	amount int64
	text   string
	floor  int64
	left   time.Duration
}

// block is some records of one branch.
type block struct {
	branch  string
	records []record
}

// Counts is how many keys there are, and how many events that had not been stored.
type Counts struct{ Accounts, Texts, Holds, IdempotencyKeys, Events int }

// Total returns the sum of the counts.
func (c Counts) Total() int { return c.Accounts + c.Texts + c.Holds + c.IdempotencyKeys + c.Events }

func (c Counts) String() string {
	holds := ""
	if c.Holds > 0 {
		holds = fmt.Sprintf("%d holds, ", c.Holds)
	}
	events := ""
	if c.Events > 0 {
		events = fmt.Sprintf(", with %d unsent events,", c.Events)
	}
	return fmt.Sprintf("%d accounts, %s%d text values and %d idempotency keys%s", c.Accounts, holds, c.Texts, c.IdempotencyKeys, events)
}

func (c *Counts) add(b *block) {
	for i := range b.records {
		switch b.records[i].kind {
		case account:
			c.Accounts++
		case text:
			c.Texts++
		case hold:
			c.Holds++
		case idempotencyRecord:
			c.IdempotencyKeys++
		case event:
			c.Events++
		}
	}
}

// Contents describes a backup.
type Contents struct {
	Taken    time.Time // by the clock of the program that took it, just after its snapshot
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
		long := rec.floor != 0 || rec.left != 0
		if long {
			w.Array(longFields)
		} else {
			w.Array(shortFields)
		}
		w.Byte(uint8(rec.kind))
		w.Text(rec.name)
		w.Int(rec.amount)
		w.Blob(rec.text)
		if long {
			w.Int(rec.floor)
			w.Int(int64(rec.left))
		}
	})
}

func (b *block) read(r *pack.Reader) {
	expect(r, 2)
	b.branch = readBranch(r)
	b.records = pack.List(r, func(r *pack.Reader) record {
		fields := r.Array()
		if fields != shortFields && fields != longFields {
			r.Fail(errNewer)
		}
		rec := record{kind: kind(r.Byte()), name: r.Text(), amount: r.Int(), text: r.Text()}
		if fields == longFields {
			rec.floor, rec.left = r.Int(), time.Duration(r.Int())
		}
		if rec.kind < account || rec.kind > event {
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

// A restore goes over the file in passes: keys, then holds, which need their accounts, and last events, whose consumers may read any
// key.
const keysPass, holdsPass, eventsPass, passes = 0, 1, 2, 3

var passOf = [...]int{hold: holdsPass, event: eventsPass}

// only returns a block with just the records of a pass, or nil if it has none.
func (b *block) only(pass int) *block {
	records := slices.DeleteFunc(slices.Clone(b.records), func(rec record) bool { return passOf[rec.kind] != pass })
	if len(records) == 0 {
		return nil
	}
	return &block{b.branch, records}
}

// together reports whether a record and the one before it are events of one transaction. Those must be restored in one transaction
// too, so that their stream gets all of them or none.
func (b *block) together(i int) bool {
	return i > 0 && i < len(b.records) && b.records[i].kind == event && safe.IDStem(b.records[i].text) == safe.IDStem(b.records[i-1].text)
}

// detachLastTxn takes the events of its last transaction off the block, and returns them for the next. It leaves them if they would
// fill half of that.
func (b *block) detachLastTxn() (last []record) {
	at, size := len(b.records), 0
	for at > 0 && (at == len(b.records) || b.together(at)) {
		at--
		size += len(b.records[at].name) + len(b.records[at].text) + recordBytes
	}
	if size < maxBlockBytes/2 {
		b.records, last = b.records[:at], b.records[at:]
	}
	return last
}

// expiredAfter reports whether the record's key is gone, so long after its backup.
func (rec *record) expiredAfter(age time.Duration) bool { return rec.left > 0 && rec.left <= age }

// apiOp wraps an operation that the Go API has no constructor for.
func apiOp(op bus.Op) client.Op { return client.Op(session.OpOf(op)) }

// ops returns the operations that create the keys which are left of the block, so long after its backup. Each fails if its key is there.
func (b *block) ops(age time.Duration) (ops []client.Op) {
	for _, rec := range b.records {
		if rec.expiredAfter(age) {
			continue
		}
		if rec.left > 0 {
			rec.left -= age
		}
		e := dump.Entry{Key: b.branch + "." + rec.name, Balance: rec.amount, Floor: rec.floor, ExpiresIn: rec.left}
		switch rec.kind {
		case idempotencyRecord:
			ops = append(ops, apiOp(bus.Op{Verb: bus.KeepOnce, Branch: b.branch, Name: rec.name, TTL: rec.left, Text: rec.text}))
			continue
		case event:
			ops = append(ops, apiOp(bus.Op{Verb: bus.KeepEvent, Branch: b.branch, Name: rec.name, Text: rec.text}))
			continue
		case text:
			e.Text = append([]byte{}, rec.text...)
		case hold:
			e.HeldOn = b.branch + "." + rec.text
		case account:
		}
		ops = e.AppendOps(ops)
	}
	return ops
}

// changeBytes returns about how much of the stream of changes it takes to restore the block.
func (b *block) changeBytes() (size int64) {
	const usual = 256
	for i := range b.records {
		if rec := &b.records[i]; rec.kind != idempotencyRecord && rec.kind != event {
			size += int64(usual + len(rec.name) + len(rec.text)*4/3)
		}
	}
	return size
}

// check returns why the block would not be taken as a transaction, or nil.
func (b *block) check() error {
	var usage limits.Usage
	for _, op := range b.ops(0) {
		wire, err := session.Op(op).Wire()
		if err == nil {
			err = usage.Add(&wire)
		}
		if err == nil && wire.Verb == bus.KeepOnce {
			_, err = once.ParseRecord(wire.Name, wire.Text)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
