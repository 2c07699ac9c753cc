package coord

import (
	"cmp"
	"maps"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/detect"
	"github.com/txbus/txbus/coord/internal/sessions"
	"github.com/txbus/txbus/coord/internal/snapshotter"
	"github.com/txbus/txbus/internal/freelist"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/prefetch"
	"github.com/txbus/txbus/internal/script"
)

const queueGroup = "txbus"

type machine struct {
	cfg      Config
	env      node.Env
	port     *node.Port
	subjects bus.Subjects
	name     string
	now      node.Now

	inbox, control, detectorSubject, coordBeats, branchBeats, run string

	// The parts that own their state. The machine itself runs the transactions between them.
	cluster    *cluster.Cluster
	sessions   sessions.Table[txn]
	attempts   attempts
	parking    parking
	load       load
	results    results
	keeper     keeper
	turns      turns
	reader     jsontxn.Reader
	detector   *detect.Detector
	cutter     *snapshotter.Snapshotter[*attempt]
	foreigners *node.Foreigners

	outgoing outgoing
	spare    freelist.List[txn]
	spent    []*txn // become spare before the next message, since a caller may still look at them

	lastAge   int64
	published uint64 // the view that the clients were last sent

	commits uint64
	latency node.Histogram
	slow    slowLog
	aborts  map[string]uint64

	tick    node.Timer
	resends node.Ration
	eager   node.Eager
	drain   drain
	err     error // why it must stop
}

// NewMachine returns the state machine that Start runs, for this module's simulator. The types in
// its signature are internal, and it is no part of the public API.
func NewMachine(cfg Config, env node.Env) (node.Coordinator, error) {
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
		cfg: cfg, env: env, port: env.Port, subjects: s, name: name, now: env.Start,
		inbox: s.Inbox(name), control: s.CoordControl(name), detectorSubject: s.Detector(name),
		coordBeats: s.CoordBeats(), branchBeats: s.BranchBeats(), run: s.Run(),
		attempts: attempts{coord: name}, parking: parking{onLink: map[*cluster.Link][]*attempt{}},
		detector: detect.New(env.Port, s, env.Thresholds), aborts: map[string]uint64{}, turns: turns{port: env.Port, subjects: s, thresholds: env.Thresholds},
		outgoing: outgoing{ops: make([]bus.Op, 0, env.Thresholds.Of(keepOps))},
	}
	m.attempts.unfinished.Thresholds, m.sessions.Thresholds, m.spare.Thresholds = env.Thresholds, env.Thresholds, env.Thresholds
	m.cluster = cluster.New(cluster.Config{
		Name: name, Policy: cfg.Deadlock, Subjects: s, Patience: node.Ticks(cfg.Patience), Expected: cfg.expected(),
		Changed: m.linkChanged, Dropped: m.linkDropped,
	}, env)
	m.results, m.keeper = newResults(m), keeper{m: m, snapshots: map[uint64]*kept{}, others: map[string]int{}}
	m.cutter = snapshotter.New(m.cluster, env, m.onCut)
	m.foreigners = node.NewForeigners(env, s)
	m.port.Identify(name, m.inbox)
	m.tick.At = env.Start.Mono + node.Tick
	m.eager.Start(env.Start)
	return m, nil
}

func (m *machine) RegisterDone(result node.RegisterResult) { m.cluster.OnRegister(result) }

func (m *machine) Subscriptions() []node.Subscription {
	s := m.subjects
	subs := []node.Subscription{
		{Subject: m.inbox, Local: true}, {Subject: m.detectorSubject},
		{Subject: s.Session(m.name), Lane: node.Intake}, {Subject: m.run, Queue: queueGroup, Lane: node.Intake},
		{Subject: s.Session(bus.Any), Queue: queueGroup, Lane: node.Heartbeats},
	}
	for _, subject := range []string{m.control, m.coordBeats, m.branchBeats, s.SessionControl(m.name), s.SessionControl(bus.Any)} {
		subs = append(subs, node.Subscription{Subject: subject, Lane: node.Heartbeats})
	}
	return subs
}

// Expect is part of node.Expectant.
func (m *machine) Expect(messages []bus.Message) {
	for i := range messages {
		if a := m.attempts.find(messages[i].Txn); a != nil {
			prefetch.Head(a)
		}
	}
	for i := range messages {
		if a := m.attempts.find(messages[i].Txn); a != nil {
			prefetch.Of(a.txn)
		}
	}
}

