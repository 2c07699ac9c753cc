package feed

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// maxReaders bounds the statements under way, and the watchers' requests. maxReads of them read the stream at a time.
var maxReaders, maxReads = threshold.New("feed.maxReaders", 4096, 1, 2), threshold.New("feed.maxReads", 16, 1)

// tail is the latest messages, without a gap.
type tail struct {
	messages []*message
	addedAt  []time.Duration
	bytes    int64
}

// messageMemory is what a message in memory counts for besides its data.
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

// from returns the messages from the first that has a change, or a later one.
func (t *tail) from(seq uint64) []*message { return t.messages[firstEnding(t.messages, seq):] }

// find returns the message at a place, or nil.
func (t *tail) find(at uint64) *message {
	if i, found := slices.BinarySearchFunc(t.messages, at, func(m *message, at uint64) int { return cmp.Compare(m.at, at) }); found {
		return t.messages[i]
	}
	return nil
}

// firstEnding returns the index of the first message that ends with a change or a later one.
func firstEnding(messages []*message, seq uint64) int {
	i, _ := slices.BinarySearchFunc(messages, seq, func(m *message, seq uint64) int { return cmp.Compare(m.Last, seq) })
	return i
}

// readers is those who read the changes.
type readers struct {
	statements int
	waiting    []*statement // for a change to be stored
	fresh      bool         // some of those have not been looked at
	watchers   watchers

	reading int
	toRead  []func()
}

func (r *readers) readersWake() time.Duration {
	switch {
	case r.fresh:
		return 0
	case len(r.waiting) > 0:
		return min(r.watchers.wake(), r.waiting[0].until)
	}
	return r.watchers.wake()
}

// settled returns the number up to which no change is still to be stored.
func (f *Feed) settled() uint64 {
	if len(f.pending) == 0 {
		return f.newest()
	}
	return max(f.pending[0].first-1, f.stored)
}

// fetch is read for a statement or a watcher, which take turns. Done may be called at once.
func (f *Feed) fetch(at uint64, exact bool, done func(*message, error)) {
	switch m := f.tail.find(at); {
	case m != nil || at > f.reach || !f.Durable:
		done(m, nil)
		return
	case f.reading == f.Thresholds.Of(maxReads):
		f.toRead = append(f.toRead, func() { f.fetch(at, exact, done) })
		return
	}
	f.reading++
	f.read(at, exact, func(m *message, err error) {
		for f.reading--; f.reading < f.Thresholds.Of(maxReads) && len(f.toRead) > 0; {
			next := f.toRead[0]
			f.toRead[0], f.toRead = nil, f.toRead[1:]
			next()
		}
		f.sure = f.sure && err == nil // the stream may have been deleted
		done(m, err)
	})
}

var errVanished = errors.New("a message of the stream was there, and now is not")

// read gets the first message on the branch's subject from a place on, or nil if there is none. Exact tells that one of the
// branch's own has been at that very place, and that no other is of use.
func (f *Feed) read(at uint64, exact bool, done func(*message, error)) {
	f.Ask(node.StreamRequest{Stream: node.Changes, Op: node.StreamNext, Seq: at, Quick: exact}, func(r *node.StreamResult) {
		if r.Message == nil {
			done(nil, r.Err)
			return
		}
		m := f.sealer.examine(r.Message)
		if m.standing == sealed && m.after >= m.at {
			m.standing = stray // it is a copy from a former stream
		}
		if m.standing != sealed || m.after+1 >= at || exact && m.at == at {
			done(m, nil)
			return
		}
		// It is a copy, unless it comes right after the message that it names.
		f.Ask(node.StreamRequest{Stream: node.Changes, Op: node.StreamNext, Seq: m.after + 1}, func(r *node.StreamResult) {
			if r.Message == nil || r.Message.Seq > m.at {
				done(nil, cmp.Or(r.Err, errVanished))
				return
			}
			if r.Message.Seq != m.at {
				m.standing = stray
			}
			done(m, nil)
		})
	})
}
