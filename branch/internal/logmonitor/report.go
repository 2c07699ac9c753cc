package logmonitor

import (
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// Describe adds what the latest poll has found to an owner's report, and asks for another. Troubled tells that the report already
// says why the branch cannot serve.
func (m *Monitor) Describe(r *nodereport.Report, log *term.Log, troubled bool) {
	m.Refresh()
	report := m.Info.Report
	report.ID = node.LogName(log.Identity())
	report.Strays += log.Strays
	r.Log, r.Roster = &report, m.Info.Roster.Members
	r.Problems, r.Warnings = append(r.Problems, m.Info.Problems...), append(r.Warnings, m.Info.Warnings...)
	switch {
	case troubled:
	case m.err != nil:
		r.Problems = append(r.Problems, "the state of its log is not known: "+m.err.Error())
	case m.request != 0 && m.proc.Now.Mono-m.polledAt > staleTime, m.overtaken:
		r.Unsure = true
	}
	if report.Strays > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("%d messages on %s or its note in the register were not txbus's, and have been passed over",
			report.Strays, m.proc.Subjects.Log(m.proc.Name)))
	}
	if log.NearlyFull() {
		r.Problems = append(r.Problems, "its log is nearly full: "+m.roomAdvice())
	}
	if size := m.proc.Device.Narrow(); size != 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("large appends get lost, so it keeps to %d bytes: see --max-payload", size))
	}
}

// NoRoom returns the failure of a vote that the log cannot take, and tells the operator now and then. For a restore that is routine:
// it may use all the room that there is, and finds out by trying how large its transactions can be.
func (m *Monitor) NoRoom(restoring bool) *bus.Failure {
	why := "its log has no room for this: " + m.roomAdvice()
	if restoring {
		return m.proc.Failure(bus.Busy, "branch "+m.proc.Name+": "+why)
	}
	if m.fullWarning.Due(m.proc.Now, time.Minute) {
		m.proc.Logger.Error("commits are refused for want of room in the log: "+m.roomAdvice(), "branch", m.proc.Name)
	}
	return m.proc.Unavailable(why)
}

func (m *Monitor) roomAdvice() string {
	return "it must keep half of its room free for a checkpoint; delete keys, or raise " + cmp.Or(m.Info.Limit, "its stream's limits")
}
