package branch

import (
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// sliceAccounts is how many accounts are added up between two flushes. That takes about 0.1 ms.
var sliceAccounts = threshold.New("branch.sliceAccounts", 16<<10, 1, 40)

// suspended is the requests that are under way, and wait for no lock.
type suspended struct {
	// sliced have been put off, and take turns. Readers wait for a commit that is part of their snapshot.
	sliced, readers []*txn
}

func (s *suspended) putOff(t *txn) {
	t.suspended = true
	s.sliced = append(s.sliced, t)
}

// follow takes what has come of an operation on a snapshot.
func (s *suspended) follow(t *txn, r executor.Result[snapshot.Voter]) (executor.Progress, *bus.Failure) {
	switch r.Progress {
	case executor.Waiting:
		t.suspended, t.voter = true, r.Awaited
		s.readers = append(s.readers, t)
	case executor.Yielded:
		s.putOff(t)
	default:
	}
	return r.Progress, r.Failure
}

// wake returns when the next slice is due.
func (s *suspended) wake(now node.Now) time.Duration {
	if len(s.sliced) > 0 {
		return now.Mono
	}
	return node.Never
}

// runSlice begins a slice, and spends it on those who have waited longest. The next requests to arrive get what is left.
//
// Any part of a slice takes a transaction further. One that is put off again where it was would be so for ever, and stops the process.
func (p *participant) runSlice() {
	p.exec.Allow(p.env.Thresholds.Of(sliceAccounts))
	for s := &p.suspended; len(s.sliced) > 0 && p.exec.Allows(); {
		t := s.sliced[0]
		s.sliced[0], s.sliced = nil, s.sliced[1:]
		done, place := t.done, t.reads.Place()
		p.goOn(t)
		if n := len(s.sliced); n > 0 && s.sliced[n-1] == t && t.done == done && t.reads.Place() == place {
			p.err = fmt.Errorf("branch %s cannot go on: %s makes no progress in its %s, which is a fault in txbus", p.cfg.Name, t.id, t.ops[done].Verb)
			return
		}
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
