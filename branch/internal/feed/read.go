package feed

import (
	"cmp"
	"slices"
	"time"

	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/threshold"
)

// maxReaders bounds the statements under way, and the watchers' requests. maxReads of them read the stream at a time.
var maxReaders, maxReads = threshold.New("feed.maxReaders", 4096, 1, 2), threshold.New("feed.maxReads", 16, 1)

// message is one of the stream's, of this branch.
type message struct {
	node.Span
	at   uint64
	data []byte
}

// tail is the latest messages, without a gap.
type tail struct {
	messages []*message
	addedAt  []time.Duration
	bytes    int64
}

// messageMemory is what a message of the tail counts for besides its data.
const messageMemory = 96

func (t *tail) add(m *message, now node.Now) {
	if n := len(t.messages); n > 0 && t.messages[n-1].Last+1 != m.First {
		*t = tail{}
	}
	t.messages, t.addedAt = append(t.messages, m), append(t.addedAt, now.Mono)
	t.bytes += int64(messageMemory + cap(m.data))
}

func (t *tail) trim(bytes int64, age time.Duration, now node.Now) {
	for len(t.messages) > 0 && (t.bytes > bytes || now.Mono-t.addedAt[0] > age) {
		t.bytes -= int64(messageMemory + cap(t.messages[0].data))
		t.messages[0], t.messages, t.addedAt = nil, t.messages[1:], t.addedAt[1:]
	}
}

// search returns the first message whose key is at least n, or nil.
func (t *tail) search(n uint64, key func(*message) uint64) *message {
	if at, _ := slices.BinarySearchFunc(t.messages, n, func(m *message, n uint64) int { return cmp.Compare(key(m), n) }); at < len(t.messages) {
		return t.messages[at]
	}
	return nil
}

// readers is those who read the changes.
type readers struct {
	statements int
	waiting    []*statement // for a change to be stored
	fresh      bool         // some of those have not been looked at
	watchers   int
	polling    []*watcher // for the same, in the order that they give up
	reviewed   uint64     // the last stored change that those have been told of

	reading int
	toRead  []func()
}

func (r *readers) readersWake() time.Duration {
	if r.fresh {
		return 0
	}
	wake := node.Never
	if len(r.polling) > 0 {
		wake = r.polling[0].until
	}
	if len(r.waiting) > 0 {
		wake = min(wake, r.waiting[0].until)
	}
	return wake
}

// settled returns the number up to which no change is still to be stored.
func (f *Feed) settled() uint64 {
	if len(f.pending) == 0 {
		return f.newest()
	}
	return max(f.pending[0].first-1, f.stored)
}

func (f *Feed) reviewReaders() {
	f.reviewStatements()
	f.reviewWatchers()
}

// fetch gets the branch's first message from the stream's message at on, or nil if there is none. Exact tells that only that
// very one is of use. Done may be called at once.
func (f *Feed) fetch(at uint64, exact bool, done func(*message, error)) {
	m := f.tail.search(at, func(m *message) uint64 { return m.at })
	switch {
	case at > f.reach:
		done(nil, nil)
		return
	case !f.Durable || m != nil && (m.at == at || m != f.tail.messages[0]):
		done(m, nil)
		return
	case f.reading == f.Thresholds.Of(maxReads):
		f.toRead = append(f.toRead, func() { f.fetch(at, exact, done) })
		return
	}
	f.reading++
	f.Ask(node.StreamRequest{Stream: node.Changes, Op: node.StreamNext, Seq: at, Quick: exact}, func(r *node.StreamResult) {
		for f.reading--; f.reading < f.Thresholds.Of(maxReads) && len(f.toRead) > 0; {
			next := f.toRead[0]
			f.toRead[0], f.toRead = nil, f.toRead[1:]
			next()
		}
		if r.Message == nil {
			f.sure = f.sure && r.Err == nil // the stream may have been deleted
			done(nil, r.Err)
		} else if span, ours := node.SpanOf(r.Message.Header); ours && len(r.Message.Data) > len(seqField) {
			done(&message{span, r.Message.Seq, r.Message.Data}, nil)
		} else {
			f.fetch(r.Message.Seq+1, false, done)
		}
	})
}
