package branch

import (
	"cmp"
	"strings"
	"time"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
)

// An idempotency key lives from its commit, by the branch's own clock, which no step of a wall clock moves.

// clockStep is how far the wall clock may move against the branch's before the log is told.
const clockStep = time.Second

// receiptClock is what a participant needs to time its receipts.
type receiptClock struct {
	// A replay cannot tell when a commit was stored, so its receipt waits for the next reading of the clock.
	clocked bool // it has had one
	untimed []record.Change

	wallOffset int64 // of the wall clock from the branch's, when the log was last told
}

func (p *participant) claimOnce(a *access, op *bus.Op) bus.Cause {
	switch receipt := p.store.Receipts.Find(op.Name); {
	case receipt == nil:
		a.dirty, a.text = true, op.Text
		a.peak = int64(p.cfg.KeyLifetime)
		return 0
	case receipt.Digest == op.Text:
		return bus.Repeat
	}
	return bus.KeyReused
}

// commitReceipt keeps the key of a transaction that commits.
func (p *participant) commitReceipt(c *record.Change) {
	switch {
	case p.log != nil:
		p.keepReceipt(c, p.log.Clock(p.now))
	case p.receipts.clocked:
		p.receipts.untimed = append(p.receipts.untimed, *c)
	default:
		p.applyChange(c) // a vote of format 1 has the time itself
	}
}

func (p *participant) keepReceipt(c *record.Change, committedAt int64) {
	expires, _ := add(committedAt, cmp.Or(c.Peak, int64(p.cfg.KeyLifetime)))
	p.store.Receipts.Add(receiptOf(c, max(expires, c.Amount)))
}

func receiptOf(c *record.Change, expires int64) store.Receipt {
	return store.Receipt{Key: strings.TrimPrefix(c.Name, oncePrefix), Digest: c.Text, Expires: expires}
}

// Advance takes a reading of the branch's clock. It is part of journal.State.
func (p *participant) Advance(clock int64) {
	for i := range p.receipts.untimed {
		p.keepReceipt(&p.receipts.untimed[i], clock)
	}
	p.receipts.clocked, p.receipts.untimed = true, nil
	p.store.Receipts.Expire(clock)
}

// tickReceipts expires keys. After a step of the wall clock it makes an append, since the next owner reckons the time
// that has passed from the last entry, and would count the step.
func (p *participant) tickReceipts() {
	clock := p.log.Clock(p.now)
	p.Advance(clock)
	offset := p.now.Wall - clock
	if step := time.Duration(offset - p.receipts.wallOffset); step.Abs() > clockStep {
		p.receipts.wallOffset = offset
		p.prove(func() {})
	}
}
