package branch

import (
	"cmp"
	"encoding/json"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/ownership"
	"github.com/txbus/txbus/branch/internal/participant"
	"github.com/txbus/txbus/branch/internal/postcommit"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// machine is one process of a branch, as its runner sees it. It hands what is about the branch's ownership to the election, and the
// rest to the participant, while this process is the owner.
type machine struct {
	proc     *process.Process
	election *ownership.Election
	versions *node.VersionGuard

	ops, watch string // subjects
	tick       node.Timer
}

// NewMachine returns the state machine that Start runs, for this module's simulator. The types in its signature are internal, and it
// is no part of the public API.
func NewMachine(cfg Config, env node.Env) (node.Branch, error) {
	subjects, err := cfg.normalize()
	if err != nil {
		return nil, err
	}
	self := bus.Node{FencingToken: bus.FencingToken{Branch: cfg.Name}, Policy: cfg.Deadlock, Durable: cfg.Durable, Rank: uint64(cfg.Rank)}
	proc := process.New(env, subjects, self, cfg.Patience)
	m := &machine{
		proc: proc, versions: node.NewVersionGuard(env, subjects), ops: subjects.Ops(cfg.Name), watch: subjects.Watch(cfg.Name),
		election: ownership.New(proc, ownership.Config{
			Sole: cfg.Sole, ColdStandby: cfg.ColdStandby, AwaitJetStream: cfg.AwaitJetStream, Drain: cfg.Drain, Participant: participantConfig(&cfg),
		}),
		tick: node.Timer{At: env.Start.Mono + node.Tick},
	}
	env.Port.Identify(cfg.Name, m.ops)
	return m, nil
}

func participantConfig(c *Config) participant.Config {
	return participant.Config{
		Keys: executor.KeyLimits{Lifetime: c.KeyLifetime, MaxBytes: c.MaxKeyMemory},
		Streams: postcommit.Config{
			MaxBacklog: c.MaxBacklog, NoEventsReason: c.NoEventsReason, EventsConfigured: c.EventsAge != 0 || c.EventsMaxBytes != 0,
			History: c.History, HistoryMaxBytes: c.HistoryMaxBytes,
		},
		Retention: c.Retention, CheckpointAfter: c.SnapshotAfter, MaxSnapshotAge: c.MaxSnapshotAge, MaxSnapshotMemory: c.MaxSnapshotMemory,
		OnCommit: c.OnCommit,
	}
}

func (m *machine) Subscriptions() []node.Subscription {
	subs := []node.Subscription{
		{Subject: m.ops, Local: true}, {Subject: m.watch, Lane: node.Intake},
		{Subject: m.proc.Control, Lane: node.Control}, {Subject: m.proc.Subjects.CoordBeats(), Lane: node.Control},
	}
	if m.proc.Durable {
		subs = append(subs, node.Subscription{Subject: m.election.Subject(), Lane: node.Control})
	}
	return subs
}

func (m *machine) Receive(now node.Now, env *node.Envelope, msg *bus.Message) {
	m.proc.Now = now
	switch p := m.election.Serving(); {
	case env.Subject == m.watch: // applications may publish there, so nothing is taken for the word of a node
		m.proc.Port.Reject(env.Reply, m.watch+" takes JSON")
	case msg.Kind == bus.KindPresence && len(msg.Nodes) == 1:
		m.election.OnPresence(env, msg)
	case p != nil:
		p.Receive(env, msg)
	}
	m.endStep()
}

// Prefetch is part of node.Prefetcher.
func (m *machine) Prefetch(messages []bus.Message) {
	if p := m.election.Serving(); p != nil {
		p.Prefetch(messages)
	}
}

func (m *machine) ReceiveText(now node.Now, env *node.Envelope, text []byte) {
	m.proc.Now = now
	switch p := m.election.Serving(); {
	case p == nil:
	case env.Subject == m.ops:
		p.ReceiveText(env.Reply, text)
	case env.Subject == m.watch:
		p.Watch(env.Reply, text)
	case env.Subject == m.proc.Control && !m.election.GivingWay() && string(text) == ownerQuestion:
		m.proc.Port.Answer(env.Reply, ownerAnswer)
	}
	m.endStep()
}

func (m *machine) Shed(env *node.Envelope, _ []byte) {
	why := "branch " + m.proc.Name + " has too many requests that it has yet to read"
	if env.Subject != m.watch {
		m.proc.Port.Answer(env.Reply, "ERROR busy: "+why)
		return
	}
	text, _ := json.Marshal(changes.Answer{Changes: []changes.Change{}, Error: &changes.Error{Code: changes.Busy, Message: why}}) // it has nothing that could fail
	m.proc.Port.Answer(env.Reply, string(text))
}

func (m *machine) ReceiveOtherVersion(now node.Now, env *node.Envelope, version uint64, frame []byte) {
	if env.Subject == m.proc.Control || env.Subject == m.proc.Subjects.CoordBeats() {
		m.proc.Err = cmp.Or(m.proc.Err, m.versions.FromNode(now, env, version, frame))
	}
}

// NoResponders is part of node.NoRespondersHandler.
func (m *machine) NoResponders(now node.Now, reply, _ string) {
	m.proc.Now = now
	m.election.OnNoResponders(reply)
}

func (m *machine) LogDone(now node.Now, result node.LogResult) {
	m.proc.Now = now
	m.election.LogDone(&result)
	m.endStep()
}

func (m *machine) StreamDone(now node.Now, result node.StreamResult) {
	m.proc.Now = now
	if p := m.election.Serving(); p != nil {
		p.StreamDone(&result)
	}
	m.endStep()
}

func (m *machine) Flush(now node.Now) node.State {
	m.proc.Now = now
	ticked := m.tick.Due(now, node.Tick)
	wake := m.election.Advance(ticked)
	if p := m.election.Serving(); p != nil {
		if ticked {
			p.Tick()
		}
		wake = min(wake, p.Flush(), m.election.ReviewTerm())
	}
	wake = min(wake, m.election.KeepInTouch(ticked), m.tick.At)
	m.endStep()
	return node.State{
		Wake: wake, Ready: m.election.Ready(), Serving: m.election.Serving() != nil,
		Done: m.proc.Err != nil || m.proc.Self.Role == bus.Leaving, Err: m.proc.Err,
	}
}

func (m *machine) endStep() {
	if m.proc.Strict {
		m.election.CheckInvariants()
	}
}

func (m *machine) Stop(now node.Now) {
	m.proc.Now = now
	m.election.Stop()
}

func (m *machine) Inspect(now node.Now, detail bool) nodereport.Report {
	m.proc.Now = now
	self := &m.proc.Self
	report := nodereport.Report{Name: m.proc.Name, Role: self.Role.String(), Policy: self.Policy, Durable: self.Durable, Uptime: m.proc.Uptime()}
	m.election.Describe(&report)
	if p := m.election.Serving(); p != nil {
		p.Describe(&report, detail)
	}
	return report
}
