package coord

import (
	"fmt"
	"slices"

	"github.com/docker/go-units"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

var (
	// maxResultBytes is the budget for what transactions have read, from a branch's answer until their clients have it.
	maxResultBytes = threshold.New("coord.maxResultBytes", 128<<20, 300, 1000)
	// A request that cannot read more than muchBytes goes out at once.
	muchBytes = threshold.New("coord.muchBytes", 1<<20, 0)
)

// results keeps the transactions within maxResultBytes. From half of it on, a request that may read much waits before it goes
// out. The other half is for the answers to those that are out already. One that finds no room ends its attempt.
type results struct {
	m *machine

	bytes   int
	waiting []*attempt   // in the order of their coming
	refusal *bus.Failure // always the same, so that it can be told from a branch's
	excess  *bus.Failure // likewise, for a request that has read too much before all its branches have answered
	scan    node.Timer
}

func newResults(m *machine) results {
	budget := units.BytesSize(float64(m.env.Thresholds.Of(maxResultBytes)))
	return results{m: m, excess: tooMuchRead(), refusal: &bus.Failure{Cause: bus.Busy, Detail: fmt.Sprintf("coordinator %s holds its %s of results in progress", m.name, budget)}}
}

func (all *results) budget() int { return all.m.env.Thresholds.Of(maxResultBytes) }

// crowded also goes by the replies that NATS has yet to take, since those that wait for long are dropped.
func (all *results) crowded() bool {
	return all.bytes >= all.budget()/2 || all.m.port.Unsent > all.budget()/8
}

// charge sets how much the transaction counts for.
func (all *results) charge(t *txn, bytes int) {
	if bytes <= all.m.env.Thresholds.Of(limits.SmallResults) {
		bytes = 0
	}
	all.bytes += bytes - t.resultBytes
	t.resultBytes = bytes
}

func (all *results) mayReadMuch(ops []bus.Op) bool {
	most := 0
	for i := range ops {
		switch result := ops[i].Verb.Spec().Result; {
		case result == bus.ResultPage || result == bus.ResultEntries:
			return true
		case ops[i].Verb == bus.Get || ops[i].Verb == bus.Lookup:
			most += bus.MaxTextBytes
		case result == bus.ResultValue:
			most += limits.ItemMemory
		}
	}
	return most > all.m.env.Thresholds.Of(muchBytes)
}

// launch launches a new request, or has it wait.
func (all *results) launch(a *attempt) {
	if a.txn.reads && (all.crowded() || len(all.waiting) > 0) && all.mayReadMuch(a.txn.ops) {
		all.park(a)
	} else {
		all.m.launch(a)
	}
}

func (all *results) park(a *attempt) {
	a.parked, a.parkedAt, a.crowded = true, all.m.now.Mono, true
	all.waiting = append(all.waiting, a)
}

// overdue reports whether the latest request has waited for room as long as it may.
func (all *results) overdue(t *txn) bool { return all.m.now.Mono-t.askedAt >= limits.RoomWait }

// take counts the values that a part has just had, with the attempt's others. It returns why they cannot be kept, or nil.
func (all *results) take(a *attempt, p *part) *bus.Failure {
	t, bytes := a.txn, 0
	if !t.reads || t.outcome != nil {
		return nil
	}
	p.memory = limits.Memory(p.values)
	for i := range a.parts {
		bytes += a.parts[i].memory
	}
	all.charge(t, bytes)
	a.resultBytes = t.resultBytes
	switch {
	case t.resultBytes == 0 || all.bytes <= all.budget() || t.plain && !a.awaitsAnswer(): // the last are about to be sent, and not kept
		return nil
	case all.bytes-t.resultBytes >= all.budget():
		return all.refusal
	case t.resultBytes > all.budget() && a.readSize() > all.m.env.Thresholds.Of(limits.ReadBytes): // there may be many more branches to hear
		return all.excess
	}
	return nil
}

// readSize returns what the values so far count towards limits.ReadBytes.
func (a *attempt) readSize() (size int) {
	for i := range a.parts {
		for j := range a.parts[i].values {
			size += a.parts[i].values[j].Size()
		}
	}
	return size
}

// flush launches the requests that wait, if there is room, or else refuses those that are overdue.
func (all *results) flush() {
	m := all.m
	if all.crowded() && all.scan.Due(m.now, node.ScanInterval) {
		all.evictIdle()
	} else if all.crowded() {
		return
	}
	waiting := all.waiting
	all.waiting = nil
	for _, a := range waiting {
		switch {
		case a.phase == finished:
		case !all.crowded():
			m.noteParked(a)
			a.parked, a.crowded = false, false
			m.launch(a)
		case all.overdue(a.txn):
			m.abort(a, all.refusal)
		default:
			all.waiting = append(all.waiting, a)
		}
	}
}

// evictIdle takes room from those that could keep it for ever: an open transaction whose client has long had its answer, and a
// request that waits for a lock at one branch with the values of another.
func (all *results) evictIdle() {
	m := all.m
	if all.bytes < all.budget() && !slices.ContainsFunc(all.waiting, func(a *attempt) bool { return a.phase != finished }) {
		return
	}
	for _, a := range m.attempts.soFar() {
		switch t := a.txn; {
		case a.phase == finished || t.outcome != nil || t.resultBytes == 0:
		case t.working:
			if a.blocker() != nil && m.now.Mono-t.askedAt >= limits.IdleResults {
				m.interrupt(a, all.refusal)
			}
		case m.now.Mono-t.toldAt >= limits.IdleResults && !node.InTransit(m.now, t.toldAt, t.size, m.env.Thresholds):
			t.done, t.values, t.evicted = 0, nil, true
			all.charge(t, 0)
		}
	}
}
