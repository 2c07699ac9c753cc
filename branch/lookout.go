package branch

import (
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// An operator can change a stream, an account or the register at any time, and JetStream tells nobody. So an owner
// looks: often while its log grows, seldom while it does not, and whenever somebody asks how it is.
const (
	askedLook, busyLook, idleLook = 100 * time.Millisecond, time.Second, 5 * time.Second
	// staleLook is how long a look may fail before the owner says that it does not know.
	staleLook = 400 * time.Millisecond
	// strangeLooks is how many looks must find another log than the owner's before a standby gives up.
	strangeLooks = 3
)

// lookout is what a process has learned of its log from outside it.
type lookout struct {
	info   node.LogInfo
	roster []bus.FencingToken // info.Roster, as it is told to the coordinators

	lookID     uint64 // of the look under way, or zero
	lookedAt   time.Duration
	lookedMark uint64
	lookWanted bool
	lookErr    error
	overtaken  bool // the stream has grown, and not by this owner's appends

	fullWarning node.Timer
	strays      uint64 // as last logged
	strange     int    // looks in a row that have found another log than the owner's
}

func (s *site) learn(info *node.LogInfo) {
	s.info, s.roster = *info, info.Roster.Tokens()
	s.lookErr, s.overtaken = nil, false
}

// tellStrays takes the count at each look, so that a flood does not become one of the process's own log.
func (s *site) tellStrays(count uint64) {
	if count > s.strays {
		s.env.Logger.Warn("messages on the log's subjects are not txbus's, and are passed over", "branch", s.cfg.Name, "count", count)
	}
	s.strays = count
}

// strangeOwner reports whether another process owns the branch with a log that this one has not seen.
func (m *machine) strangeOwner() bool {
	return m.owner != nil && m.owner.Log != 0 && m.owner.Log != m.info.Log
}

// lookIfDue starts a look at the log.
func (m *machine) lookIfDue() {
	since := m.now.Mono - m.lookedAt
	switch {
	case m.device == nil || m.lookID != 0:
		return
	case m.self.Role == bus.Owner:
		due := since >= idleLook || since >= busyLook && m.p.log.Index() != m.lookedMark || since >= askedLook && m.lookWanted
		if !due {
			return
		}
		m.lookedMark = m.p.log.Index()
	case m.absence.WantsWitness(m.now) && since >= node.ProbeInterval:
	case !m.strangeOwner() || since < node.Tick/2 && (m.strange > 0 || m.lookErr != nil):
		return
	}
	m.lookID, m.lookedAt = m.device.Describe(), m.now.Mono
	m.lookWanted = false
}

func (m *machine) looked(r *node.LogResult) {
	m.lookID = 0
	switch {
	case r.Fatal:
		m.err = fmt.Errorf("branch %s cannot go on: %w", m.cfg.Name, r.Err)
	case r.Err != nil:
		m.lookErr = r.Err
	case m.self.Role == bus.Owner:
		m.learn(r.Info)
		if m.p.log.Described(r) {
			m.env.Logger.Error("entries have been removed from the log; writing a checkpoint in their place", "branch", m.cfg.Name)
		}
		m.tellStrays(m.p.log.Strays + r.Info.Report.Strays)
		m.overtaken = m.p.log.Idle() && r.Last > m.p.log.Index()
		if r.Info.Log != m.self.Log && r.Info.Log != 0 {
			m.p.log.Doubt()
		}
		if r.Info.Log != m.self.Log || r.Last < m.lookedMark || m.overtaken {
			// An append finds out whether this is still the owner, passes over strays, and notes the log in the register.
			m.p.prove(func() { m.overtaken = false })
		}
	default:
		m.learn(r.Info)
		m.absence.Witness(m.now)
		m.compareWithOwner()
	}
}

// compareWithOwner stops a standby that would take the branch over with another log than its owner's.
func (m *machine) compareWithOwner() {
	if !m.strangeOwner() || m.info.StrayNote {
		m.strange = 0
		return
	}
	m.strange++
	if m.strange >= strangeLooks && m.info.Log != 0 || m.strange >= 3*strangeLooks {
		m.err = fmt.Errorf("branch %s cannot start: its owner keeps log %s in another JetStream: give this process the same --js-domain",
			m.cfg.Name, node.LogName(m.owner.Log))
	}
}

// onTwin is how an owner hears one with another log. One of them may only have been replaced, so each speaks after
// its log has proved it the owner. If both are, nobody can tell which is right, and both stop.
func (m *machine) onTwin(n *bus.Node, echo bool) {
	m.p.log.Doubt() // the proof must not land in the other's log
	m.p.prove(func() {
		m.showPresence(n.Instance)
		if echo {
			m.err = fmt.Errorf("branch %s cannot go on: it is served from two logs, %s here and %s elsewhere: keep one, and give every process the same --js-domain",
				m.cfg.Name, node.LogName(m.self.Log), node.LogName(n.Log))
		}
	})
}

// announceLog says so if the branch is about to be served without all that it may have had.
func (m *machine) announceLog(empty, renewed bool) {
	switch {
	case empty:
		m.env.Logger.Warn("made a new log: the branch starts empty", "branch", m.cfg.Name, "log", node.LogName(m.self.Log))
	case renewed:
		m.env.Logger.Warn("the register did not know the log, so what is left of it goes on as a new log",
			"branch", m.cfg.Name, "log", node.LogName(m.self.Log))
	}
}

// describeLog adds what the latest look has found, and asks for another.
func (p *participant) describeLog(r *node.Report) {
	p.lookWanted = true
	report := p.info.Report
	report.ID = node.LogName(p.log.Log())
	report.Strays += p.log.Strays
	r.Log, r.Roster = &report, p.info.Roster.Members
	r.Problems, r.Warnings = append(r.Problems, p.info.Problems...), append(r.Warnings, p.info.Warnings...)
	switch {
	case p.peers.trouble != "":
	case p.lookErr != nil:
		r.Problems = append(r.Problems, "the state of its log is not known: "+p.lookErr.Error())
	case p.lookID != 0 && p.now.Mono-p.lookedAt > staleLook, p.overtaken:
		r.Unsure = true
	}
	if report.Strays > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("%d messages on %s or its note in the register were not txbus's, and have been passed over",
			report.Strays, p.subjects.Log(p.cfg.Name)))
	}
	if p.log.NearlyFull() {
		r.Problems = append(r.Problems, "its log is nearly full: "+p.roomAdvice())
	}
	if size := p.device.Narrow(); size != 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("large appends get lost, so it keeps to %d bytes: see --max-payload", size))
	}
}

