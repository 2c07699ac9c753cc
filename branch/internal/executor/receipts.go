package executor

import (
	"cmp"
	"encoding/binary"
	"strings"
	"time"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/once"
)

// KeyLimits bound the idempotency keys.
type KeyLimits struct {
	// Lifetime counts from a key's commit, by the branch's own clock, which no step of a wall clock moves.
	Lifetime time.Duration
	// MaxBytes is where new keys are refused. None is ever dropped for it.
	MaxBytes int64
}

// KeyUsage describes the idempotency keys.
type KeyUsage struct {
	Count   int
	Bytes   int64
	Full    bool
	Refused uint64
}

// receipts is the idempotency keys.
type receipts struct {
	KeyLimits
	store *store.Store
	// claimed has the keys that drafts would add. A backup knows a key only by its hash, and so takes another lock for it.
	claimed map[once.Hash]bool
	refused uint64
}

// KeyUsage describes the idempotency keys.
func (b *Executor[O]) KeyUsage() KeyUsage {
	count, _, bytes := b.store.Receipts()
	return KeyUsage{Count: count, Bytes: bytes, Full: b.receipts.full(b.receipts.MaxBytes), Refused: b.receipts.refused}
}

// ExpireIdempotencyKeys drops up to so many of the idempotency keys that are due, and reports whether any are left.
func (b *Executor[O]) ExpireIdempotencyKeys(most int) (more bool) {
	return b.store.ExpireReceipts(b.clock, most)
}

func (r *receipts) full(limit int64) bool {
	_, segments, bytes := r.store.Receipts()
	return bytes+int64(len(r.claimed))*store.ReceiptBytes >= limit || segments+len(r.claimed) >= store.MaxSegments/2
}

func (r *receipts) claim(e *entry, op *bus.Op) refusal {
	receipt := &once.Record{Key: once.HashOf(op.Name), Digest: once.DigestOf(op.Text)}
	switch first, found := r.store.Receipt(&receipt.Key); {
	case !found:
		return r.admit(e, receipt, int64(r.Lifetime), r.MaxBytes)
	case first.Digest != receipt.Digest:
		return refusal{cause: bus.KeyReused}
	case op.Verb == bus.OnceAt:
		*receipt = first
		return refusal{cause: bus.Repeat, first: receipt}
	}
	return refusal{cause: bus.Repeat}
}

// restore claims a key from a backup, for the time that it has left. The backup's branch may have passed its limit, by the results
// of the transactions that were under way when it got there. So this may too.
func (r *receipts) restore(e *entry, op *bus.Op) refusal {
	receipt, err := once.ParseRecord(op.Name, op.Text)
	if err != nil {
		return refusal{cause: bus.Invalid, detail: err.Error()}
	}
	if _, found := r.store.Receipt(&receipt.Key); found || e.dirty {
		return refusal{cause: bus.Unmet}
	}
	limit, _ := add(r.MaxBytes, r.MaxBytes)
	return r.admit(e, &receipt, int64(op.TTL), limit)
}

func (r *receipts) admit(e *entry, receipt *once.Record, life, limit int64) refusal {
	switch {
	case e.dirty || r.claimed[receipt.Key]:
		return refusal{cause: bus.Busy, detail: "the idempotency key is being restored"}
	case r.full(limit):
		r.refused++
		return refusal{cause: bus.Busy, detail: "the branch is at its --max-key-memory, and takes no new idempotency key until some expire"}
	}
	r.give(e, receipt, life)
	return refusal{}
}

func (r *receipts) give(e *entry, receipt *once.Record, life int64) {
	r.claimed[receipt.Key] = true
	e.receipt, e.Left, e.dirty = receipt, life, true
}

// reclaim is Restore for an idempotency key.
func (r *receipts) reclaim(e *entry, c *Change) error {
	err := eachReceipt(c, func(receipt *once.Record, due int64) {
		if e.receipt == nil {
			r.give(e, new(*receipt), cmp.Or(c.Peak, int64(r.Lifetime)))
			e.amount = due
		}
	})
	if e.receipt == nil {
		return once.ErrMalformed
	}
	return err
}

// Sign adds a transaction's name and result to the idempotency key that its first operation has claimed.
func (d *WriteSet[O]) Sign(txn bus.TxnID, result string) {
	if receipt := d.keys[0].receipt; receipt != nil {
		receipt.Txn, receipt.Result = txn, result
	}
}

// appendReceipt appends a part of the Text of Receipts: the key's hash, the least time until which it is kept, and the rest of it.
func appendReceipt(b []byte, r *once.Record, due int64) []byte {
	return r.Append(binary.BigEndian.AppendUint64(append(b, r.Key[:]...), uint64(due)))
}

// eachReceipt reads a change of idempotency keys. Take must not keep the pointer.
func eachReceipt(c *Change, take func(r *once.Record, due int64)) (err error) {
	var r once.Record
	if c.Action == Receipt {
		r.Key, r.Digest = once.HashOf(strings.TrimPrefix(c.Name, oncePrefix)), once.DigestOf(c.Text)
		take(&r, c.Amount)
		return nil
	}
	for rest := c.Text; rest != ""; {
		if rest = rest[copy(r.Key[:], rest):]; len(rest) < 8 {
			return once.ErrMalformed
		}
		due := int64(binary.BigEndian.Uint64([]byte(rest[:8])))
		if rest, err = r.Parse(rest[8:]); err != nil {
			return err
		}
		take(&r, due)
	}
	return nil
}
