package coord

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// A coordinator that is to stop has left its queue groups, and tells its clients to move. It finishes the work that it has.
// After a while it aborts what is left of its clients' transactions, which they can run again elsewhere. Text and JSON have
// nobody to do that for them, so they get longer. Last it waits for the commits in flight.

// leastDrain stands in for a shorter Config.Drain, and clientsDrain is the most of that for clients' transactions.
const leastDrain, clientsDrain = 100 * time.Millisecond, 500 * time.Millisecond

type drainStage uint8

const (
	serving    drainStage = iota
	finishing             // it takes no new transaction from a client
	plainOnly             // the clients' are aborted
	concluding            // all are, but for those that may have committed
	stopped
)

type drain struct {
	stage drainStage
	began time.Duration
	until time.Duration // the stage ends then at the latest
}

func (m *machine) Stop(now node.Now) {
	m.now = now
	if m.drain.stage != serving {
		return
	}
	m.drain = drain{finishing, now.Mono, now.Mono + min(max(m.cfg.Drain, leastDrain), clientsDrain)}
	m.cluster.Leave()
	m.beat()
}

// finishes reports whether a transaction may go on.
func (m *machine) finishes(t *txn) bool {
	return m.drain.stage < plainOnly || t.plain && m.drain.stage < concluding
}

// takes is the same for a request that has just come.
func (m *machine) takes(t *txn) bool {
	return m.finishes(t) && (m.drain.stage == serving || t.plain || t.step > 1)
}

// stageDone reports whether the present stage has nothing to wait for. The first also waits for the clients to leave: a
// request of theirs may be on its way, and the branches would have to remember the commits that they have not acknowledged.
func (m *machine) stageDone() bool {
	switch m.drain.stage {
	case finishing:
		return m.sessions.Len() == 0 && !m.attempts.any(func(a *attempt) bool { return a.phase < lingering })
	case plainOnly:
		return !m.keeper.active() && !m.attempts.any(func(a *attempt) bool { return a.txn.plain && a.txn.outcome == nil })
	default:
		return !m.attempts.any(func(a *attempt) bool { return a.phase == voting || a.phase == committing })
	}
}

// reviewDrain moves a stop on, and returns when to call it again.
func (m *machine) reviewDrain() time.Duration {
	for d := &m.drain; d.stage != serving && d.stage != stopped; {
		if m.now.Mono < d.until && !m.stageDone() {
			return d.until
		}
		if d.stage++; d.stage == stopped {
			m.sayGoodbye()
			break
		}
		if d.until = d.began + m.cfg.Drain; d.stage == concluding {
			d.until = m.now.Mono + node.DrainTime
		}
		for _, a := range m.attempts.soFar() {
			if !m.finishes(a.txn) {
				m.interrupt(a, m.stopping())
			}
		}
	}
	return node.Never
}

func (m *machine) stopping() *bus.Failure {
	return &bus.Failure{Cause: bus.Unavailable, Detail: "coordinator " + m.name + " is stopping", Handover: true}
}

// sayGoodbye spares branches and clients the wait for missed heartbeats.
func (m *machine) sayGoodbye() {
	for _, a := range m.attempts.soFar() {
		if a.txn.plain && a.phase == voting {
			m.conclude(a.txn, bus.Unknown, &bus.Failure{Cause: bus.Unavailable, Detail: m.stopping().Detail})
		}
	}
	m.beat()
	m.port.Send(m.coordBeats, &bus.Message{Kind: bus.KindBye})
	for _, s := range m.sessions.All() {
		m.port.Send(s.Reply, &bus.Message{Kind: bus.KindExpired, Ref: bus.Ref{Session: s.ID}, Stage: bus.Moving})
	}
}
