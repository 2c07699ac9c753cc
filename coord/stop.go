package coord

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/drain"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
)

// Stop begins an orderly stop. Package drain describes its stages.
func (m *machine) Stop(now node.Now) {
	*m.now = now
	if m.drain.Stage() != drain.Serving {
		return
	}
	m.drain.Advance(now.Mono)
	m.cluster.Leave()
	m.beat()
}

// advanceStop moves a stop on, if one has begun, and returns when to call it again.
func (m *machine) advanceStop() time.Duration {
	for m.drain.Stage() != drain.Serving && m.drain.Stage() != drain.Stopped {
		if m.now.Mono < m.drain.Deadline() && !m.stageDone() {
			return m.drain.Deadline()
		}
		m.drain.Advance(m.now.Mono)
		if m.drain.Stage() == drain.Stopped {
			m.sayGoodbye()
			break
		}
		for _, a := range m.attempts.List() {
			if !m.drain.Allows(a.Txn) {
				m.protocol.Interrupt(a, m.drain.Failure())
			}
		}
	}
	return node.Never
}

// stageDone reports whether the present stage has nothing to wait for. The first also waits for the clients to leave: a
// request of theirs may be on its way, and the branches would have to remember the commits that they have not acknowledged.
func (m *machine) stageDone() bool {
	switch m.drain.Stage() {
	case drain.Finishing:
		return m.frames.Sessions.Len() == 0 && !m.attempts.Any(func(a *txn.Attempt) bool {
			return a.State().Undecided() || a.State() == txn.Committing
		})
	case drain.SessionlessOnly:
		return !m.keeper.Active() && !m.attempts.Any(func(a *txn.Attempt) bool {
			return a.Txn.Client() == txn.Sessionless && a.Txn.State() != txn.Ended
		})
	default:
		return !m.attempts.Any(func(a *txn.Attempt) bool { return a.State().Votes() || a.State() == txn.Committing })
	}
}

// sayGoodbye spares branches and clients the wait for missed heartbeats. A client without a session cannot ask the branches how
// its vote has ended, and so is told "unknown".
func (m *machine) sayGoodbye() {
	for _, a := range m.attempts.List() {
		if a.Txn.Client() == txn.Sessionless && a.State().Votes() {
			m.manager.End(a.Txn, bus.Unknown, &bus.Failure{Cause: bus.Unavailable, Detail: m.drain.Failure().Detail})
		}
	}
	m.beat()
	m.env.Port.Send(m.coordBeats, &bus.Message{Kind: bus.KindBye})
	m.frames.SayGoodbye()
}
