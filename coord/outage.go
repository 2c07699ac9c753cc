package coord

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/internal/node"
)

// What becomes of the attempts at a branch that is down, has restarted, or is gone for good.

const (
	// doubtAfter is how long a missing participant may hold up an attempt before those who wait for its
	// locks elsewhere are failed. In memory its client is then told "unknown" too.
	doubtAfter = time.Second
	// takeoverTime is how long the client of a durable branch waits for it to come back with the truth, once it is down.
	takeoverTime = 15 * time.Second
)

// linkChanged ends what cannot go on after a branch has gone down, begun to move, or come back under a new pin.
func (m *machine) linkChanged(l *cluster.Link) {
	for _, a := range m.attempts.soFar() {
		p := a.partAt(l.Branch)
		if p == nil || p.link != l {
			continue
		}
		m.noteOutage(a, p)
		switch {
		case a.phase == voting && !p.pending:
			if l.Moving() && a.blocker() != nil { // its vote there would hold the handover up
				m.interrupt(a, l.Handover())
			}
		case a.reader != nil && !p.pending && (!a.parked || p.count > 0):
			// A snapshot holds nothing there, and may never read there again.
		case a.phase > voting:
			m.resendAt(a, l)
		case l.Down() != "":
			m.interrupt(a, node.Unavailable(l.Branch, l.Down()))
		case a.parked && p.count == 0:
			p.token = l.FencingToken // nothing has been sent under the old one
		case l.Moving():
			m.interrupt(a, l.Handover())
		case !node.SameOwner(p.token, l.FencingToken):
			if a.why != nil {
				m.resendAt(a, l)
			}
			m.interrupt(a, restarted(l, p.token, "it has restarted"))
		case p.token.Link != l.Link:
			m.interrupt(a, node.Unavailable(l.Branch, "it lost touch with the coordinator"))
		}
	}
	m.parking.awaken(l)
	m.parking.unparkEarly(m.launch)
}

// resendAt asks a link's new owner at once for what the attempt awaits.
func (m *machine) resendAt(a *attempt, l *cluster.Link) {
	if l.Down() == "" && !l.Moving() && a.partAt(l.Branch).pending {
		m.sendRequests(a, 0)
	}
}

// restarted returns the failure for a pin of a former owner. If the new one has the same log, another try can go on from there.
func restarted(l *cluster.Link, token bus.FencingToken, why string) *bus.Failure {
	f := node.Unavailable(l.Branch, why)
	f.Handover = l.Succeeds(token)
	return f
}

// linkDropped takes whatever a forgotten branch has not said as lost.
func (m *machine) linkDropped(l *cluster.Link) {
	for _, a := range m.attempts.soFar() {
		p := a.partAt(l.Branch)
		if p == nil || p.link != l || !p.pending {
			continue
		}
		p.pending = false
		if a.phase == voting {
			p.standing = bus.Lost
			m.evaluate(a)
		} else {
			m.reviewRound(a)
		}
	}
}

// missing returns a participant that is down and has not voted, or nil.
func (a *attempt) missing() *part {
	for i := range a.parts {
		if p := &a.parts[i]; p.pending && p.link.Down() != "" {
			return p
		}
	}
	return nil
}

// reviewStuck stops a client from waiting for ever for a participant that is down. The attempt itself
// goes on until that participant is back.
func (m *machine) reviewStuck(a *attempt) {
	p := a.missing()
	if p == nil || !a.stuck {
		a.stuck, a.stuckAt = p != nil, m.now.Mono
		return
	}
	patience := doubtAfter
	if p.link.Durable {
		patience = takeoverTime
	}
	switch {
	case m.now.Mono-a.stuckAt < patience:
	case a.tally().committed:
		m.commit(a)
	default:
		m.conclude(a.txn, bus.Unknown, node.Unavailable(p.token.Branch, p.link.Down()))
	}
}

func (m *machine) sendDoubts(a *attempt) {
	if !a.stuck || m.now.Mono-a.stuckAt < doubtAfter {
		return
	}
	why := &bus.Failure{Cause: bus.Unavailable, Branch: a.missing().token.Branch}
	for i := range a.parts {
		if p := &a.parts[i]; p.standing == bus.Prepared {
			m.port.Send(p.link.Upkeep, &bus.Message{Kind: bus.KindDoubt, Txn: a.id, Tokens: []bus.FencingToken{p.token}, Failure: why})
		}
	}
}
