package coord

import (
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/detect"
	"github.com/txbus/txbus/internal/node"
)

const (
	queueGroup = "txbus"
	// drainTime is how long a coordinator that stops waits for the commits in flight.
	drainTime = 250 * time.Millisecond
)

type machine struct {
	cfg      Config
	env      node.Env
	port     *node.Port
	subjects bus.Subjects
	name     string
	now      node.Now

	inbox, upkeep, detectorSubject, coordBeats, branchBeats, run string

	cluster
	sessions map[uint64]*session
	detector *detect.Detector

	// attempts holds those that are unfinished, by number. inOrder has them too, ascending, among
	// finished ones that the next scan drops.
	attempts    map[uint64]*attempt
	inOrder     []*attempt
	lastAttempt uint64
	lastAge     int64

	open      int // transactions whose client awaits an outcome
	openBytes int // see maxOpenBytes
	unheard   int // transactions whose client has not yet acknowledged the outcome
	commits   uint64
	latency   node.Histogram
	aborts    map[string]uint64

	tick, scan node.Timer
	resends    node.Ration
	eager      node.Eager
	beats      uint64
	stopBy     time.Duration
	stopped    bool
	err        error
}

// NewMachine returns the state machine that Start runs, for this module's simulator. The types in
// its signature are internal, and it is no part of the public API.
func NewMachine(cfg Config, env node.Env) (node.Server, error) {
	m, err := newMachine(cfg, env)
	if err != nil {
		return nil, err
	}
	return m, nil
}

func newMachine(cfg Config, env node.Env) (*machine, error) {
	s, err := cfg.normalize()
	if err != nil {
		return nil, err
	}
	name := node.Name(cfg.Label, env.Rand)
	m := &machine{
		cfg: cfg, env: env, port: env.Port, subjects: s, name: name, now: env.Start, stopBy: node.Never,
		inbox: s.Inbox(name), upkeep: s.CoordUpkeep(name), detectorSubject: s.Detector(name),
		coordBeats: s.CoordBeats(), branchBeats: s.BranchBeats(), run: s.Run(),
		cluster:  cluster{links: map[string]*link{}, peers: map[string]*peer{}, view: 1, changedAt: env.Start.Mono},
		sessions: map[uint64]*session{}, attempts: map[uint64]*attempt{}, aborts: map[string]uint64{},
		detector: detect.New(env.Port, s),
	}
	m.members = map[string]bool{}
	for _, branch := range cfg.expected() {
		m.members[branch] = false
	}
	m.port.Identify(name, m.inbox)
	m.tick.At = env.Start.Mono + node.Tick
	m.eager.Start(env.Start)
	return m, nil
}

func (m *machine) Subscriptions() []node.Subscription {
	s := m.subjects
	subs := []node.Subscription{
		{Subject: m.inbox, Local: true}, {Subject: m.detectorSubject},
		{Subject: s.Session(m.name), Lane: node.Intake}, {Subject: m.run, Queue: queueGroup, Lane: node.Intake},
		{Subject: s.Session(bus.Any), Queue: queueGroup, Lane: node.Heartbeats},
	}
	for _, subject := range []string{m.upkeep, m.coordBeats, m.branchBeats, s.SessionUpkeep(m.name), s.SessionUpkeep(bus.Any)} {
		subs = append(subs, node.Subscription{Subject: subject, Lane: node.Heartbeats})
	}
	return subs
}

// Receive goes by the subject first. Applications may publish only to the session subjects, so nothing
// that arrives there is taken for the word of a node.
func (m *machine) Receive(now node.Now, env *node.Envelope, msg *bus.Message) {
	m.now = now
	switch env.Subject {
	case m.inbox, m.upkeep:
		m.fromNode(env, msg)
	case m.detectorSubject:
		m.detector.Receive(now, env.From, msg)
	case m.coordBeats:
		m.onPeer(env.From, msg)
	case m.branchBeats:
		m.onAnnouncement(env.From, msg)
	case m.run:
		m.port.Reject(env.Reply, m.run+" takes plain text")
	default:
		m.fromClient(env, msg)
	}
}

func (m *machine) ReceiveText(now node.Now, env *node.Envelope, text []byte) {
	if m.now = now; env.Subject == m.run {
		m.runText(env.Reply, text)
	} else {
		m.port.Reject(env.Reply, "this subject takes frames; send plain text to "+m.run)
	}
}

