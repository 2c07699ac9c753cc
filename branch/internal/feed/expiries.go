package feed

import (
	"errors"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/internal/valuecodec"
)

// Nothing refuses an expiry, so its changes must fit in the log however long they wait. In a checkpoint they have a short form, in
// which a text value's takes less room than the value did.

// HoldBytes is the most by which the changes of a hold's expiry take more room than the hold.
const HoldBytes = 24

// expiryBytes is about what such a change takes besides its name.
const expiryBytes = 16

// The fields of the change of a key that is gone, and of that of a hold's account.
const goneFields, accountFields = 3, 5

// expiriesRecord takes the first commits off a list, as far as they are consecutive expiries and fit the room.
func expiriesRecord(list *[]commit, room int64) *record.Record {
	head, count := &(*list)[0], 0
	some := takeSome(list, room, func(c *commit) (size int64) {
		if !c.isExpiry() || c.log != head.log || c.first != head.first+uint64(count) {
			return 0
		}
		count += len(c.changes)
		for i := range c.changes {
			size += int64(expiryBytes + len(c.changes[i].Name))
		}
		return size
	})
	return relay.Record(record.Feed, partExpiries, 4, func(w *pack.Writer) {
		w.Uint(head.log)
		w.Uint(head.first)
		w.Text(head.txn.Coord)
		w.Array(count)
		var time int64
		for _, c := range some {
			for i := range c.changes {
				writeExpiry(w, &expiry{c.time - time, c.changes[i]})
				time = c.time
			}
		}
	})
}

// expiry is a change that has come so many microseconds later than the last.
type expiry struct {
	later int64
	executor.Outcome
}

func writeExpiry(w *pack.Writer, e *expiry) {
	if e.Gone {
		w.Array(goneFields)
	} else {
		w.Array(accountFields)
	}
	w.Int(e.later)
	w.Text(e.Name)
	if e.Gone {
		w.Byte(uint8(e.Kind))
		return
	}
	w.Int(e.Amount)
	w.Int(e.Floor)
	w.Int(e.Held)
}

func readExpiry(r *pack.Reader) expiry {
	fields := r.Array()
	e := expiry{r.Int(), executor.Outcome{Row: bus.Row{Name: r.Text(), Kind: bus.Account}, Gone: fields == goneFields}}
	if !e.Gone {
		valuecodec.Expect(r, fields, accountFields)
		e.Amount, e.Floor, e.Held = r.Int(), r.Int(), r.Int()
		return e
	}
	e.Kind = bus.ValueKind(r.Byte())
	if e.Kind != bus.Text && e.Kind != bus.Held {
		r.Fail(errors.New("a key has expired that is neither a text value nor a hold"))
	}
	return e
}

// readExpiries is the reverse of expiriesRecord. Changes of one time make one commit.
func readExpiries(r *pack.Reader) (commits []commit) {
	next := commit{log: r.Uint(), first: r.Uint(), txn: bus.TxnID{Coord: r.Text()}}
	if next.first == 0 {
		r.Fail(errors.New("a change has no number"))
	}
	for _, e := range pack.List(r, readExpiry) {
		next.time += e.later
		if len(commits) == 0 || e.later != 0 {
			commits = append(commits, next)
		}
		last := &commits[len(commits)-1]
		last.changes = append(last.changes, e.Outcome)
		next.first++
	}
	return commits
}
