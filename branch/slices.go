package branch

import (
	"cmp"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// sliceAccounts is how many accounts are added up between two flushes. That takes about 0.1 ms.
const sliceAccounts = 16 << 10

// suspended is the requests that are under way, and wait for no lock.
type suspended struct {
	// sliced are in a long scan or sum, and take turns. Readers wait for a commit that is part of their snapshot.
	sliced, readers []*txn
}

func (s *suspended) add(t *txn) {
	t.suspended = true
	if t.voter == nil {
		s.sliced = append(s.sliced, t)
	} else {
		s.readers = append(s.readers, t)
	}
}

// wake returns when the next slice is due.
func (s *suspended) wake(now node.Now) time.Duration {
	if len(s.sliced) > 0 {
		return now.Mono
	}
	return node.Never
}

// runSlice begins a slice, and spends it on those who have waited longest. The next requests to arrive get what is left.
func (p *participant) runSlice() {
	p.books.Allow(cmp.Or(p.env.Slice, sliceAccounts))
	for s := &p.suspended; len(s.sliced) > 0 && p.books.Allows(); {
		t := s.sliced[0]
		s.sliced[0], s.sliced = nil, s.sliced[1:]
		p.goOn(t)
	}
}

// reviewReaders goes on with the readers whose wait is over.
func (p *participant) reviewReaders() {
	var ready []*txn
	p.suspended.readers = slices.DeleteFunc(p.suspended.readers, func(t *txn) bool {
		fate, doubt := t.voter.Fate(p.now.Mono - t.cut.MadeAt)
		over := fate != bus.Prepared || doubt != "" || t.state != running || t.cut.Closed()
		if over {
			ready = append(ready, t)
		}
		return over
	})
	for _, t := range ready {
		p.goOn(t)
	}
}

func (p *participant) goOn(t *txn) {
	t.suspended, t.voter = false, nil
	if t.state == running {
		p.run(t)
	}
}
