package coord

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/drain"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// Inspect is part of node.Server. It makes the report for `txbus status` and the metrics.
func (m *machine) Inspect(now node.Now, _ bool) nodereport.Report {
	used := m.budget.Used()
	r := nodereport.Report{
		Name: m.name, Role: bus.Coordinator.String(), Policy: m.cfg.Deadlock, Uptime: now.Mono - m.env.Start.Mono,
		Open: used.Open, Remembered: used.Unacknowledged, ResultBytes: used.ResultBytes, Sessions: m.frames.Sessions.Len(),
		Slow: m.slowLog.Count(), Stopping: m.drain.Stage() != drain.Serving,
	}
	m.stats.Describe(&r)
	m.cluster.Describe(&r)
	for _, a := range m.attempts.All() {
		if _, inDoubt := a.InDoubt(); inDoubt {
			r.InDoubt++
		}
		if t := a.Txn; t.State() == txn.Ended && t.Client() != txn.Attached {
			r.Remembered++ // not counted among the unacknowledged
		}
	}
	return r
}
