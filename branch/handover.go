package branch

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// An owner that is to stop names a standby as its heir, and goes on serving until that has opened the log and read to its end.
// Then it gives way: it takes no new work, lets the votes in flight end, and says that it has left. The heir reads the last
// entries and makes its fence. Coordinators hold their transactions meanwhile.

const (
	// seekTime is how long an owner waits for an heir, unless Config.Drain says more. It repeats the name every seekInterval.
	seekTime, seekInterval = 200 * time.Millisecond, 50 * time.Millisecond
	// handTime stands in for node.DrainTime when an heir is ready, since that can finish whatever is left.
	handTime = 50 * time.Millisecond
)

// handover is an owner's way out.
type handover struct {
	stopping  bool
	seekBy    time.Duration
	seek      node.Timer
	successor uint64   // the instance that has been named, or zero
	ready     bool     // it had read the log when the owner began to give way
	next      bus.Role // Standby or Leaving while giving way; otherwise zero
	leaveBy   time.Duration
}

func (m *machine) Stop(now node.Now) {
	m.now = now
	switch {
	case m.self.Role != bus.Owner:
		m.become(bus.Leaving)
	case !m.stopping:
		m.stopping, m.seekBy = true, now.Mono+max(m.cfg.Drain, seekTime)
		m.seekHeir()
	}
}

// seekHeir returns when to call it again.
func (m *machine) seekHeir() time.Duration {
	const why = "it is stopping"
	switch best := m.fellows.best(); {
	case m.next != 0:
		m.next = bus.Leaving
	case best != nil && best.Role == bus.Loaded:
		m.giveWay(bus.Leaving, best, why)
	case m.fellows.none() || m.now.Mono >= m.seekBy || m.logTrouble() != "":
		m.giveWay(bus.Leaving, best, why)
	case best == nil: // they are silent, or cannot read the log, and that may pass
		return min(m.now.Mono+seekInterval, m.seekBy)
	default:
		if m.seek.Due(m.now, seekInterval) || m.successor != best.Instance {
			m.successor = best.Instance
			m.showPresence(0)
		}
		return min(m.seek.At, m.seekBy)
	}
	return node.Never
}

// giveWay takes no new work from now on. Best may be nil. If it has not begun to load, the branch is left to whoever comes first.
func (m *machine) giveWay(next bus.Role, best *bus.Node, why string) {
	if m.next != 0 {
		return
	}
	m.next, m.successor, m.leaveBy = next, 0, m.now.Mono+node.DrainTime
	if best != nil && (best.Role == bus.Loading || best.Role == bus.Loaded) {
		m.successor, m.ready = best.Instance, best.Role == bus.Loaded
	}
	if m.ready {
		m.env.Logger.Info("handing the branch over", "branch", m.cfg.Name)
		m.leaveBy = m.now.Mono + handTime
		m.p.log.Close()
	} else if m.cfg.Durable {
		m.env.Logger.Info("leaving the branch with no standby that is ready", "branch", m.cfg.Name)
	}
	m.p.close(why, m.fellows.best() != nil)
}

// reviewOwnership ends a tenure that is over, and returns when to look again.
func (m *machine) reviewOwnership() time.Duration {
	m.checkLog()
	if m.p.log.Fenced() {
		m.deposed()
		return m.now.Mono
	}
	if m.stopping && m.next != bus.Leaving {
		if wake := m.seekHeir(); wake != node.Never {
			return wake
		}
		return m.now.Mono
	}
	switch {
	case m.next == 0:
		return node.Never
	case m.now.Mono < m.leaveBy && !m.p.drained(m.ready):
		return m.leaveBy
	}
	if !m.fellows.has(m.successor) {
		m.successor = 0 // it has gone meanwhile, and the others must not wait for it
	}
	m.p.close(m.p.peers.closing, m.fellows.best() != nil)
	m.become(m.next)
	return m.now.Mono
}

func (m *machine) deposed() {
	m.successor = 0
	if m.stopping {
		m.become(bus.Leaving)
		return
	}
	m.env.Logger.Warn("another process has taken the branch; standing by", "branch", m.cfg.Name)
	m.become(bus.Standby)
}

// claiming reports whether the process is on its way to a branch that has no owner.
func (m *machine) claiming() bool {
	return m.owner == nil && (m.self.Role == bus.Loading || m.self.Role == bus.Loaded)
}

// succeeding is claiming after an owner's farewell.
func (m *machine) succeeding() bool { return m.vacated && m.claiming() }

// announceLoading keeps the coordinators waiting for a branch that is being handed over, for as long as its log is being read.
func (m *machine) announceLoading() {
	if !m.claiming() || m.logTrouble() != "" {
		return
	}
	self := m.self
	if m.vacated {
		self.Stage = bus.Moving
	}
	m.port.Send(m.subjects.BranchBeats(), &bus.Message{Kind: bus.KindStatus, Nodes: []bus.Node{self}})
}
