package coord

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/once"
)

// launch sends the transaction's latest request to the branches, or parks it until that is wise.
func (m *machine) launch(a *attempt) {
	t := a.txn
	if !a.parked {
		a.parkedAt = m.now.Mono
	}
	a.parked = false
	prepare := t.end == bus.EndCommit && t.writes()
	if f := m.enlist(a, prepare); f != nil {
		m.noteParked(a)
		m.abort(a, f)
		return
	}
	if a.parked || m.parkForHandover(a) || prepare && m.parkUntilFresh(a) || t.usage.ReadOnly && m.awaitsCut(a) {
		return
	}
	m.noteParked(a)
	a.deal(t.ops)
	end := bus.EndOpen
	switch {
	case t.usage.ReadOnly:
		if f := a.joinCut(); f != nil {
			m.abort(a, f)
			return
		}
	case (prepare || t.end == bus.EndDryRun) && a.mustGather():
		a.gathering = true
	case t.end == bus.EndDryRun:
		a.phase, end = confirming, t.dryRunEnd()
	case prepare:
		a.phase, end = voting, bus.EndPrepare
	case t.end == bus.EndCommit && (len(t.ops) == 0 || len(a.parts) <= 1):
		a.phase, end = confirming, bus.EndConfirm
	}
	for i := range a.parts {
		p := &a.parts[i]
		p.count += uint64(len(p.ops))
		p.end = end
		p.pending = len(p.ops) > 0 || p.end != bus.EndOpen
	}
	m.sendRequests(a, t.size)
	m.evaluate(a)
}

// mustGather reports whether all the operations must be done before any vote: for the values that an idempotency key keeps, or
// because events go in the order of their votes, and so must not be voted on while a lock is still awaited. A dry run's
// verdict releases its locks, so it too must have all of them first.
func (a *attempt) mustGather() bool {
	t := a.txn
	return t.stores && t.whole && anyReads(t.ops) || (t.publishes || t.end == bus.EndDryRun) && len(a.parts) > 1 && len(t.ops) > 0
}

// enlist pins the attempt to each branch that the request names. It may park the attempt instead.
func (m *machine) enlist(a *attempt, prepare bool) *bus.Failure {
	t := a.txn
	for i := range t.ops {
		if needsNoBranch(&t.ops[i]) {
			continue
		}
		if f := m.enlistAt(a, t.ops[i].Branch); f != nil || a.parked {
			return f
		}
	}
	if t.everywhere() {
		if f := m.enlistAll(a); f != nil || a.parked {
			return f
		}
	}
	for i := range a.parts {
		if token, first := a.parts[i].token, a.parts[0].token; node.InMemory(token) != node.InMemory(first) {
			return mixed(token, first)
		}
		// A client that loses this coordinator asks the branches by the pins that it knows. It can get a
		// true answer only if no attempt uses a newer one.
		if prepare && !t.plain && a.parts[i].link.NewerThan(t.view) {
			return &bus.Failure{Cause: bus.StaleView}
		}
	}
	return nil
}

// mixed returns the failure of a transaction across a durable branch and one in memory, whose restart would undo its part. Such
// branches refuse to start beside each other, but may have been out of touch then.
func mixed(inMemory, durable bus.FencingToken) *bus.Failure {
	if node.InMemory(durable) {
		inMemory, durable = durable, inMemory
	}
	return node.Unavailable(inMemory.Branch, "it is in memory, and branch "+durable.Branch+" is durable: "+node.OneKind)
}

// enlistAt pins the attempt to a branch, unless it is already, or else parks it.
func (m *machine) enlistAt(a *attempt, name string) *bus.Failure {
	if a.partAt(name) != nil || a.recall(name) {
		return nil
	}
	switch l := m.cluster.Link(name); {
	case l == nil && m.mayYetAnswer(a):
		m.parking.parkEarly(a)
	case l == nil && m.cluster.MayExist(name):
		return node.Unavailable(name, node.NotHeard)
	case l == nil:
		return &bus.Failure{Cause: bus.UnknownBranch, Branch: name}
	case l.Down() != "":
		return node.Unavailable(name, l.Down())
	default:
		a.parts = append(a.parts, part{link: l, token: l.FencingToken})
	}
	return nil
}

// mayYetAnswer reports whether the attempt should wait for a branch that has never answered.
func (m *machine) mayYetAnswer(a *attempt) bool {
	return m.cluster.Forming(a.parkedAt) && m.now.Mono < a.parkedAt+node.Youth
}

// parkForHandover reports whether the request is for a branch that is between two owners, and so has to wait. It can only
// if nothing has been sent there.
func (m *machine) parkForHandover(a *attempt) bool {
	for i := range a.parts {
		if p := &a.parts[i]; p.count == 0 && p.link.Moving() {
			m.parking.park(a, p.link)
			return true
		}
	}
	return false
}

// parkUntilFresh asks the participants that have been silent for a sign of life, and reports whether
// there are any.
func (m *machine) parkUntilFresh(a *attempt) bool {
	for i := range a.parts {
		l := a.parts[i].link
		if l.HeardSince(a.parkedAt - cluster.Freshness) {
			continue
		}
		m.cluster.Ask(m.now, l)
		if !a.parked {
			m.parking.park(a, l)
		}
	}
	return a.parked
}

// prepareGathered asks for the votes of a transaction whose values are all known.
func (m *machine) prepareGathered(a *attempt) {
	t := a.txn
	if t.stores && t.whole {
		t.result = once.EncodeResult(t.ops.Body(), t.values)
	}
	if err := once.CheckResult(t.result); err != nil {
		t.done, t.values = 0, nil
		m.abort(a, limits.Refusal(err))
		return
	}
	a.gathering = false
	if t.end == bus.EndDryRun {
		m.followUp(a, confirming, t.dryRunEnd())
	} else {
		m.followUp(a, voting, bus.EndPrepare)
	}
}

// followUp ends a request whose operations are all done.
func (m *machine) followUp(a *attempt, next phase, end bus.End) {
	a.phase = next
	m.endRound(a)
	for i := range a.parts {
		p := &a.parts[i]
		p.continues = end != bus.EndConfirm && len(p.ops) > 0
		p.ops, p.end = nil, end
		p.pending, p.received = true, false
	}
	m.sendRequests(a, 0)
}
