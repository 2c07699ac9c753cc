package backup

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"io"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/dump"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/session"
)

// Take writes one snapshot of every branch, a page at a time. It fails, and names the branch, if one is down or half restored.
// If a handover ends the snapshot, it starts again.
func Take(ctx context.Context, c *client.Client, out *Draft, progress func(Counts)) (made Contents, err error) {
	var w *writer
	err = dump.View(ctx, c, func(tx *client.Tx, branches []string) error {
		if err := out.empty(); err != nil {
			return err
		}
		w, made = newWriter(out), Contents{}
		made.Taken, made.Branches = time.Now(), branches
		if err := w.begin(&made); err != nil {
			return err
		}
		for _, branch := range branches {
			for _, verb := range []bus.Verb{bus.Scan, bus.ScanOnce, bus.ScanEvents} {
				err := eachPage(ctx, tx, branch, verb, func(b *block) error {
					made.add(b)
					progress(made.Counts)
					return w.put(b.write)
				})
				if err != nil {
					return err
				}
			}
		}
		return nil
	})
	if err != nil {
		return made, err
	}
	return made, w.end()
}

func apiOp(op bus.Op) client.Op { return client.Op(session.OpOf(op)) }

var rowKinds = map[bus.Verb]kind{bus.ScanOnce: idempotencyKey, bus.ScanEvents: event}

// eachPage reads a branch's keys, its idempotency keys, or its unsent events.
func eachPage(ctx context.Context, tx *client.Tx, branch string, verb bus.Verb, take func(*block) error) error {
	var carried []record
	for op, more := (bus.Op{Verb: verb, Branch: branch, Limit: limits.ScanPage}), true; more; {
		values, err := tx.Do(ctx, apiOp(op))
		if err != nil {
			return err
		}
		page, b := &values[0], &block{branch, carried}
		for _, e := range page.Entries {
			rec := record{kind: text, name: e.Key[len(branch)+1:], amount: e.Balance, floor: e.Floor, left: e.ExpiresIn}
			switch e.Kind {
			case client.Account:
				rec.kind = account
			case client.Held:
				rec.kind, rec.amount, rec.text = hold, e.Held, e.HeldOn[len(branch)+1:]
			default:
				rec.text = string(e.Data)
			}
			op.Text = rec.name
			rec.kind = cmp.Or(rowKinds[verb], rec.kind)
			b.records = append(b.records, rec)
		}
		if more = page.More; verb != bus.Scan {
			op.Text = string(page.Data)
		}
		if verb == bus.ScanEvents && more {
			carried = b.cutLastTxn()
		}
		if len(b.records) == 0 {
			continue
		}
		if err := take(b); err != nil {
			return err
		}
	}
	return nil
}

// writer frames blocks.
type writer struct {
	out  io.Writer // to the file and to hash
	hash hash.Hash
	body *pack.Writer
}

func newWriter(out io.Writer) *writer {
	h := sha256.New()
	return &writer{out: io.MultiWriter(out, h), hash: h, body: pack.NewWriter()}
}

func (w *writer) begin(c *Contents) error {
	if _, err := w.out.Write(binary.BigEndian.AppendUint32([]byte(magic), version)); err != nil {
		return err
	}
	return w.put(c.writeHead)
}

func (w *writer) put(fill func(*pack.Writer)) error {
	w.body.Reset()
	fill(w.body)
	if _, err := w.out.Write(append(binary.BigEndian.AppendUint32(nil, uint32(w.body.Len())), w.body.Data()...)); err != nil {
		return err
	}
	_, err := w.out.Write(w.hash.Sum(nil)[:checkBytes])
	return err
}

func (w *writer) end() error { return w.put(func(*pack.Writer) {}) }
