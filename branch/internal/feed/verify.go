package feed

import (
	"bytes"
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/internal/node"
)

// Each message is conditional on the last of its subject, and says in its headers which changes it holds. After a takeover, or any
// put that has failed, the owner reads what follows the last message that it knows.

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
		end := r.Last
		switch {
		case !f.placed: // what is there is some other log's
			f.placed, f.strays.countedTo = true, end
			f.skipTo(end)
		case end < f.at:
			// The stream may be a new one, whose messages have the places of these.
			f.tail, f.watchers.shelf = tail{}, nil
			f.skipTo(end)
		case f.at < f.reach && f.reach <= end:
			// A stale look has sent the owner back, and it need not read everything again.
			f.read(f.reach, false, func(m *message, _ error) {
				if m != nil && m.at == f.reach && f.sealer.owns(m, f.log) && m.Last == f.stored {
					f.skipTo(m.at)
				}
				f.verify(end)
			})
			return
		}
		f.verify(end)
	})
}

func (f *Feed) reviewReach(r *node.StreamResult) {
	now := f.Now().Mono
	f.lookAt = now + lookTime
	switch {
	case r.End >= f.reach:
		f.shortUntil = 0
	case f.shortUntil == 0 || now < f.shortUntil:
		f.shortUntil, f.lookAt = cmp.Or(f.shortUntil, now+lostTime), now+lookTime/5
	default:
		f.Logger.Error("the stream of changes has lost what it held, so statements and watchers lack that", "branch", f.Name)
		f.reach, f.shortUntil, f.strays.countedTo = r.Last, 0, r.Last
		f.Write(f.stateRecord())
	}
}

// verify reads the messages on the branch's subject up to the last one, end, and then puts the next.
func (f *Feed) verify(end uint64) {
	if f.at < end {
		f.read(f.at+1, false, func(m *message, err error) {
			if m == nil {
				f.Fail(&node.StreamResult{Err: err})
				return
			}
			f.compare(m, end)
			f.verify(end)
		})
		return
	}
	f.strays.log(f.Branch)
	switch {
	case f.skipped:
		// Only the owner knows that the pending changes are still to be stored.
		f.Write(f.stateRecord())
		f.Sync(func() {
			f.skipped = false
			f.verify(end)
		})
	case f.hasDue():
		f.sure = true
		f.put()
	default:
		f.sure = true
		f.Done()
	}
}

// compare takes the message that follows the last one that is known.
func (f *Feed) compare(m *message, end uint64) {
	own, unseen := f.sealer.owns(m, f.log), m.at > f.furthest
	switch agreed := f.agreed(m); {
	case agreed > f.stored:
		if m.standing == unsealed {
			f.sealer.unsealedTo = m.at
			f.Write(f.stateRecord())
		}
		f.landed(node.Span{Log: m.Log, First: m.First, Last: agreed}, m.at)
	case own && unseen && !f.has(m.First):
		// Either this owner has been replaced, or its log is an older copy. No put of this history can have come so far.
		f.skipTo(max(m.at, end))
		f.strays.countedTo = f.at
		f.Sync(func() {
			f.Logger.Warn("the stream of changes has some that the log lacks, as after going back to a copy, and they are passed over", "branch", f.Name)
		})
	case own && !unseen:
		if f.has(m.First) {
			f.reach = max(f.reach, m.at) // the stream has not lost it after all
		}
		f.skipTo(m.at)
	default:
		f.strays.note(m.at)
		f.skipTo(m.at)
		f.Progress()
	}
}

// agreed returns the last of the pending changes that a message holds, or zero.
func (f *Feed) agreed(m *message) (last uint64) {
	if m.standing == stray {
		return 0
	}
	defer func() { f.encoder.commit = nil }()
	data := m.data
	for i := range f.pending {
		c := &f.pending[i]
		if c.log != m.Log || c.first > m.Last {
			break
		}
		if c.last() < m.First {
			continue
		}
		_, data, _ = bytes.Cut(data, fmt.Appendf(nil, `%s%d"`, seqField, max(c.first, m.First)))
		line, _, _ := bytes.Cut(data, []byte(separator))
		if f.encoder.begin(c); !bytes.Contains(line, f.encoder.stamp) {
			break
		}
		last = min(c.last(), m.Last)
	}
	return last
}

// skipTo goes on from a message that says nothing of the pending changes.
func (f *Feed) skipTo(at uint64) { f.at, f.furthest, f.skipped = at, max(f.furthest, at), true }
