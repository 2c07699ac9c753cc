package manager

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/txn"
)

// Aborted decides what becomes of a transaction whose attempt has aborted. The client of a whole one has seen nothing yet, so
// that can be run again unseen.
func (m *Manager) Aborted(t *txn.Txn, f *bus.Failure) {
	if t.State() == txn.Ended {
		return // its client has been told "unknown"
	}
	m.Budget.ChargeResults(&t.Account, 0)
	if !f.Cause.Deterministic() && f.Cause != bus.Canceled && f.Cause != bus.DryRun {
		t.Answer.Clear()
	}
	if !t.Whole || t.Canceled || !m.Drain.Allows(t) {
		m.endAborted(t, m.withoutRetry(t, f))
	} else if !m.retry(t, f) {
		m.endAborted(t, f)
	}
}

// retry starts a whole transaction's next attempt, and reports false if the failure calls for none.
func (m *Manager) retry(t *txn.Txn, f *bus.Failure) bool {
	launch := m.Launcher.Launch
	switch {
	case lostConflict(f):
		// It keeps its age, so in the end it is older than all its rivals.
		m.Stats.Abort(f.Cause)
		t.Retry = true
		t.Retries++
	case f.Handover && f.Branch != "" && !t.ContinuesSnapshot():
		// It waits for the branch's next owner, and holds no lock meanwhile.
		t.Retry = true
	case t.Key.LookingUp():
		return false
	case f == m.Budget.NoRoom() && !m.Launcher.Overdue(t):
		t.Retry = true
		launch = m.Launcher.AwaitRoom
	case t.Key.NeedsLookup(f):
		t.BecomeLookup(f)
	default:
		return false
	}
	t.Timeline.NoteRetry(m.Now.Mono, f)
	launch(m.Attempts.Open(m.Now.Mono, t))
	return true
}

// withoutRetry returns the failure to report for a transaction that may have no further attempt.
func (m *Manager) withoutRetry(t *txn.Txn, f *bus.Failure) *bus.Failure {
	// A whole transaction's client is promised a retry after these, so the cause is whatever stands in the way of that.
	promised := t.Whole && (lostConflict(f) || f.Handover)
	switch {
	case promised && t.Canceled:
		return &bus.Failure{Cause: bus.Canceled}
	case promised:
		return m.Drain.Failure()
	case t.Key.Preempted(f):
		return m.Budget.NoRoom() // unlike "too large", that lets the client try again, and find out about its key
	}
	return f
}

func (m *Manager) endAborted(t *txn.Txn, f *bus.Failure) {
	if t.Key.LookingUp() {
		t.Answer.Clear()
		f = t.Key.AfterLookup(f, t.Canceled)
	}
	m.End(t, bus.Aborted, f)
}

func lostConflict(f *bus.Failure) bool { return f.Cause == bus.Wounded || f.Cause == bus.Deadlock }
