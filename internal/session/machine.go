// Package session is a client's side of the protocol, as a state machine like the nodes': it opens
// sessions with coordinators, repeats requests, and finds out how a commit ended when its coordinator
// is gone. Package client puts the Go API on top, and the simulator drives it directly.
//
// A Machine has a connection for each coordinator that it uses, and each Txn belongs to one connection at a time. txn.go has a
// transaction's states, and request.go what moves it between them.
//
// It imports bus, bus/threshold, invariant, limits, node, prefetch and txntable.
package session

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/prefetch"
)

// Config describes a client.
type Config struct {
	Subjects bus.Subjects
	Inbox    string
	// Spread gives each transaction a random coordinator, where otherwise all share one.
	Spread bool
	// Patience is how long a transaction waits for any coordinator to answer.
	Patience time.Duration
}

// Machine is one client. Make one with New.
type Machine struct {
	cfg  Config
	env  node.Env
	port *node.Port
	now  node.Now

	conns     []*connection // the first is the preferred one
	lastHello uint64        // numbers the connections
	watchers  []*Watcher

	tick, scan node.Timer
	stopped    bool
}

// New returns a client's machine.
func New(cfg Config, env node.Env) *Machine {
	env.Port.Identify(node.Name("client", env.Rand), cfg.Inbox)
	return &Machine{cfg: cfg, env: env, port: env.Port, now: env.Start}
}

// Subscriptions is part of node.Machine.
func (m *Machine) Subscriptions() []node.Subscription {
	return []node.Subscription{{Subject: m.cfg.Inbox}}
}

// ReceiveText is part of node.Machine. A client gets text only as the refusal of a frame: a malformed one, or one of another
// protocol version.
func (m *Machine) ReceiveText(_ node.Now, _ *node.Envelope, text []byte) {
	version := bus.RefusingVersion(text)
	if version == 0 {
		m.port.Malformed++
		return
	}
	for _, c := range m.conns {
		if c.session == 0 {
			c.versionRefusal = &bus.Failure{Cause: bus.Unavailable, Detail: node.VersionMismatch("the coordinator", version)}
		}
	}
}

// Prefetch is part of node.Prefetcher.
func (m *Machine) Prefetch(messages []bus.Message) {
	for _, c := range m.conns {
		if c.session != messages[0].Ref.Session {
			continue
		}
		for i := range messages {
			prefetch.Of(c.txns.Get(messages[i].Ref.N))
		}
	}
}

// Receive is part of node.Machine.
func (m *Machine) Receive(now node.Now, env *node.Envelope, msg *bus.Message) {
	m.now = now
	m.heardFrom(env.From)
	at := slices.IndexFunc(m.conns, func(c *connection) bool { return c.session != 0 && c.session == msg.Ref.Session && c.coord == env.From })
	if at < 0 {
		if msg.Kind == bus.KindView {
			m.onSessionOpened(env.From, msg)
		}
		return
	}
	c := m.conns[at]
	c.silent = 0
	switch t := c.txns.Get(msg.Ref.N); {
	case msg.Kind == bus.KindView:
		m.onView(c, msg)
	case msg.Kind == bus.KindExpired:
		m.lose(c, "has ended the session", msg.Stage == bus.Moving)
	case t == nil:
	case t.inDoubt():
		m.onVerdict(t, msg)
	default:
		m.onAnswer(t, msg)
	}
}

// Flush is part of node.Machine.
func (m *Machine) Flush(now node.Now) node.State {
	m.now = now
	state := node.State{Wake: node.Never, Ready: true, Done: m.stopped}
	if len(m.conns) == 0 {
		return state
	}
	if m.tick.Due(now, node.Tick) {
		for _, c := range slices.Clone(m.conns) {
			m.tickConnection(c)
		}
	}
	if m.scan.Due(now, node.ScanInterval) {
		for _, c := range slices.Clone(m.conns) {
			m.scanConnection(c)
		}
		m.scanWatchers()
	}
	m.closeDrained()
	m.probe()
	state.Wake = m.tick.At
	for _, c := range m.conns {
		if c.session == 0 {
			state.Wake = min(state.Wake, m.sendHello(c))
		}
		// Under load, acknowledge outcomes before the next tick, since the nodes must remember each until then.
		if c.unacknowledged > max(m.env.Thresholds.Of(ackEvery), c.txns.Len()/4) {
			m.ping(c, bus.KindPing)
		}
		state.Wake = min(state.Wake, c.hint.Wake(now))
		if c.txns.Len()+len(c.queue)+len(m.watchers) > 0 {
			state.Wake = min(state.Wake, m.scan.At)
		}
	}
	return state
}

// Stop is part of node.Machine. It gives up every transaction, and ends the sessions.
func (m *Machine) Stop(now node.Now) {
	m.now, m.stopped = now, true
	for _, c := range m.conns {
		for _, t := range c.transactions() {
			m.Abandon(now, t, closed())
		}
		if c.session != 0 {
			m.ping(c, bus.KindBye)
		}
	}
	for _, w := range m.watchers {
		w.Done(nil, closed())
	}
	m.conns, m.watchers = nil, nil
}

// Closed is the Detail of the failure that transactions get from a machine that has stopped.
const Closed = "the client or its NATS connection is closed"

func closed() *bus.Failure { return &bus.Failure{Cause: bus.Unavailable, Detail: Closed} }

func (m *Machine) nobodyAnswers() *bus.Failure {
	return &bus.Failure{Cause: bus.Unavailable, Detail: "no coordinator answers on " + m.cfg.Subjects.Session(bus.Any)}
}
