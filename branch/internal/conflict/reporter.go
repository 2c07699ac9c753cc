package conflict

import (
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/contention"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const (
	// A report waits for the previous one by minReportGap, and by gapPerRequest for each entry that it had. The work of reporting thus
	// stays a small share of the time, however long the queues are.
	minReportGap  = time.Millisecond
	gapPerRequest = 50 * time.Microsecond
	// A partition can keep a branch from the detector, or the detector from a victim's coordinator. So while any wait has lasted for
	// longWait, every coordinator gets a report that often, and its own detector can find the cycle.
	longWait = time.Second
)

// Reporter tells the deadlock detector of a branch's waits, under the policy that has one. Reports get lost and arrive late, so each
// holds every queue and not a change, and they are repeated while anybody waits. The caller sets the exported fields.
//
// It leaves out the lock requests that wound nobody, since those give way by themselves.
type Reporter struct {
	Proc       *process.Process
	Log        *term.Log
	Txns       *txn.Table
	Locks      *lock.Table[*txn.Txn]
	Contention *contention.Counter

	// Of the last report.
	seq     uint64
	changes uint64 // the lock table's count
	empty   bool

	notBefore, by time.Duration // the next one
	toAll         node.Timer    // paces the reports to every coordinator
}

// Flush sends a report if one is due, and returns when the next may be. The cluster's detector is that of the oldest coordinator
// that is alive. Every branch comes to the same choice, and a successor's graph fills from the next reports.
func (r *Reporter) Flush() time.Duration {
	if r.Proc.Self.Policy != bus.Detect {
		return node.Never
	}
	if due := r.due(); r.Proc.Now.Mono < due {
		return due
	}
	queues, toAll := r.next()
	m := bus.Message{Kind: bus.KindWaits, Seq: r.seq, Tokens: []bus.FencingToken{{Branch: r.Proc.Name, Epoch: r.Log.Epoch()}}, Queues: queues}
	if toAll {
		for _, c := range r.Txns.Coordinators.Linked() {
			r.Proc.Port.Send(r.Proc.Subjects.Detector(c.Name), &m)
		}
	} else if c := r.Txns.Coordinators.Oldest(); c != nil {
		r.Proc.Port.Send(r.Proc.Subjects.Detector(c.Name), &m)
	}
	return r.by
}

func (r *Reporter) due() time.Duration {
	switch {
	case r.Locks.Waiting() == 0 && (r.empty || r.seq == 0):
		return node.Never
	case r.changes != r.Locks.Changes:
		return r.notBefore
	}
	return r.by
}

// next returns the queues of a new report, and whether it goes to every coordinator.
func (r *Reporter) next() (queues []bus.Queue, toAll bool) {
	now, requests, lasting := r.Proc.Now, 0, false
	for _, name := range r.Locks.Contended() {
		q := bus.Queue{Name: name}
		for _, h := range r.Locks.Holders(name) {
			q.Holders = appendRequest(q.Holders, h, h.Held(), 0)
		}
		for _, w := range r.Locks.Waiters(name) {
			q.Waiters = appendRequest(q.Waiters, w, w.Wanted(), w.Since())
			lasting = lasting || now.Mono-w.Owner.Wait().Since >= longWait
		}
		queues = append(queues, q)
		requests += len(q.Holders) + len(q.Waiters)
	}
	r.seq++
	r.changes, r.empty = r.Locks.Changes, requests == 0
	r.notBefore = now.Mono + minReportGap + time.Duration(requests)*gapPerRequest
	r.by = max(r.notBefore, now.Mono+txn.RepeatInterval)
	return queues, lasting && r.toAll.Due(now, longWait)
}

func appendRequest(requests []bus.LockRequest, request *lock.Request[*txn.Txn], mode bus.Mode, since int64) []bus.LockRequest {
	if request.NeverWounds {
		return requests
	}
	t := request.Owner
	return append(requests, bus.LockRequest{Txn: t.ID, Mode: mode, Retry: t.Retry, Age: t.Age, Since: since})
}

// OnConfirm tells the detector which of a cycle's waits have gone on without a break since it heard of them.
func (r *Reporter) OnConfirm(from string, m *bus.Message) {
	confirmed := slices.DeleteFunc(m.Edges, func(e bus.Edge) bool { return !r.stands(&e) })
	for _, e := range confirmed {
		r.Contention.InCycle(r.Txns.Find(e.Waiter))
	}
	r.Proc.Port.Send(r.Proc.Subjects.Detector(from), &bus.Message{Kind: bus.KindConfirmed, Seq: m.Seq, Edges: confirmed})
}

func (r *Reporter) stands(e *bus.Edge) bool {
	waiter := r.Txns.Find(e.Waiter)
	if waiter == nil || waiter.State() != txn.Waiting {
		return false
	}
	waiting := waiter.Wait().Request
	if waiting.Name != e.Name || waiting.Since() != e.Since {
		return false
	}
	blocks := func(other *lock.Request[*txn.Txn]) bool {
		return other.Owner.ID == e.Blocker && !other.NeverWounds && r.Locks.Blocks(other, waiting)
	}
	return slices.ContainsFunc(r.Locks.Holders(e.Name), blocks) || slices.ContainsFunc(r.Locks.Waiters(e.Name), blocks)
}
