package coord

import (
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/snapshotter"
	"github.com/txbus/txbus/internal/node"
)

// A read-only transaction is an attempt like any other, but that its requests name a cut, and that it has nothing to
// confirm at its end.

// awaitsCut parks a read-only attempt that has no cut yet, and reports whether it is parked. One that has read nothing may
// still change its cut, which it does once if that lacks a branch which is up by now.
func (m *machine) awaitsCut(a *attempt) bool {
	if t := a.txn; t.continues() {
		a.reader = m.cutter.Share(t.snapshot.reader)
		return false
	}
	if a.reader == nil && m.mayYetAnswer(a) && m.cluster.Lacks() { // a later request may read that branch
		m.parking.parkEarly(a)
		return true
	}
	var needs []string
	for i := range a.parts {
		needs = append(needs, a.parts[i].token.Branch)
	}
	if a.reader != nil {
		cut := a.reader.Snapshot()
		lacking := cut != nil && slices.ContainsFunc(needs, func(branch string) bool { return !cut.Has(branch) })
		if !lacking || a.cutFor {
			a.parked = cut == nil
			return a.parked
		}
		m.cutter.Leave(a.reader)
	}
	a.reader, a.cutFor = m.cutter.Want(m.now, a, needs), len(needs) > 0
	a.parked = true
	return true
}

// onCut is told that an attempt has its cut, or why it gets none.
func (m *machine) onCut(a *attempt, f *bus.Failure) {
	if f != nil {
		m.abort(a, f)
	} else {
		m.launch(a)
	}
}

// joinCut ties the parts that the request reads to the owners that have the cut. It returns why one cannot be read, or nil.
func (a *attempt) joinCut() *bus.Failure {
	for i := range a.parts {
		p := &a.parts[i]
		if len(p.ops) == 0 {
			continue
		}
		a.cutFor = true
		switch kept := a.reader.Snapshot().Part(p.token.Branch); {
		case p.link.Down() != "":
			return node.Unavailable(p.token.Branch, p.link.Down())
		case kept == nil:
			return node.Unavailable(p.token.Branch, "it was not known when the snapshot began")
		case kept.Failure != nil:
			return kept.Failure
		case p.link.Moving():
			return p.link.Handover()
		case !node.SameOwner(kept.Token, p.link.FencingToken):
			return restarted(p.link, kept.Token, "it has restarted since the snapshot began")
		default:
			p.token = kept.Token
		}
	}
	return nil
}

// keptAt returns a read-only attempt's cut at the branch of a part that has been sent a request.
func (a *attempt) keptAt(p *part) *snapshotter.Part { return a.reader.Snapshot().Part(p.token.Branch) }

// endSnapshot commits a read-only attempt. COMMIT is sent once, as ABORT is: it only lets the branches drop their records.
func (m *machine) endSnapshot(a *attempt) {
	a.recallAll()
	for i := range a.parts {
		if p := &a.parts[i]; p.count > 0 {
			m.port.Send(p.link.Ops, &bus.Message{Kind: bus.KindCommit, Txn: a.id, Snapshot: a.reader.Snapshot().N, Tokens: []bus.FencingToken{p.token}})
		}
	}
	if t := a.txn; t.snapshot != nil && !t.continues() {
		t.snapshot.reader = m.cutter.Share(a.reader)
	}
	m.finish(a)
	m.conclude(a.txn, bus.Committed, nil)
}

// finish lets the branches forget an attempt, and its cut.
func (m *machine) finish(a *attempt) {
	if a.reader != nil {
		m.cutter.Leave(a.reader)
	}
	m.attempts.finish(a)
}
