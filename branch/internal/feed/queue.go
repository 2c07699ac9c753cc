package feed

import (
	"bytes"
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// What a commit and a change count for towards the backlog, besides their text.
const commitBytes, changeBytes = 96, 96

// A statement reads whole messages, so they are small, unless a backlog of manyChanges must be worked off.
var (
	messageBytes      = threshold.New("feed.messageBytes", 48<<10, 1, 500)
	largeMessageBytes = threshold.New("feed.largeMessageBytes", 256<<10, 800)
	manyChanges       = threshold.New("feed.manyChanges", 4096, 2, 4)
)

// commit is the changes of one transaction, or of one batch of expiries.
type commit struct {
	log      uint64 // the identity of the log that has numbered them
	first    uint64 // the number of the first
	time     int64  // in Unix microseconds
	txn      bus.TxnID
	metadata *record.Metadata // nil for expiries, which have nothing to do with each other
	changes  []executor.Outcome
	addedAt  time.Duration
}

func (c *commit) isExpiry() bool { return c.metadata == nil }

func (c *commit) last() uint64 { return c.first + uint64(len(c.changes)) - 1 }

func (c *commit) bytes() int64 {
	size := commitBytes
	if !c.isExpiry() {
		size += len(c.metadata.Memo)
		for _, key := range c.metadata.Others {
			size += len(key)
		}
	}
	for i := range c.changes {
		size += changeBytes + len(c.changes[i].Name) + len(c.changes[i].Text)
	}
	return int64(size)
}

// queue is the commits whose changes are not all in the stream yet, in the order of their numbers.
type queue struct {
	branch   *relay.Branch
	backlog  *relay.Backlog // whose Count and Bytes it keeps
	numbers  *numbers
	pointers *backPointers
	encoder  encoder

	pending []commit // never changed in place, since a checkpoint shares it
	// The changes up to stored are in the stream. Those up to logged are durable in the log, and only those may be sent. The log has
	// been asked to tell when those up to awaited are.
	stored, logged, awaited uint64
}

func (q *queue) add(c commit) {
	c.addedAt = q.branch.Now().Mono
	q.pending = append(q.pending, c)
	q.backlog.Bytes += c.bytes()
	q.backlog.Count += int(c.last() - min(max(q.stored, c.first-1), c.last()))
}

// advance drops the changes up to a span's last, which the message at holds, and points their accounts to that message. It reports
// whether any was pending.
func (q *queue) advance(span node.Span, at uint64) bool {
	before := q.stored
	for ; len(q.pending) > 0 && q.pending[0].log == span.Log; q.pending = q.pending[1:] {
		c := &q.pending[0]
		for seq := max(c.first, q.stored+1); seq <= min(c.last(), span.Last); seq++ {
			if change := &c.changes[seq-c.first]; change.Kind == bus.Account && seq >= span.First {
				q.pointers.set(change.Name, at)
			}
			q.stored = seq
			q.backlog.Count--
		}
		if c.last() > span.Last {
			break
		}
		q.backlog.Bytes -= c.bytes()
	}
	if len(q.pending) == 0 {
		q.pending = nil
	}
	return q.stored != before
}

// settled returns the number up to which no change is still to be stored.
func (q *queue) settled() uint64 {
	if len(q.pending) == 0 {
		return q.numbers.newest()
	}
	return max(q.pending[0].first-1, q.stored)
}

// hasDue reports whether a change is logged, and not stored.
func (q *queue) hasDue() bool { return len(q.pending) > 0 && q.settled() < q.logged }

// lastPending returns the number of an account's last change that is not stored, or zero.
func (q *queue) lastPending(name string) uint64 {
	for i := len(q.pending) - 1; i >= 0; i-- {
		c := &q.pending[i]
		for j := len(c.changes) - 1; j >= 0; j-- {
			if c.changes[j].Name == name {
				return c.first + uint64(j)
			}
		}
	}
	return 0
}

// encode returns the next message, which has at least one change.
func (q *queue) encode() (span node.Span, b []byte) {
	limit := q.backlog.MessageLimit()
	if q.backlog.Count < q.branch.Thresholds.Of(manyChanges) || !q.branch.Durable || q.backlog.Trouble() != "" {
		limit = min(limit, q.branch.Thresholds.Of(messageBytes))
	}
	limit = min(limit, q.branch.Thresholds.Of(largeMessageBytes))
	span = node.Span{Log: q.pending[0].log, First: max(q.pending[0].first, q.stored+1)}
	span.Last = span.First - 1
	b = append(make([]byte, 0, min(200*q.backlog.Count, limit)+lineBytes), '[')
commits:
	for i := range q.pending {
		c := &q.pending[i]
		if c.log != span.Log || c.first > span.Last+1 || c.last() > q.logged {
			break
		}
		q.encoder.begin(c)
		for seq := span.Last + 1; seq <= c.last(); seq++ {
			change, end := &c.changes[seq-c.first], len(b)
			if seq > span.First {
				b = append(b, separator...)
			}
			var prev, follows uint64
			if change.Kind == bus.Account {
				prev = q.pointers.get(change.Name)
			}
			if seq == span.First {
				follows = q.numbers.follows(seq)
			}
			b = q.encoder.append(b, change, seq, prev, follows)
			if len(b) >= limit && seq > span.First {
				b = b[:end]
				break commits
			}
			span.Last = seq
		}
	}
	q.encoder.commit = nil
	return span, append(b, ']')
}

// lastHeldBy returns the last of the pending changes that a message holds, or zero. Another history may have used the same numbers, so
// the transactions and their times must agree too.
func (q *queue) lastHeldBy(m *message) (last uint64) {
	if m.origin == stray {
		return 0
	}
	defer func() { q.encoder.commit = nil }()
	data := m.data
	for i := range q.pending {
		c := &q.pending[i]
		if c.log != m.Log || c.first > m.Last {
			break
		}
		if c.last() < m.First {
			continue
		}
		_, data, _ = bytes.Cut(data, fmt.Appendf(nil, `%s%d"`, seqField, max(c.first, m.First)))
		line, _, _ := bytes.Cut(data, []byte(separator))
		q.encoder.begin(c)
		if !bytes.Contains(line, q.encoder.txnFields) {
			break
		}
		last = min(c.last(), m.Last)
	}
	return last
}
