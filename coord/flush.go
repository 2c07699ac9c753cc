package coord

import (
	"cmp"

	"github.com/txbus/txbus/coord/internal/drain"
	"github.com/txbus/txbus/internal/node"
)

// Flush is part of node.Machine. It follows each run of messages, and gives every part its turn at what time has made due.
func (m *machine) Flush(now node.Now) node.State {
	*m.now = now
	m.pool.Recycle()
	m.launcher.Flush()
	ticked := m.tick.Due(now, node.Tick)
	if ticked {
		m.cluster.Tick(now)
		m.keeper.Tick()
		m.launcher.Tick()
		m.frames.Tick()
	}
	wake := min(m.tick.At, m.detector.Flush(now), m.snapshots.Flush(now), m.turns.Flush(now))
	if m.attempts.ScanDue(now) {
		m.protocol.Scan()
	}
	wake = min(wake, m.attempts.NextScan())
	if m.discovery.Due(now) || ticked || m.attempts.ReportDue(m.cluster.Len()) {
		m.beat()
	}
	m.frames.PublishView()
	wake = min(wake, m.advanceStop(), m.discovery.Wake(now))
	err := cmp.Or(m.err, m.cluster.Err())
	return node.State{Wake: wake, Ready: true, Serving: true, Done: m.drain.Stage() == drain.Stopped || err != nil, Err: err}
}

// beat sends the heartbeat, which also lets the branches forget the attempts and snapshots that have finished.
func (m *machine) beat() { m.cluster.Beat(m.attempts.Report(), m.snapshots.Progress()) }
