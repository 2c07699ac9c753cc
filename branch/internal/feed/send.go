package feed

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// A message costs a sync, which commits compete for. So a change waits for more, and messages keep a pace, unless a statement
// needs them or there are batchChanges.
const linger, pace = 5 * time.Millisecond, 50 * time.Millisecond

var (
	batchChanges = threshold.New("feed.batchChanges", 256, 1, 3)
	// A statement reads whole messages, so they are small, unless a backlog of manyChanges must be worked off.
	messageBytes      = threshold.New("feed.messageBytes", 48<<10, 1, 500)
	largeMessageBytes = threshold.New("feed.largeMessageBytes", 256<<10, 800)
	manyChanges       = threshold.New("feed.manyChanges", 4096, 2, 4)
)

type sender struct {
	// The changes up to logged are in the log, and it has been asked to tell of those up to asked.
	logged, asked      uint64
	sure               bool          // nothing follows the message at, as far as this owner knows
	skipped            bool          // the log has yet to hear of at
	shortUntil         time.Duration // see reviewReach
	pacedUntil, lookAt time.Duration
	encoder            encoder
}

// Flush goes on with the sending, and with the readers. The log must be pumped after it.
func (f *Feed) Flush() {
	if !f.on && len(f.pending) == 0 {
		return
	}
	if newest := f.newest(); !f.Durable {
		f.logged, f.asked = newest, newest
	} else if newest > f.asked {
		f.asked = newest
		f.Eventually(func() { f.logged = max(f.logged, newest) })
	}
	for f.sendAt() <= f.Now().Mono {
		if f.Begin(); f.sure && f.hasDue() || !f.Durable {
			f.put()
		} else {
			f.look()
		}
	}
	f.tail.trim(f.cfg.TailBytes, f.age, f.Now())
	f.reviewStatements()
	f.watchers.review()
}

// Wake returns when to call Flush again.
func (f *Feed) Wake() time.Duration {
	if f.newest() > f.asked && len(f.pending) > 0 {
		return 0
	}
	return min(f.sendAt(), f.readersWake())
}

// Drained reports whether waiting a moment would send no more.
func (f *Feed) Drained() bool { return len(f.pending) == 0 || f.Trouble() != "" }

// hasDue reports whether a change is logged, and not stored.
func (f *Feed) hasDue() bool { return len(f.pending) > 0 && f.settled() < f.logged }

func (f *Feed) sendAt() time.Duration {
	switch {
	case len(f.pending) == 0 && f.on && f.Durable && !f.sure:
		return f.Backlog.Wake() // so that the stream is there for its consumers, and trouble shows at once
	case len(f.pending) == 0 && f.on && f.Durable:
		return max(f.Backlog.Wake(), f.lookAt)
	case !f.hasDue():
		return node.Never
	case f.Count >= f.Thresholds.Of(batchChanges) || len(f.waiting) > 0:
		return f.Backlog.Wake()
	}
	return max(f.Backlog.Wake(), f.pending[0].addedAt+linger, f.pacedUntil)
}

func (f *Feed) landed(span node.Span, at uint64) {
	before := f.Count
	f.advance(span, at)
	f.Stored += uint64(before - f.Count)
	f.strays.countedTo = at
	f.Progress()
	if f.Durable {
		f.Write(messageRecord(span, at))
	}
}

func (f *Feed) put() {
	span, data := f.encode()
	if limit := f.MessageLimit(); len(data) > limit && f.Durable {
		f.sure = false
		f.Fail(&node.StreamResult{Refused: true, Err: fmt.Errorf(
			"change %d has %d bytes, and max_payload or their stream's max_msg_size leaves room for %d", span.First, len(data), limit)})
		return
	}
	m := &message{Span: span, standing: sealed, after: f.at, prev: min(f.reach, f.at), data: data}
	done := func(at uint64) {
		m.at = at
		f.landed(span, at)
		f.tail.add(m, f.Now())
		f.Done()
	}
	if !f.Durable {
		done(f.at + 1)
		return
	}
	f.pacedUntil, f.lookAt = f.Now().Mono+pace, f.Now().Mono+lookTime
	p := node.Publication{Subject: f.Subjects.Changes(f.Name), Header: f.sealer.header(m), Data: data}
	f.Ask(node.StreamRequest{Stream: node.Changes, Op: node.StreamPut, Seq: f.at, Messages: []node.Publication{p}}, func(r *node.StreamResult) {
		if r.Err != nil || r.Conflict {
			f.sure = false
			f.Fail(r)
		} else {
			done(r.Last)
		}
	})
}

// encode returns the next message, which has at least one change.
func (f *Feed) encode() (span node.Span, b []byte) {
	limit := f.MessageLimit()
	if f.Count < f.Thresholds.Of(manyChanges) || !f.Durable || f.Trouble() != "" {
		limit = min(limit, f.Thresholds.Of(messageBytes))
	}
	limit = min(limit, f.Thresholds.Of(largeMessageBytes))
	span = node.Span{Log: f.pending[0].log, First: max(f.pending[0].first, f.stored+1)}
	span.Last, f.encoder.branch = span.First-1, f.Name
	b = append(make([]byte, 0, min(200*f.Count, limit)+lineBytes), '[')
commits:
	for i := range f.pending {
		c := &f.pending[i]
		if c.log != span.Log || c.first > span.Last+1 || c.last() > f.logged {
			break
		}
		f.encoder.begin(c)
		for seq := span.Last + 1; seq <= c.last(); seq++ {
			change, end := &c.changes[seq-c.first], len(b)
			if seq > span.First {
				b = append(b, separator...)
			}
			var prev, follows uint64
			if change.Kind == bus.Account {
				prev = f.link(change.Name)
			}
			if seq == span.First {
				follows = f.follows(seq)
			}
			if b = f.encoder.append(b, change, seq, prev, follows); len(b) >= limit && seq > span.First {
				b = b[:end]
				break commits
			}
			span.Last = seq
		}
	}
	f.encoder.commit = nil
	return span, append(b, ']')
}
