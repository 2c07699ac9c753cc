// Package heartbeat is what an owner tells the coordinators of itself. It answers their heartbeats, which gives each its link, and
// says at once when the branch stops or resumes taking work.
//
// It imports logmonitor, process, term and txn.
package heartbeat

import (
	"cmp"

	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Status is what the coordinators have been told. Make one with New.
type Status struct {
	// History tells that the branch keeps its changes.
	History bool

	proc         *process.Process
	log          *term.Log
	monitor      *logmonitor.Monitor
	coordinators *txn.Coordinators

	closing      string // why no new work is taken, if the term is ending
	hasSuccessor bool   // another process is there to take over then

	// As last sent.
	trouble string
	stage   bus.Stage
	seq     uint64
}

// New returns the Status of a branch that has no trouble.
func New(proc *process.Process, log *term.Log, monitor *logmonitor.Monitor, coordinators *txn.Coordinators) *Status {
	return &Status{proc: proc, log: log, monitor: monitor, coordinators: coordinators}
}

// OnBeat answers a heartbeat. It returns the coordinator if that has told of new progress, or nil.
func (s *Status) OnBeat(from string, m *bus.Message) (progressed *txn.Coordinator) {
	if len(m.Nodes) != 1 {
		s.proc.Port.Malformed++
		return nil
	}
	c, n := s.coordinators.Ensure(from), &m.Nodes[0]
	c.Silent, c.Started = 0, n.Started
	if n.Policy == s.proc.Self.Policy {
		s.coordinators.Connect(c)
	} else {
		n.Branch = from
		_, stop := node.PolicyMismatch(&s.proc.Env, s.proc.Now, &s.proc.Self, n, c.WrongPolicy)
		s.proc.Err = cmp.Or(stop, s.proc.Err)
		c.WrongPolicy = true
	}
	s.send(c.Control, c.Link)
	if m.Progress == nil || m.Seq <= c.Beat {
		return nil
	}
	c.Beat, c.Progress = m.Seq, *m.Progress
	return c
}

func (s *Status) send(to string, link uint64) {
	self := s.proc.Self
	self.Link, self.LogIndex, self.Trouble, self.Stage = link, s.log.Index(), s.trouble, s.stage
	s.seq++
	s.proc.Port.Send(to, &bus.Message{Kind: bus.KindStatus, Seq: s.seq, Nodes: []bus.Node{self}, Tokens: s.monitor.Roster, History: s.History})
}

// Announce tells every coordinator of this owner, which asks it for a heartbeat.
func (s *Status) Announce() { s.send(s.proc.Subjects.BranchBeats(), 0) }

// Close takes no new work from now on. It may be called again, when it is known better whether there is a successor.
func (s *Status) Close(why string, hasSuccessor bool) {
	s.closing, s.hasSuccessor = why, hasSuccessor
	s.Review()
}

// Review tells the coordinators if the branch has stopped or resumed taking work.
func (s *Status) Review() {
	trouble := cmp.Or(s.closing, s.proc.LogTrouble(), s.monitor.Info.Hazard)
	var stage bus.Stage
	if s.hasSuccessor {
		stage = bus.Moving
	}
	if trouble == s.trouble && stage == s.stage {
		return
	}
	switch {
	case trouble == "":
		s.proc.Logger.Warn("commits resume", "branch", s.proc.Name)
	case s.closing == "" && s.trouble == "":
		s.proc.Logger.Error("commits stop", "branch", s.proc.Name, "cause", trouble)
	}
	s.trouble, s.stage = trouble, stage
	for _, c := range s.coordinators.Linked() {
		s.send(c.Control, c.Link)
	}
}

// Trouble returns why the branch takes no new work, or "".
func (s *Status) Trouble() string { return s.trouble }

// Refusal returns the failure of new work meanwhile.
func (s *Status) Refusal() *bus.Failure {
	f := s.proc.Unavailable(s.trouble)
	f.Handover = s.stage == bus.Moving
	return f
}
