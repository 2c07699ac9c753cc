package manager

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/slowlog"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
)

// End gives the client the outcome. Only the first counts: an attempt may go on after Unknown.
func (m *Manager) End(t *txn.Txn, outcome bus.TxnState, f *bus.Failure) {
	now := m.Now.Mono
	switch t.State() {
	case txn.Ended:
		return
	case txn.New:
		t.Timeline.Begin(now, 0) // it was canceled before it came
	case txn.Working:
		m.Env.Port.Effort.Time += now - t.Request.At
	case txn.Open, txn.Evicted:
		m.SlowLog.NoteClient(&t.Timeline, now-t.Answer.At)
	}
	t.End(outcome, f)
	m.closeAccount(t)
	m.count(t)
	t.Tell(now)
	t.Trim()
}

func (m *Manager) closeAccount(t *txn.Txn) {
	if t.Client() != txn.Attached {
		m.Budget.Close(&t.Account)
		return
	}
	stored := 0
	if f := t.Outcome.Failure; f != nil {
		stored = len(f.Result)
	}
	m.Budget.CloseUnacknowledged(&t.Account, t.Answer.Values, stored)
}

// count adds a transaction that has ended to the statistics, and to the log of slow ones.
func (m *Manager) count(t *txn.Txn) {
	o := &t.Outcome
	switch o.State {
	case bus.Committed:
		m.Stats.Commit(m.Now.Mono - t.Request.At)
	case bus.Aborted:
		m.Stats.Abort(o.Failure.Cause)
	default:
		m.Stats.Unknown()
	}
	if m.SlowLog.IsSlow(m.Now.Mono, &t.Timeline) && !clientRunsAgain(t) {
		m.SlowLog.Add(*m.Now, &t.Timeline, slowlog.Entry{Txn: o.ID, State: o.State, Failure: o.Failure, Retries: t.Retries})
	}
}

// clientRunsAgain reports whether the client will come back with the transaction. Its last try then accounts for this one's time.
func clientRunsAgain(t *txn.Txn) bool {
	f := t.Outcome.Failure
	return t.Client() == txn.Attached && f != nil && (f.Handover || f.Cause == bus.StaleView || t.ClientRetries && lostConflict(f))
}

// Cancel aborts a transaction that has not ended, if it still can be. Why may be "".
func (m *Manager) Cancel(t *txn.Txn, why string) {
	f := &bus.Failure{Cause: bus.Canceled, Detail: why}
	t.Canceled = true
	if t.State() == txn.New {
		m.End(t, bus.Aborted, f)
		return
	}
	a := t.Attempt
	if t.Whole && !a.State().Waits() && a.Interruption() == nil {
		a.Collect(a.Tally().Succeeded, m.Env.Thresholds) // the operations before the one that waits have their answers
	}
	m.Protocol.Interrupt(a, f)
}

// AbortForOperator is `txbus abort`, which is told on the subject reply how the attempt ends. It takes the path of a wound, so it
// can come too late but never do harm.
func (m *Manager) AbortForOperator(id bus.TxnID, reply string) {
	switch a := m.Attempts.Find(id); {
	case a == nil:
		m.Env.Port.Answer(reply, node.NotOpen)
	case a.State().Undecided():
		a.Operator, a.Txn.Canceled = reply, true
		m.Protocol.Interrupt(a, &bus.Failure{Cause: bus.Canceled, Detail: node.ByOperator})
	default:
		m.Env.Port.Answer(reply, a.Txn.Outcome.State.String())
	}
}

// Detach parts a transaction from its session. Its client is txn.Acknowledged or txn.Gone.
func (m *Manager) Detach(t *txn.Txn, client txn.Client) {
	t.Detach(m.Now.Mono, client)
	if t.State() != txn.Ended {
		m.Cancel(t, "the client has gone")
		return
	}
	m.Budget.Acknowledge(&t.Account)
	if client == txn.Acknowledged {
		m.Protocol.Acknowledged(t)
	}
}
