// Package detect is the deadlock detector: one wait-for graph for the whole cluster, built from the
// branches' reports. It is a state machine inside a coordinator's, and keeps nothing that the next
// reports would not bring back. It imports bus, threshold and node.
package detect

import (
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

const (
	// retryAfter is how long a confirmation is awaited, and how often a wound is repeated.
	retryAfter = 250 * time.Millisecond
	// startOverAfter is how long a victim may go on waiting before it is taken to be out of reach.
	startOverAfter = 2 * time.Second
	// staleAfter is how long a report stands without being repeated.
	staleAfter = 4 * time.Second
	// A search visits about searchBudget vertices after its first pass, and the next one waits for
	// restPerVisit for each visit. The coordinator that hosts the detector thus keeps most of its time.
	restPerVisit = 500 * time.Nanosecond
)

var searchBudget = threshold.New("detect.searchBudget", 200_000, 1, 4)

// Detector finds deadlocks and picks their victims. Make one with New.
type Detector struct {
	port       *node.Port
	subjects   bus.Subjects
	thresholds threshold.Set

	reports   map[string]*report
	changed   bool
	notBefore time.Duration

	lastSuspect uint64
	suspects    map[uint64]*suspect
	victims     map[bus.TxnID]*victim
	review      node.Timer
}

// report is the lock queues of one branch that have waiters.
type report struct {
	epoch, seq uint64
	queues     []bus.Queue
	at         time.Duration
}

// suspect is a cycle in the reports, which are of different ages and may show one that never was. If each
// branch confirms that its waits have gone on ever since, they all stood at the moment that it was asked.
type suspect struct {
	cycle       []bus.Edge
	unconfirmed map[string]int // how many edges each branch has
	at          time.Duration
}

// victim is a transaction that has been picked to break a cycle, and wounded.
type victim struct {
	failure   *bus.Failure
	since, at time.Duration // its first wound, and its latest
}

// New returns a Detector that sends through port.
func New(port *node.Port, subjects bus.Subjects, thresholds threshold.Set) *Detector {
	return &Detector{
		port: port, subjects: subjects, thresholds: thresholds,
		reports: map[string]*report{}, suspects: map[uint64]*suspect{}, victims: map[bus.TxnID]*victim{},
	}
}

// Receive takes a report or a confirmation from a branch.
func (d *Detector) Receive(now node.Now, branch string, m *bus.Message) {
	token, _ := m.TokenOf(branch)
	switch old := d.reports[branch]; {
	case m.Kind == bus.KindConfirmed:
		d.onConfirmed(now, branch, m)
	case m.Kind != bus.KindWaits:
		d.port.Malformed++
	case old == nil || token.Epoch > old.epoch || token.Epoch == old.epoch && m.Seq > old.seq:
		d.reports[branch] = &report{epoch: token.Epoch, seq: m.Seq, queues: m.Queues, at: now.Mono}
		d.changed = d.changed || len(m.Queues) > 0
	}
}

func (d *Detector) onConfirmed(now node.Now, branch string, m *bus.Message) {
	s := d.suspects[m.Seq]
	if s == nil || s.unconfirmed[branch] == 0 {
		return
	}
	if len(m.Edges) != s.unconfirmed[branch] {
		// The branch has moved on, and its next report is on the way.
		if r := d.reports[branch]; r != nil && r.at <= s.at {
			r.queues = nil
		}
		delete(d.suspects, m.Seq)
		d.changed = true
		return
	}
	delete(s.unconfirmed, branch)
	if len(s.unconfirmed) > 0 {
		return
	}
	delete(d.suspects, m.Seq)
	if slices.ContainsFunc(s.cycle, func(e bus.Edge) bool { return d.victims[e.Waiter] != nil }) {
		d.changed = true // another cycle's victim breaks this one too
		return
	}
	v := &victim{since: now.Mono, failure: &bus.Failure{Cause: bus.Deadlock, Branch: s.cycle[0].Branch, Name: s.cycle[0].Name, Cycle: s.cycle}}
	d.victims[s.cycle[0].Waiter] = v
	d.wound(now, s.cycle[0].Waiter, v)
}

func (d *Detector) wound(now node.Now, id bus.TxnID, v *victim) {
	v.at = now.Mono
	d.port.Send(d.subjects.Inbox(id.Coord), &bus.Message{Kind: bus.KindWound, Txn: id, Failure: v.failure})
}

// Flush searches if anything has changed, and returns when to call it again.
func (d *Detector) Flush(now node.Now) time.Duration {
	if len(d.reports)+len(d.suspects)+len(d.victims) == 0 {
		return node.Never
	}
	if d.review.Due(now, retryAfter) {
		d.expire(now)
	}
	if d.changed && now.Mono >= d.notBefore {
		d.search(now)
	}
	if d.changed {
		return min(d.notBefore, d.review.At)
	}
	return d.review.At
}

// expire drops what has gone stale, and wounds again the victims that still wait.
func (d *Detector) expire(now node.Now) {
	maps.DeleteFunc(d.reports, func(_ string, r *report) bool { return now.Mono-r.at > staleAfter })
	before := len(d.suspects)
	maps.DeleteFunc(d.suspects, func(_ uint64, s *suspect) bool { return now.Mono-s.at >= retryAfter })
	d.changed = d.changed || len(d.suspects) < before
	if len(d.victims) == 0 {
		return
	}
	waiting := map[bus.TxnID]bool{}
	for _, r := range d.reports {
		for i := range r.queues {
			for _, w := range r.queues[i].Waiters {
				waiting[w.Txn] = true
			}
		}
	}
	for _, id := range slices.SortedFunc(maps.Keys(d.victims), bus.TxnID.Compare) {
		switch v := d.victims[id]; {
		case now.Mono-v.at < retryAfter:
		case !waiting[id]:
			delete(d.victims, id)
		case now.Mono-v.since < startOverAfter:
			d.wound(now, id, v)
		default:
			d.startOver()
			return
		}
	}
}

// startOver forgets whom the detector has picked. A search leaves those out, so one that is out of reach could hide a later cycle for
// ever. From the whole graph every detector picks alike, and so does the one in the victim's own coordinator.
func (d *Detector) startOver() {
	clear(d.victims)
	clear(d.suspects)
	d.changed = true
}

func (d *Detector) search(now node.Now) {
	g := newGraph()
	for _, branch := range slices.Sorted(maps.Keys(d.reports)) {
		queues := d.reports[branch].queues
		for i := range queues {
			g.addQueue(branch, &queues[i])
		}
	}
	for id := range d.victims {
		g.remove(id)
	}
	for _, s := range d.suspects {
		g.remove(s.cycle[0].Waiter)
	}
	d.changed = !g.deadlocks(d.thresholds.Of(searchBudget), func(cycle []bus.Edge) { d.confirm(now, cycle) })
	d.notBefore = now.Mono + time.Duration(g.work)*restPerVisit
}

func (d *Detector) confirm(now node.Now, cycle []bus.Edge) {
	byBranch := map[string][]bus.Edge{}
	for _, e := range cycle {
		byBranch[e.Branch] = append(byBranch[e.Branch], e)
	}
	d.lastSuspect++
	s := &suspect{cycle: cycle, unconfirmed: map[string]int{}, at: now.Mono}
	d.suspects[d.lastSuspect] = s
	for _, branch := range slices.Sorted(maps.Keys(byBranch)) {
		s.unconfirmed[branch] = len(byBranch[branch])
		d.port.Send(d.subjects.BranchControl(branch), &bus.Message{Kind: bus.KindConfirm, Seq: d.lastSuspect, Edges: byBranch[branch]})
	}
}
