package branch

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
)

// entryMargin leaves room in a message for JetStream's headers.
const entryMargin = 512

// site is what stays the same across a process's tenures of its branch.
type site struct {
	cfg          Config
	env          node.Env
	port         *node.Port
	subjects     bus.Subjects
	ops, control string
	watch        string
	door         string // this process's own subject
	patience     int    // in ticks
	self         bus.Node
	now          node.Now
	device       *wal.Device // nil in memory
	err          error       // why the process must stop
	lastAsked    uint64      // numbers the requests to the streams of events and changes
	audits       audits
	lookout
}

// machine is one process's part in a branch. It decides when the process owns the branch (tenure.go): it follows
// the log (standby.go), takes it over (claim.go), and hands it on (handover.go). While it is the owner, it passes messages to a participant.
type machine struct {
	site
	tenure
	standby
	handover
	foreigners *node.Foreigners
	tick       node.Timer
	eager      node.Eager
}

// NewMachine returns the state machine that Start runs, for this module's simulator. The types in
// its signature are internal, and it is no part of the public API.
func NewMachine(cfg Config, env node.Env) (node.Branch, error) {
	subjects, err := cfg.normalize()
	if err != nil {
		return nil, err
	}
	m := &machine{site: site{
		cfg: cfg, env: env, port: env.Port, subjects: subjects, now: env.Start,
		ops: subjects.Ops(cfg.Name), control: subjects.BranchControl(cfg.Name), watch: subjects.Watch(cfg.Name),
		self: bus.Node{
			FencingToken: bus.FencingToken{Branch: cfg.Name}, Role: bus.Starting, Policy: cfg.Deadlock, Durable: cfg.Durable,
			Started: env.Start.Wall, Instance: env.Rand.Uint64() | 1, Rank: uint64(cfg.Rank),
		},
	}}
	m.door, m.patience = subjects.Process(cfg.Name, m.self.Instance), node.Ticks(cfg.Patience)
	m.foreigners = node.NewForeigners(env, subjects)
	m.port.Identify(cfg.Name, m.ops)
	if cfg.Durable {
		m.device = m.newDevice()
	}
	m.deadline = env.Start.Mono
	if !cfg.Sole {
		m.deadline += claimTime
	}
	m.tick.At = env.Start.Mono + node.Tick
	m.eager.Start(env.Start)
	return m, nil
}

func (m *machine) Subscriptions() []node.Subscription {
	subs := []node.Subscription{
		{Subject: m.ops, Local: true}, {Subject: m.watch, Lane: node.Intake},
		{Subject: m.control, Lane: node.Heartbeats}, {Subject: m.subjects.CoordBeats(), Lane: node.Heartbeats},
	}
	if m.cfg.Durable {
		subs = append(subs, node.Subscription{Subject: m.door, Lane: node.Heartbeats})
	}
	return subs
}

func (m *machine) Receive(now node.Now, env *node.Envelope, msg *bus.Message) {
	m.now = now
	switch {
	case env.Subject == m.watch: // applications may publish there, so nothing is taken for the word of a node
		m.port.Reject(env.Reply, m.watch+" takes JSON")
	case msg.Kind == bus.KindPresence && len(msg.Nodes) == 1:
		m.onPresence(&msg.Nodes[0], msg)
		if env.Subject == m.door {
			m.onDoor(&msg.Nodes[0], env.Reply != "")
		}
	case m.self.Role == bus.Owner:
		m.p.readClock()
		m.p.receive(env, msg)
	}
}

func (m *machine) ReceiveText(now node.Now, env *node.Envelope, text []byte) {
	m.now = now
	switch {
	case m.self.Role != bus.Owner:
	case env.Subject == m.ops:
		m.p.readClock()
		m.p.plain.receive(env.Reply, text)
	case env.Subject == m.watch:
		m.p.feed.Watch(env.Reply, text, cmp.Or(m.logTrouble(), m.p.gate.why))
	case env.Subject == m.control && m.next == 0 && string(text) == ownerQuestion:
		m.port.Answer(env.Reply, ownerAnswer)
	}
}

