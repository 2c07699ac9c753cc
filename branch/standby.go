package branch

import (
	"time"

	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// A standby keeps a copy of the branch by replaying the log as it grows. The copy only saves time. It answers nobody, and
// to take over the process still opens the log, has the leader vouch for the copy's last entry, and makes its fence. If
// anything is amiss with the copy then, it starts from nothing.

const (
	// followInterval is how often a standby reads a log that grows. One that is about to take over does so every heirInterval.
	followInterval, heirInterval = 100 * time.Millisecond, 5 * time.Millisecond
	// idleInterval is for a log that does not grow. That read only shows that the standby could take over.
	idleInterval = 2 * time.Second
	// A standby counts as caught up for currentTime after it last had every entry.
	currentTime = time.Second
	// retryTime is how long it does without a copy after the log could not be replayed.
	retryTime = 5 * time.Second
	// outrankedTime is how long it leaves the following to a standby of a better rank that has gone, and may be restarting.
	outrankedTime = 10 * time.Second
	// knockInterval is how often it looks whether the owner's process is still there: see node.Absence.
	knockInterval = node.Tick / 2
)

// standby is how a process keeps up with an owner.
type standby struct {
	ownerMark uint64 // the end of the log, as an owner has last told it

	reading   bool          // the loader is on its way to the end of the log
	readAt    time.Duration // when it set out, or arrived
	readFrom  uint64        // where it set out from
	grew      bool          // it has found entries on its last way
	brisk     bool          // that way was short
	current   bool          // it has had every entry of a live owner's
	currentAt time.Duration // when it last had, or else when it began
	inherited bool          // the copy is older than the present claim

	outrankedUntil time.Duration
	retryAt        time.Duration
	unreadable     error // why there is no copy until retryAt

	knock    node.Timer
	answered uint64 // the owner that has answered a knock, so that its absence means something
	absence  node.Absence
}

func (m *machine) newCopy() {
	m.p = newParticipant(&m.site)
	m.loader = wal.NewLoader(m.device, &recovery{p: m.p})
	m.current, m.currentAt, m.inherited, m.reading = false, m.now.Mono, false, false
	m.readOn()
}

func (m *machine) dropCopy() { m.p, m.loader, m.current = nil, nil, false }

func (m *machine) readOn() {
	if !m.reading {
		m.reading, m.readAt = true, m.now.Mono
		m.readFrom = m.loader.Index()
	}
	m.loader.ReadOn()
}

// wantsCopy is false where another standby has a better rank. So a mesh keeps each branch in memory twice, whatever its size.
func (m *machine) wantsCopy() bool { return !m.cfg.ColdStandby && m.now.Mono >= m.outrankedUntil }

// noteStandby hears another standby.
func (m *machine) noteStandby(n *bus.Node) {
	if n.Role == bus.Standby && n.Rank < m.self.Rank && n.Stage > bus.Cold && n.Stage >= m.stage() {
		m.outrankedUntil = m.now.Mono + outrankedTime
	}
}

// behind returns how many entries the copy is known to lack.
func (m *machine) behind() uint64 {
	logIndex := m.loader.Index()
	return max(m.ownerMark, m.loader.End(), logIndex) - logIndex
}

// stage is for a process that does not own the branch.
func (m *machine) stage() bus.Stage {
	switch {
	case m.loader == nil:
		return bus.Cold
	case m.current && (m.behind() == 0 || m.now.Mono-m.currentAt < currentTime) && m.logTrouble() == "":
		return bus.CaughtUp
	case m.succeeding():
		return bus.Moving
	}
	return bus.Following
}

// reviewCopy notes how far the loader has come.
func (m *machine) reviewCopy() {
	log, logIndex := m.loader.Log(), m.loader.Index()
	arrived := m.reading && m.loader.CaughtUp()
	if arrived {
		m.grew, m.brisk = logIndex != m.readFrom, m.now.Mono-m.readAt < followInterval
		m.reading, m.readAt = false, m.now.Mono
	}
	switch {
	case logIndex == 0 || m.owner != nil && m.owner.Log != 0 && m.owner.Log != log:
		m.current = false
	case m.owner != nil && (arrived || m.current && m.behind() == 0):
		m.current, m.currentAt = true, m.now.Mono
	}
}

// follow is a standby's work, and returns when to call it again.
func (m *machine) follow() time.Duration {
	if m.loader != nil && m.loader.Err() != nil {
		if m.unreadable == nil {
			m.env.Logger.Warn("cannot follow the log", "branch", m.cfg.Name, "cause", m.loader.Err())
		}
		m.unreadable, m.retryAt = m.loader.Err(), m.now.Mono+retryTime
		m.dropCopy()
	}
	switch {
	case !m.wantsCopy():
		m.dropCopy()
		return node.Never
	case m.loader == nil && (m.owner == nil || m.now.Mono < m.retryAt):
		return node.Never
	case m.loader == nil:
		m.newCopy()
	}
	if m.reviewCopy(); m.current {
		m.unreadable = nil
	}
	if !m.reading {
		due := m.readAt + followInterval
		if m.current && !m.grew && m.loader.Index() == m.ownerMark {
			due = m.readAt + idleInterval
		}
		if m.now.Mono < due {
			return due
		}
		m.readOn()
	}
	return m.loader.Pump(m.now)
}

// knockIfDue asks the owner's process for a sign of life, and returns when to call it again.
func (m *machine) knockIfDue() time.Duration {
	if m.owner == nil || m.self.Role == bus.Standby && m.now.Mono < m.outrankedUntil {
		return node.Never
	}
	if m.knock.Due(m.now, knockInterval) || m.absence.ProbeDue(m.now) {
		m.port.RequestFor(m.door, m.subjects.Process(m.cfg.Name, m.owner.Instance), m.presence(0))
	}
	return min(m.knock.At, m.absence.Wake(m.now))
}

// onDoor hears a knock, or the answer to one.
func (m *machine) onDoor(n *bus.Node, knock bool) {
	switch {
	case knock:
		m.port.Send(m.subjects.Process(m.cfg.Name, n.Instance), m.presence(0))
	case n.Role == bus.Owner:
		m.answered = n.Instance
	}
}

// NoResponders is part of node.Alert.
func (m *machine) NoResponders(now node.Now, reply, _ string) {
	m.now = now
	if reply == m.door && m.owner != nil && m.owner.Instance == m.answered && m.absence.Note(now, m.patience) {
		m.env.Logger.Warn("the owner has left NATS", "branch", m.cfg.Name)
		m.ownerGone(true)
	}
}

// describeCopy is for a process that does not own the branch.
func (m *machine) describeCopy(r *node.Report) {
	switch {
	case m.loader != nil:
		r.Keys, r.Following = m.p.exec.Len(), &node.Following{CaughtUp: m.stage() == bus.CaughtUp, Entries: m.behind()}
		if !m.current || m.behind() > 0 {
			r.Following.Behind = m.now.Mono - m.currentAt
		}
	case m.self.Role == bus.Standby && m.wantsCopy():
		r.Following = &node.Following{Entries: m.ownerMark, Behind: m.now.Mono - m.currentAt}
	}
	if m.self.Role != bus.Standby {
		return
	}
	if why := m.device.Trouble(m.now); why != "" && m.loader != nil {
		r.Warnings = append(r.Warnings, "a standby cannot read the log: "+why)
	} else if m.unreadable != nil && m.wantsCopy() {
		r.Warnings = append(r.Warnings, "a standby cannot follow the log: "+m.unreadable.Error())
	}
}