// noRoom returns the failure of a vote that the log cannot take, and logs it now and then. A restore's is routine: it may use all
// the room that there is, and finds out in what pieces.
func (s *site) noRoom(restoring bool) *bus.Failure {
	why := "its log has no room for this: " + s.roomAdvice()
	if restoring {
		return &bus.Failure{Cause: bus.Busy, Branch: s.cfg.Name, Detail: "branch " + s.cfg.Name + ": " + why}
	}
	if s.fullWarning.Due(s.now, time.Minute) {
		s.env.Logger.Error("commits are refused for want of room in the log: "+s.roomAdvice(), "branch", s.cfg.Name)
	}
	return s.unavailable(why)
}

func (s *site) roomAdvice() string {
	return "it must keep half of its room free for a checkpoint; delete keys, or raise " + cmp.Or(s.info.Limit, "its stream's limits")
}

// newDevice returns the connection to the log.
func (s *site) newDevice() *wal.Device {
	return &wal.Device{Submit: s.env.Log, EntryBytes: s.messageBytes, Thresholds: s.env.Thresholds}
}

// messageBytes returns the most that a stream's message may hold. It is read back in base64, and must fit one message then too.
func (s *site) messageBytes() int { return (s.port.MaxPayload() - entryMargin) / 4 * 3 }
