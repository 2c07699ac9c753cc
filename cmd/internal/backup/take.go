package backup

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"io"
	"slices"
	"time"

	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/walk"
)

// Take writes one snapshot of every branch, a page at a time. It fails, and names the branch, if one is down or half restored.
// If a change of owner ends the snapshot, it starts again.
func Take(ctx context.Context, c *client.Client, out *PartialFile, progress func(Counts)) (made Contents, err error) {
	var w *writer
	err = walk.View(ctx, c, func(s *walk.Snapshot) error {
		if err := out.empty(); err != nil {
			return err
		}
		w = newWriter(out)
		made = Contents{Taken: time.Now(), Branches: s.Branches}
		if err := w.begin(&made); err != nil {
			return err
		}
		var blocks blockMaker
		return s.EachPage(ctx, []walk.Table{walk.Keys, walk.IdempotencyRecords, walk.UnsentEvents}, func(page *walk.Page) error {
			b := blocks.next(page)
			if len(b.records) == 0 {
				return nil
			}
			made.add(b)
			progress(made.Counts)
			return w.put(b.write)
		})
	})
	if err != nil {
		return made, err
	}
	return made, w.end()
}

// blockMaker makes a block of each page. It keeps the events of one transaction in one block, so that they are restored at once.
type blockMaker struct {
	carried []record // the events that the last page ended with, whose transaction may have more
}

func (m *blockMaker) next(page *walk.Page) *block {
	b := &block{page.Branch, slices.Grow(m.carried, len(page.Entries))}
	m.carried = nil
	for i := range page.Entries {
		b.records = append(b.records, recordOf(page, &page.Entries[i]))
	}
	if page.Table == walk.UnsentEvents && page.More {
		m.carried = b.detachLastTxn()
	}
	return b
}

// tableKinds has the kind of each table's records. Among keys, it goes by the key.
var tableKinds = map[walk.Table]kind{walk.IdempotencyRecords: idempotencyRecord, walk.UnsentEvents: event}

func recordOf(page *walk.Page, e *client.Entry) record {
	rec := record{kind: text, name: page.Name(e.Key), amount: e.Balance, floor: e.Floor, left: e.ExpiresIn}
	switch e.Kind {
	case client.Account:
		rec.kind = account
	case client.Held:
		rec.kind, rec.amount, rec.text = hold, e.Held, page.Name(e.HeldOn)
	default:
		rec.text = string(e.Data)
	}
	rec.kind = cmp.Or(tableKinds[page.Table], rec.kind)
	return rec
}

// writer gives each block its length and its checksum.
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