// Receive goes by the subject first. Applications may publish only to the session subjects, so nothing
// that arrives there is taken for the word of a node.
func (m *machine) Receive(now node.Now, env *node.Envelope, msg *bus.Message) {
	m.now = now
	m.recycle()
	switch env.Subject {
	case m.inbox, m.control:
		m.fromNode(env, msg)
	case m.detectorSubject:
		m.detector.Receive(now, env.From, msg)
	case m.coordBeats:
		m.cluster.OnPeer(now, env.From, msg)
		m.keeper.hear(env.From, msg.Kind)
	case m.branchBeats:
		m.cluster.OnAnnouncement(now, env.From, msg)
	case m.run:
		m.port.Reject(env.Reply, m.run+" takes plain text or JSON")
	default:
		m.fromClient(env, msg)
	}
}

func (m *machine) ReceiveText(now node.Now, env *node.Envelope, text []byte) {
	m.now = now
	switch {
	case jsontxn.Is(text) && (env.Subject == m.run || env.Subject == m.subjects.Session(m.name)):
		m.runJSON(env, text)
	case env.Subject == m.run:
		m.runText(env.Reply, text)
	default:
		m.port.Reject(env.Reply, m.framesOnly())
	}
}

func (m *machine) framesOnly() string {
	return "this subject takes frames; send plain text or JSON to " + m.run
}

// Shed is part of node.Server.
func (m *machine) Shed(env *node.Envelope, text []byte) {
	busy := &bus.Failure{Cause: bus.Busy, Detail: "coordinator " + m.name + " has too many requests that it has yet to read"}
	m.aborts[bus.Busy.String()]++
	if jsontxn.Is(text) {
		m.port.AnswerBytes(env.Reply, jsontxn.Abort(busy, jsontxn.NoIndex).Encode(m.port.MaxAnswer()))
	} else {
		m.port.Answer(env.Reply, script.Aborted+" "+busy.String())
	}
}

func (m *machine) ReceiveForeign(now node.Now, env *node.Envelope, version uint64, frame []byte) {
	switch env.Subject {
	case m.coordBeats, m.branchBeats:
		m.err = cmp.Or(m.err, m.foreigners.FromNode(now, env, version, frame))
	case m.inbox, m.control, m.detectorSubject, m.run:
	default:
		m.foreigners.FromClient(env, version, frame, m.cluster.View())
	}
}

func (m *machine) fromNode(env *node.Envelope, msg *bus.Message) {
	a := m.attempts.find(msg.Txn)
	switch msg.Kind {
	case bus.KindStatus:
		if l := m.cluster.OnStatus(m.now, env.From, msg); l != nil {
			m.parking.awaken(l)
		}
	case bus.KindVerdict:
		m.relayVerdict(env.From, msg)
	case bus.KindWound:
		if a != nil && msg.Failure != nil {
			m.interrupt(a, msg.Failure)
		}
	case bus.KindBarrierAck, bus.KindResumed:
		m.cutter.Receive(m.now, env.From, msg)
	case bus.KindTurn, bus.KindYield:
		m.turns.receive(env.From, msg)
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
	m.recycle()
	m.parking.unpark(m.launch)
	m.results.flush()
	ticked := m.tick.Due(now, node.Tick)
	if ticked {
		m.cluster.Tick(now)
		m.keeper.tick()
		m.parking.unparkEarly(m.launch)
		m.parking.unpark(m.launch)
		for _, s := range m.sessions.Tick(node.Ticks(m.cfg.Patience)) {
			m.expire(s)
		}
	}
	wake := min(m.tick.At, m.detector.Flush(now), m.cutter.Flush(now), m.turns.flush(now))
	if m.attempts.scanDue(now) {
		m.scanAttempts()
	}
	wake = min(wake, m.attempts.wake())
	if m.eager.Due(now) || ticked || m.attempts.pileUp(m.cluster.Len()) {
		m.beat()
	}
	m.publishView()
	wake = min(wake, m.reviewDrain())
	err := cmp.Or(m.err, m.cluster.Err())
	return node.State{Wake: min(wake, m.eager.Wake(now)), Ready: true, Serving: true, Done: m.drain.stage == stopped || err != nil, Err: err}
}

// beat also lets the branches forget the attempts and cuts that have finished.
func (m *machine) beat() { m.cluster.Beat(m.attempts.report(), m.cutter.Progress()) }

func (m *machine) Inspect(now node.Now, _ bool) node.Report {
	r := node.Report{
		Name: m.name, Role: bus.Coordinator.String(), Policy: m.cfg.Deadlock, Uptime: now.Mono - m.env.Start.Mono,
		Commits: m.commits, Aborts: maps.Clone(m.aborts), Open: m.load.open, Remembered: m.load.unheard, Sessions: m.sessions.Len(),
		Latency: m.latency, Slow: m.slow.count, Stopping: m.drain.stage != serving, ResultBytes: m.results.bytes,
	}
	m.cluster.Describe(&r)
	for _, a := range m.attempts.unfinished.All() {
		if a.stuck {
			r.InDoubt++
		}
		if t := a.txn; t.outcome != nil && (t.session == nil || t.heard) {
			r.Remembered++ // not counted among the unheard
		}
	}
	return r
}
