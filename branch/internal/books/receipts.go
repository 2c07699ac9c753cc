package books

import (
	"cmp"
	"math"
	"strings"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
)

// Untimed stands for the clock at a commit that is being redone, when nothing tells what it read.
const Untimed = math.MinInt64

// receipts is the idempotency keys. One lives from its commit, by the branch's own clock, which no step of a wall clock
// moves.
type receipts struct {
	store    *store.Store
	lifetime int64

	// The receipt of an Untimed commit waits for the next reading of the clock.
	clocked bool // there has been one
	untimed []Change
}

func (r *receipts) claim(e *entry, op *bus.Op) refusal {
	switch receipt := r.store.Receipt(op.Name); {
	case receipt == nil:
		e.text, e.peak = op.Text, r.lifetime
		e.dirty = true
		return refusal{}
	case receipt.Digest == op.Text:
		return refusal{cause: bus.Repeat}
	}
	return refusal{cause: bus.KeyReused}
}

// restore claims a key from a backup, for the time that it had left.
func (r *receipts) restore(e *entry, op *bus.Op) refusal {
	if e.dirty || r.store.Receipt(op.Name) != nil {
		return refusal{cause: bus.Unmet}
	}
	e.text, e.peak = op.Text, op.Amount
	e.dirty = true
	return refusal{}
}

// commit keeps the key of a transaction that commits.
func (r *receipts) commit(c *Change, clock int64) {
	switch {
	case clock != Untimed:
		r.keepFrom(c, clock)
	case r.clocked:
		r.untimed = append(r.untimed, *c)
	default:
		r.keep(c, c.Amount) // from before branches had a clock, so the change has the time itself
	}
}

func (r *receipts) keepFrom(c *Change, committedAt int64) {
	r.keep(c, expiry(c, committedAt, r.lifetime))
}

func expiry(c *Change, committedAt, usualLifetime int64) int64 {
	expires, _ := add(committedAt, cmp.Or(c.Peak, usualLifetime))
	return max(expires, c.Amount)
}

func (r *receipts) keep(c *Change, expires int64) {
	r.store.AddReceipt(store.Receipt{Key: strings.TrimPrefix(c.Name, oncePrefix), Digest: c.Text, Expires: expires})
}

// Advance takes a reading of the branch's clock from after all the commits so far, and expires what is due.
func (b *Books[O]) Advance(clock int64) {
	r := &b.receipts
	for i := range r.untimed {
		r.keepFrom(&r.untimed[i], clock)
	}
	r.clocked, r.untimed = true, nil
	r.store.Expire(clock)
}
