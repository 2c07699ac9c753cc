// Package logmonitor keeps what a process knows of its log from outside it: the stream's limits and settings, and the register.
// An operator can change those at any time, and JetStream tells nobody. So an owner polls: often while its log grows, seldom while
// it does not, and whenever somebody asks how it is.
//
// It imports process and term, and knows no transaction.
package logmonitor

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const (
	// An owner polls at these intervals: when it has been asked, while its log grows, and otherwise.
	askedInterval, busyInterval, idleInterval = 100 * time.Millisecond, time.Second, 5 * time.Second
	// staleTime is how long a poll may go unanswered before the owner says that it does not know.
	staleTime = 400 * time.Millisecond
	// Confirmations is how many polls in a row must find another log than the expected one before a process believes it.
	Confirmations = 3
)

// Monitor polls one process's log. Make one with New.
type Monitor struct {
	// Info is the latest description, and Roster its list of durable branches as coordinators are told it.
	Info   node.LogInfo
	Roster []bus.FencingToken

	proc *process.Process

	request   uint64 // the ID of the poll under way, or zero
	polledAt  time.Duration
	index     uint64 // the end of the owner's log when it began its latest poll
	wanted    bool   // somebody has asked for a fresh description
	err       error  // of the latest poll
	overtaken bool   // the stream has grown, and not by this owner's appends
	replaced  int    // the owner's polls in a row that have found another log in its stream

	fullWarning node.Timer
	strays      uint64 // how many foreign messages it has last warned of
}

// New returns a Monitor that knows nothing yet.
func New(proc *process.Process) *Monitor { return &Monitor{proc: proc} }

// Learn takes a description of the log.
func (m *Monitor) Learn(info *node.LogInfo) {
	m.Info, m.Roster = *info, info.Roster.Tokens()
	m.err, m.overtaken = nil, false
}

// Refresh makes an owner poll soon.
func (m *Monitor) Refresh() { m.wanted = true }

// Failing reports whether the latest poll has failed.
func (m *Monitor) Failing() bool { return m.err != nil }

// Poll asks for a description, unless one is on its way or the last was asked for within the interval. It reports whether it did.
func (m *Monitor) Poll(interval time.Duration) bool {
	if m.proc.Device == nil || m.request != 0 || m.proc.Now.Mono-m.polledAt < interval {
		return false
	}
	m.request, m.polledAt, m.wanted = m.proc.Device.Describe(), m.proc.Now.Mono, false
	return true
}

// PollAsOwner is Poll at the interval that suits an owner.
func (m *Monitor) PollAsOwner(log *term.Log) {
	interval := idleInterval
	switch {
	case m.wanted:
		interval = askedInterval
	case log.Index() != m.index:
		interval = busyInterval
	}
	if m.Poll(interval) {
		m.index = log.Index()
	}
}

// Awaits reports whether a result is that of the poll under way.
func (m *Monitor) Awaits(r *node.LogResult) bool { return r.ID == m.request }

// Done takes that result, and reports whether it has a description.
func (m *Monitor) Done(r *node.LogResult) bool {
	m.request = 0
	switch {
	case r.Fatal:
		m.proc.Err = fmt.Errorf("branch %s cannot go on: %w", m.proc.Name, r.Err)
	case r.Err != nil:
		m.err = r.Err
	default:
		m.Learn(r.Info)
		return true
	}
	return false
}

// CompareWithOwn acts on whatever a description shows that the owner of the log has not done itself.
func (m *Monitor) CompareWithOwn(r *node.LogResult, log *term.Log) {
	if log.Described(r) {
		m.proc.Logger.Error("entries have been removed from the log; writing a checkpoint in their place", "branch", m.proc.Name)
	}
	m.warnOfStrays(log.Strays + r.Info.Report.Strays)
	m.overtaken = log.Idle() && r.Last > log.Index()
	other := r.Info.Log != m.proc.Self.Log
	if other && r.Info.Log != 0 {
		log.SuspectStream()
	}
	if other || r.Last < m.index || m.overtaken {
		// An append finds out whether this is still the owner, passes over foreign messages, and notes the log in the register.
		log.ReadBarrier(func() { m.overtaken = false })
	}
	m.stopIfReplaced(r)
}

// warnOfStrays warns once for each poll, so that a flood of messages does not become one of warnings.
func (m *Monitor) warnOfStrays(count uint64) {
	if count > m.strays {
		m.proc.Logger.Warn("messages on the log's subjects are not txbus's, and are passed over", "branch", m.proc.Name, "count", count)
	}
	m.strays = count
}

// stopIfReplaced stops an owner whose stream has been made anew for another log. No append would ever fence it, and no other
// process takes over from an owner with another log. If the new log has grown exactly as long as the old, its appends even
// succeed, into a stream that nobody can replay.
func (m *Monitor) stopIfReplaced(r *node.LogResult) {
	own := m.proc.Self.Log
	if r.Info.Log == 0 || r.Info.Log == own || r.Info.Unconfirmed && r.Last >= m.index {
		m.replaced = 0
		return
	}
	m.replaced++
	if m.replaced >= Confirmations {
		m.proc.Err = fmt.Errorf("branch %s cannot go on: its log %s is gone, and its stream is now that of log %s: restore it, or start again to serve the new one",
			m.proc.Name, node.LogName(own), node.LogName(r.Info.Log))
	}
}