func (m *machine) fromNode(env *node.Envelope, msg *bus.Message) {
	var a *attempt
	if msg.Txn.Coord == m.name {
		a = m.attempts[msg.Txn.N]
	}
	switch msg.Kind {
	case bus.KindStatus:
		m.onStatus(env.From, msg)
	case bus.KindVerdict:
		m.relayVerdict(env.From, msg)
	case bus.KindWound:
		if a != nil && msg.Failure != nil {
			m.interrupt(a, msg.Failure)
		}
	case bus.KindCancel:
		m.onOperator(a, env.Reply)
	case bus.KindResult, bus.KindWaiting, bus.KindDone:
		if p := a.partAt(env.From); p != nil {
			m.onAnswer(a, p, msg)
		}
	default:
		m.port.Reject(env.Reply, "a coordinator's inbox takes no "+msg.Kind.String())
	}
}

// onOperator is `txbus abort`. It takes the path of a wound, so it can come too late but never do harm.
func (m *machine) onOperator(a *attempt, reply string) {
	switch {
	case a == nil:
		m.port.Answer(reply, node.NotOpen)
	case a.phase > voting:
		m.port.Answer(reply, a.txn.outcome.standing.String())
	default:
		a.operator, a.txn.canceled = reply, true
		m.interrupt(a, &bus.Failure{Cause: bus.Canceled, Detail: node.ByOperator})
	}
}

func (m *machine) Flush(now node.Now) node.State {
	m.now = now
	m.unpark()
	ticked := m.tick.Due(now, node.Tick)
	if ticked {
		m.tickCluster()
		m.tickSessions()
	}
	wake := min(m.tick.At, m.detector.Flush(now))
	if len(m.inOrder) > 0 && m.scan.Due(now, node.ScanInterval) {
		m.scanAttempts()
	}
	if len(m.inOrder) > 0 {
		wake = min(wake, m.scan.At)
	}
	if m.eager.Due(now) || ticked {
		m.beat(m.coordBeats, m.progress())
	}
	m.publishView()
	if m.stopBy != node.Never && !m.stopped && (now.Mono >= m.stopBy || m.drained()) {
		m.sayGoodbye()
	}
	return node.State{
		Wake: min(wake, m.eager.Wake(now), m.stopBy), Ready: true, Serving: true,
		Done: m.stopped || m.err != nil, Err: m.err,
	}
}

func (m *machine) Stop(now node.Now) {
	if m.now = now; m.stopBy != node.Never {
		return
	}
	m.stopBy = now.Mono + drainTime
	for _, a := range slices.Clone(m.inOrder) {
		if a.phase != voting {
			m.interrupt(a, m.stopping())
		}
	}
}

func (m *machine) stopping() *bus.Failure {
	return &bus.Failure{Cause: bus.Unavailable, Detail: "coordinator " + m.name + " is stopping"}
}

func (m *machine) drained() bool {
	return !slices.ContainsFunc(m.inOrder, func(a *attempt) bool { return a.phase == voting || a.phase == committing })
}

// sayGoodbye spares branches and clients the wait for missed heartbeats.
func (m *machine) sayGoodbye() {
	m.stopped = true
	m.beat(m.coordBeats, m.progress())
	m.port.Send(m.coordBeats, &bus.Message{Kind: bus.KindBye})
	for _, id := range slices.Sorted(maps.Keys(m.sessions)) {
		m.port.Send(m.sessions[id].reply, &bus.Message{Kind: bus.KindExpired, Ref: bus.Ref{Session: id}})
	}
}

func (m *machine) Inspect(now node.Now, _ bool) node.Report {
	r := node.Report{
		Name: m.name, Role: bus.Coordinator.String(), Policy: m.cfg.Deadlock, Uptime: now.Mono - m.env.Start.Mono,
		Commits: m.commits, Aborts: maps.Clone(m.aborts), Open: m.open, Remembered: m.unheard, Sessions: len(m.sessions),
		Latency: m.latency,
	}
	m.describeBranches(&r)
	for _, a := range m.attempts {
		if a.stuck {
			r.InDoubt++
		}
		if t := a.txn; t.outcome != nil && (t.session == nil || t.heard) {
			r.Remembered++ // not counted among the unheard
		}
	}
	return r
}
