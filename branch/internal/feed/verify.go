package feed

import (
	"bytes"
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/internal/node"
)

// Each message is conditional on the branch's last, and says in its headers which changes it holds. After a takeover, or any put
// that has failed, the owner reads what follows the last message that it knows.

const (
	// lookTime is how often an idle branch looks at the stream.
	lookTime = 5 * time.Second
	// lostTime is how long the stream must seem to have lost its end before that is believed. A leader that has lost its
	// quorum may answer for 10 s.
	lostTime = 12 * time.Second
)

func (f *Feed) look() {
	f.Ask(node.StreamRequest{Stream: node.Changes, Op: node.StreamLook, Age: f.age}, func(r *node.StreamResult) {
		if r.Err != nil {
			f.Fail(r)
			return
		}
		f.Limits = *r
		f.reviewReach(r)
		end := node.FeedEnd{At: r.Last, Last: r.LastChange}
		if r.Last < f.at {
			f.tail = tail{} // the stream may be a new one, whose messages have the numbers of these
			f.skipTo(r.Last, end)
		} else {
			f.verify(end)
		}
	})
}

func (f *Feed) reviewReach(r *node.StreamResult) {
	now := f.Now().Mono
	f.lookAt = now + lookTime
	switch {
	case r.End >= f.reach:
		f.shortUntil = 0
		if r.LastChange != 0 && r.LastChange <= f.stored {
			f.reach = max(f.reach, r.Last) // it has not lost them after all
		}
	case f.shortUntil == 0 || now < f.shortUntil:
		f.shortUntil, f.lookAt = cmp.Or(f.shortUntil, now+lostTime), now+lookTime/5
	default:
		f.Logger.Error("the stream of changes has lost what it held, so statements and watchers lack that", "branch", f.Name)
		f.reach, f.shortUntil = r.Last, 0
		f.Write(f.stateRecord())
	}
}

// verify reads the branch's messages, as far as they may hold pending changes.
func (f *Feed) verify(end node.FeedEnd) {
	switch {
	case f.at < end.At && end.Last != 0 && end.Last <= f.settled():
		f.skipTo(end.At, end)
	case f.at < end.At:
		f.Ask(node.StreamRequest{Stream: node.Changes, Op: node.StreamNext, Seq: f.at + 1}, func(r *node.StreamResult) { f.compare(r, end) })
	case f.hasDue():
		f.sure = true
		f.put()
	default:
		f.sure = true
		f.Done()
	}
}

func (f *Feed) compare(r *node.StreamResult, end node.FeedEnd) {
	m := r.Message
	if m == nil {
		f.Fail(r)
		return
	}
	span, ours := node.SpanOf(m.Header)
	if !ours || span.Log != f.log && (len(f.pending) == 0 || span.Log != f.pending[0].log) {
		f.skipTo(m.Seq, end)
		return
	}
	agreed := f.agreed(span, m.Data)
	if agreed >= span.First {
		f.landed(node.Span{Log: span.Log, First: span.First, Last: agreed}, m.Seq)
	}
	if agreed == span.Last {
		f.verify(end)
		return
	}
	// Either this owner has been replaced, or its log is a copy that has been restored, and its numbers have been used.
	f.Sync(func() {
		f.Logger.Warn("the stream of changes has some that the log lacks, as after a restore, so the numbers jump", "branch", f.Name)
		start := max(f.unusedNumber(), end.Last+2)
		f.shift(start)
		f.Write(shiftRecord(start))
		f.failStatements("its changes have been given new numbers")
		f.skipTo(m.Seq, end)
	})
}

// agreed returns the number up to which the log has the same changes as a message.
func (f *Feed) agreed(span node.Span, data []byte) uint64 {
	last := min(span.Last, f.newest())
	defer func() { f.encoder.commit = nil }()
	for i := range f.pending {
		c := &f.pending[i]
		if c.log != span.Log || c.first > last {
			break
		}
		if c.last() < span.First {
			continue
		}
		_, data, _ = bytes.Cut(data, fmt.Appendf(nil, `%s%d"`, seqField, max(c.first, span.First)))
		line, _, _ := bytes.Cut(data, []byte(separator))
		if f.encoder.begin(c); !bytes.Contains(line, f.encoder.stamp) {
			return c.first - 1
		}
	}
	return last
}

// skipTo goes on from a message that says nothing of the pending changes. Only the owner knows that they are still to be stored.
func (f *Feed) skipTo(at uint64, end node.FeedEnd) {
	f.at = at
	f.Write(f.stateRecord())
	f.Sync(func() { f.verify(end) })
}