// Shed is part of node.Server.
func (m *machine) Shed(env *node.Envelope, _ []byte) {
	why := "branch " + m.cfg.Name + " has too many requests that it has yet to read"
	if env.Subject != m.watch {
		m.port.Answer(env.Reply, "ERROR busy: "+why)
		return
	}
	text, _ := json.Marshal(changes.Answer{Changes: []changes.Change{}, Error: &changes.Error{Code: changes.Busy, Message: why}}) // it has nothing that could fail
	m.port.Answer(env.Reply, string(text))
}

func (m *machine) ReceiveForeign(now node.Now, env *node.Envelope, version uint64, frame []byte) {
	if env.Subject == m.control || env.Subject == m.subjects.CoordBeats() {
		m.err = cmp.Or(m.err, m.foreigners.FromNode(now, env, version, frame))
	}
}

func (m *machine) LogDone(now node.Now, result node.LogResult) {
	m.now = now
	switch {
	case result.ID == m.lookID:
		m.looked(&result)
		m.checkReplaced(&result)
	case m.loader != nil && !m.fencing():
		m.loader.Done(now, &result)
	case m.p != nil:
		m.p.log.Done(now, &result)
	}
}

func (m *machine) StreamDone(now node.Now, result node.StreamResult) {
	m.now = now
	if m.p == nil {
		return
	}
	if done := m.p.asked[result.ID]; done != nil {
		delete(m.p.asked, result.ID)
		m.p.readClock()
		done(&result)
	}
}

func (m *machine) Flush(now node.Now) node.State {
	m.now = now
	ticked := m.tick.Due(now, node.Tick)
	if ticked {
		m.tenureTick()
	}
	wake := m.advance()
	if m.self.Role == bus.Owner {
		if ticked {
			m.p.tick()
		}
		wake = min(wake, m.p.flush(), m.reviewOwnership())
	}
	m.lookIfDue()
	wake = min(wake, m.knockIfDue())
	if m.eager.Due(now) || ticked || m.loader != nil && m.stage() != m.shown {
		m.showPresence(0)
		if m.self.Role == bus.Owner && m.eager.Wake(now) != node.Never {
			m.p.peers.announce(m.p.log.Index())
		}
	}
	return node.State{
		Wake:    min(wake, m.tick.At, m.eager.Wake(now)),
		Ready:   m.self.Role == bus.Owner || m.self.Role != bus.Starting && (m.owner != nil && !m.strangeOwner() || m.cfg.AwaitJetStream),
		Serving: m.self.Role == bus.Owner,
		Done:    m.err != nil || m.self.Role == bus.Leaving,
		Err:     m.err,
	}
}

func (m *machine) Inspect(now node.Now, detail bool) node.Report {
	m.now = now
	report := node.Report{
		Name: m.cfg.Name, Role: m.self.Role.String(), Policy: m.cfg.Deadlock, Durable: m.cfg.Durable,
		Uptime: now.Mono - m.env.Start.Mono,
	}
	if m.p != nil && m.self.Role != bus.Standby {
		report.Trouble = m.logTrouble()
	}
	if m.self.Role == bus.Owner {
		report.Stopping = m.stopping
		m.p.describe(&report, detail)
	} else {
		m.describeCopy(&report)
	}
	return report
}

func (s *site) logTrouble() string {
	if s.device == nil {
		return ""
	}
	if why := s.device.Trouble(s.now); why != "" {
		return "its log cannot be written: " + why
	}
	return ""
}

func (s *site) unavailable(why string) *bus.Failure {
	return node.Unavailable(s.cfg.Name, why)
}

func (s *site) age() time.Duration { return s.now.Mono - s.env.Start.Mono }
