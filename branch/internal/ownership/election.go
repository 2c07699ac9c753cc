// Package ownership decides when a process owns its branch. The processes of a branch tell each other of their roles with PRESENCE.
// A standby follows the log (follower.go). When the owner is gone or gives way (handover.go), it reads the log to its end and
// fences it with an append (campaign.go).
//
// For a durable branch all the talk only keeps processes from taking the branch from each other for no reason. Safety rests on the
// log, where a conditional append fences a former owner.
//
// It imports logmonitor, participant, process and wal, and knows no transaction.
package ownership

import (
	"cmp"
	"time"

	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/participant"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// Config is the branch's settings that an Election goes by. They are those of branch.Config.
type Config struct {
	Sole, ColdStandby, AwaitJetStream bool
	Drain                             time.Duration
	Participant                       participant.Config
}

// Election is who owns the branch, as far as this process knows. Its own role is in the Process's Self. Make one with New.
type Election struct {
	proc    *process.Process
	cfg     Config
	monitor *logmonitor.Monitor

	serving  *participant.Participant // nil unless this process is the owner
	follower follower                 // its copy of the branch otherwise
	standbys standbys
	prober   prober

	owner  *bus.Node // another process that owns the branch, while it is heard from
	silent int       // ticks since a word from an owner, or from a better candidate
	// vacated tells that the last owner has said that it has left. Former is the last that has said so, and appointed that it has
	// named this process as its successor, which is still at it.
	vacated, appointed bool
	former             bus.Node
	// knownLog is the log that the branch was last known to be served from. The process takes it over with no other.
	knownLog uint64
	// otherLogPolls counts the polls in a row that have found another log than the owner's.
	otherLogPolls int

	campaign campaign
	handover handover

	shown     bus.Stage           // as the others were last told
	discovery node.DiscoveryTimer // paces its first words in a role
}

// New returns the Election of a process that is starting.
func New(proc *process.Process, cfg Config) *Election {
	e := &Election{proc: proc, cfg: cfg, monitor: logmonitor.New(proc), prober: newProber(proc)}
	e.follower = follower{proc: proc, cfg: &e.cfg, monitor: e.monitor}
	e.campaign.notBefore = proc.Start.Mono
	if !cfg.Sole {
		e.campaign.notBefore += startTime
	}
	e.discovery.Start(proc.Start)
	return e
}

// Serving returns the participant while this process is the owner, or nil.
func (e *Election) Serving() *participant.Participant { return e.serving }

// Subject returns the one that reaches this process and no other.
func (e *Election) Subject() string { return e.prober.subject }

// Ready reports whether the process has started: it serves, or stands by.
func (e *Election) Ready() bool {
	role := e.proc.Self.Role
	return role == bus.Owner || role != bus.Starting && (e.owner != nil && !e.ownerHasOtherLog() || e.cfg.AwaitJetStream)
}

// become takes any role but Owner. An owner drops its state, and any other process keeps its copy.
func (e *Election) become(role bus.Role) {
	self := &e.proc.Self
	if self.Role == bus.Leaving {
		return
	}
	self.Role, e.serving, e.silent = role, nil, 0
	e.campaign.roleAt, e.campaign.yielding = e.proc.Now.Mono, false
	e.appointed = e.appointed && role == bus.Loading
	switch role {
	case bus.Leaving:
		e.follower.drop()
	case bus.Loading:
		// In a cluster that is starting, a standby cannot tell a branch that is new from one whose data is elsewhere.
		existing := e.knownLog != 0 || e.cfg.AwaitJetStream && self.Rank > 0
		e.follower.campaign(wal.Campaign{Writer: e.proc.Rand.Uint64() | 1, Known: e.knownLog, Existing: existing})
	default:
		e.follower.withdraw()
	}
	e.showPresence(0)
	e.handover = handover{}
}

// own begins a term, with a participant whose log has its Writer.
func (e *Election) own(p *participant.Participant) {
	self, log := &e.proc.Self, p.Log().Writer
	invariant.Check(e.serving == nil && log != nil, "a term begins after the last has ended, and with a log")
	self.Role, self.Epoch, self.Log = bus.Owner, log.Epoch(), log.Identity()
	e.serving, e.owner, e.knownLog, e.vacated, e.campaign.warned = p, nil, self.Log, false, false
	e.monitor.Refresh()
	e.proc.Logger.Info("serving", "branch", e.proc.Name, "epoch", self.Epoch, "keys", p.Keys())
	p.Open()
	e.discovery.Start(e.proc.Now)
}

// stage is how ready a process that does not own the branch is to take it over.
func (e *Election) stage() bus.Stage { return e.follower.stage(e.succeeding()) }

// campaigning reports whether the process is on its way to a branch that has no owner.
func (e *Election) campaigning() bool {
	return e.owner == nil && (e.proc.Self.Role == bus.Loading || e.proc.Self.Role == bus.Loaded)
}

// succeeding is campaigning after an owner has said that it has left.
func (e *Election) succeeding() bool { return e.vacated && e.campaigning() }

// presence describes this process. Answering is the instance whose PRESENCE it answers, or zero.
func (e *Election) presence(answering uint64) *bus.Message {
	self := e.proc.Self
	switch {
	case e.serving != nil:
		self.LogIndex, self.Trouble = e.serving.Log().Index(), e.proc.LogTrouble()
	case e.follower.exists():
		self.Stage, self.LogIndex, self.Trouble = e.stage(), e.follower.loader.Index(), e.proc.LogTrouble()
	case self.Durable:
		self.Stage = bus.Cold
	}
	m := &bus.Message{Kind: bus.KindPresence, Nodes: []bus.Node{self}, Successor: e.handover.successor}
	m.SetAddressee(answering)
	return m
}

func (e *Election) showPresence(answering uint64) {
	presence := e.presence(answering)
	e.shown = presence.Nodes[0].Stage
	e.proc.Port.Send(e.proc.Control, presence)
}

// KeepInTouch polls the log, probes the owner and shows this process's presence, as each is due. It returns when to call it again.
func (e *Election) KeepInTouch(ticked bool) time.Duration {
	now := e.proc.Now
	e.pollLog()
	wake := node.Never
	// A standby that leaves the copy to a better one leaves the probing to it too.
	if e.owner != nil && (e.proc.Self.Role != bus.Standby || !e.follower.outranked()) {
		wake = e.prober.probe(e.owner, func() *bus.Message { return e.presence(0) })
	}
	if e.discovery.Due(now) || ticked || e.follower.exists() && e.stage() != e.shown {
		e.showPresence(0)
		if e.serving != nil && e.discovery.Wake(now) != node.Never {
			e.serving.Announce()
		}
	}
	return min(wake, e.discovery.Wake(now))
}

// LogDone takes the result of any request to the log.
func (e *Election) LogDone(r *node.LogResult) {
	switch {
	case e.monitor.Awaits(r):
		e.onPolled(r)
	case e.serving != nil:
		e.serving.Log().Done(e.proc.Now, r)
	default:
		e.follower.logDone(r)
	}
}

// Describe adds the process's part in the election to its report.
func (e *Election) Describe(r *nodereport.Report) {
	if e.serving != nil {
		r.Stopping = e.handover.stopping
		return
	}
	e.follower.describe(r, e.stage())
}

// CheckInvariants stops the process unless its copy of the branch, if it has one, is consistent.
func (e *Election) CheckInvariants() {
	invariant.Check((e.serving != nil) == (e.proc.Self.Role == bus.Owner), "a process serves exactly while it is the owner")
	if p := cmp.Or(e.serving, e.follower.copy); p != nil && !e.follower.failed() {
		p.CheckInvariants()
	}
}
