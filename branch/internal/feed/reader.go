package feed

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// maxReaders bounds the statements under way, and the watchers' requests. maxReads of them read the stream at a time.
var maxReaders, maxReads = threshold.New("feed.maxReaders", 4096, 1, 2), threshold.New("feed.maxReads", 16, 1)

// reader gets the messages on the branch's subject, from memory or from the stream.
type reader struct {
	branch  *relay.Branch
	subject *subject

	tail     tail
	searched *searchCache // or nil

	reading int      // fetches under way
	queued  []func() // those that wait while maxReads are
}

func (r *reader) dropCaches() { r.tail, r.searched = tail{}, nil }

// owns reports whether a message is one that the branch has written under a log's identity, in this history or in another.
func (r *reader) owns(m *message, log uint64) bool { return r.subject.signer.owns(m, log) }

// fetch is read for a statement or a watcher. It tries the tail first, and keeps to maxReads. Done may be called at once.
func (r *reader) fetch(at uint64, exact bool, done func(*message, error)) {
	switch m := r.tail.find(at); {
	case m != nil || at > r.subject.readTo || !r.branch.Durable:
		done(m, nil)
		return
	case r.reading == r.branch.Thresholds.Of(maxReads):
		r.queued = append(r.queued, func() { r.fetch(at, exact, done) })
		return
	}
	r.reading++
	r.read(at, exact, func(m *message, err error) {
		r.reading--
		for r.reading < r.branch.Thresholds.Of(maxReads) && len(r.queued) > 0 {
			next := r.queued[0]
			r.queued[0], r.queued = nil, r.queued[1:]
			next()
		}
		r.subject.verified = r.subject.verified && err == nil // the stream may have been deleted
		done(m, err)
	})
}

var errVanished = errors.New("a message of the stream was there, and now is not")

// read gets the first message on the branch's subject from a sequence on, or nil if there is none. Exact tells that one of the
// branch's own has been at that very sequence, and that no other is of use.
func (r *reader) read(at uint64, exact bool, done func(*message, error)) {
	r.branch.Ask(node.StreamRequest{Stream: node.Changes, Op: node.StreamNext, Seq: at, AnyReplica: exact}, func(result *node.StreamResult) {
		if result.Message == nil {
			done(nil, result.Err)
			return
		}
		m := r.subject.signer.parse(result.Message)
		if m.origin == signed && m.after >= m.at {
			m.origin = stray // it is a copy from a former stream
		}
		if m.origin != signed || m.after+1 >= at || exact && m.at == at {
			done(m, nil)
			return
		}
		// It is a copy, unless it comes right after the message that it names.
		r.branch.Ask(node.StreamRequest{Stream: node.Changes, Op: node.StreamNext, Seq: m.after + 1}, func(result *node.StreamResult) {
			if result.Message == nil || result.Message.Seq > m.at {
				done(nil, cmp.Or(result.Err, errVanished))
				return
			}
			if result.Message.Seq != m.at {
				m.origin = stray
			}
			done(m, nil)
		})
	})
}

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

// find returns the message at a stream sequence, or nil.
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
