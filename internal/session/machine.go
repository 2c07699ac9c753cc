// Package session is a client's side of the protocol, as a state machine like the nodes': it opens
// sessions with coordinators, repeats requests, and finds out how a commit ended when its coordinator
// is gone. Package client puts the Go API on top, and the simulator drives it directly.
//
// It imports bus, limits, node, numbered and prefetch.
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

	links     []*link // the first is the usual one
	lastHello uint64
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

// ReceiveText is part of node.Machine. Nobody sends a client text but to complain of a frame, or of its version.
func (m *Machine) ReceiveText(_ node.Now, _ *node.Envelope, text []byte) {
	version := bus.RefusingVersion(text)
	if version == 0 {
		m.port.Malformed++
		return
	}
	for _, l := range m.links {
		if l.session == 0 {
			l.refusal = &bus.Failure{Cause: bus.Unavailable, Detail: node.Mismatch("the coordinator", version)}
		}
	}
}

// Expect is part of node.Expectant.
func (m *Machine) Expect(messages []bus.Message) {
	for _, l := range m.links {
		if l.session != messages[0].Ref.Session {
			continue
		}
		for i := range messages {
			prefetch.Of(l.txns.Get(messages[i].Ref.N))
		}
	}
}

// Receive is part of node.Machine.
func (m *Machine) Receive(now node.Now, env *node.Envelope, msg *bus.Message) {
	m.now = now
	m.hear(env.From)
	at := slices.IndexFunc(m.links, func(l *link) bool { return l.session == msg.Ref.Session && l.coord == env.From })
	if at < 0 {
		if msg.Kind == bus.KindView {
			m.onWelcome(env.From, msg)
		}
		return
	}
	l := m.links[at]
	l.silent = 0
	switch t := l.txns.Get(msg.Ref.N); {
	case msg.Kind == bus.KindView:
		m.onView(l, msg)
	case msg.Kind == bus.KindExpired:
		m.lose(l, "has ended the session", msg.Stage == bus.Moving)
	case t == nil:
	case t.inquiry != nil:
		m.onVerdict(t, msg)
	default:
		m.onAnswer(t, msg)
	}
}

// Flush is part of node.Machine.
func (m *Machine) Flush(now node.Now) node.State {
	m.now = now
	state := node.State{Wake: node.Never, Ready: true, Done: m.stopped}
	if len(m.links) == 0 {
		return state
	}
	if m.tick.Due(now, node.Tick) {
		for _, l := range slices.Clone(m.links) {
			m.tickLink(l)
		}
	}
	if m.scan.Due(now, node.ScanInterval) {
		for _, l := range slices.Clone(m.links) {
			m.scanLink(l)
		}
		m.scanWatchers()
	}
	m.dropLeavers()
	m.knock()
	state.Wake = m.tick.At
	for _, l := range m.links {
		if l.session == 0 {
			state.Wake = min(state.Wake, m.greet(l))
		}
		// Under load, acknowledge outcomes before the tick, so that little piles up behind them.
		if l.unacknowledged > max(m.env.Thresholds.Of(ackEvery), l.txns.Len()/4) {
			m.ping(l, bus.KindPing)
		}
		state.Wake = min(state.Wake, l.absence.Wake(now))
		if l.txns.Len()+len(l.queue)+len(m.watchers) > 0 {
			state.Wake = min(state.Wake, m.scan.At)
		}
	}
	return state
}

// Stop is part of node.Machine. It gives up every transaction, and ends the sessions.
func (m *Machine) Stop(now node.Now) {
	m.now, m.stopped = now, true
	for _, l := range m.links {
		for _, t := range l.all() {
			m.Abandon(now, t, closed())
		}
		if l.session != 0 {
			m.ping(l, bus.KindBye)
		}
	}
	for _, w := range m.watchers {
		w.Done(nil, closed())
	}
	m.links, m.watchers = nil, nil
}

// Closed is the Detail of the failure that transactions get from a machine that has stopped.
const Closed = "the client or its NATS connection is closed"

func closed() *bus.Failure { return &bus.Failure{Cause: bus.Unavailable, Detail: Closed} }

func (m *Machine) nobodyAnswers() *bus.Failure {
	return &bus.Failure{Cause: bus.Unavailable, Detail: "no coordinator answers on " + m.cfg.Subjects.Session(bus.Any)}
}

// Watcher waits for the branches to be as it likes.
type Watcher struct {
	// Enough reports whether the wait is over. It is asked from time to time, with nil before a
	// coordinator has answered.
	Enough func(branches []bus.Node) bool
	// Done is called once, with the branches or with why they could not be learned.
	Done func(branches []bus.Node, f *bus.Failure)
	// Patient makes it wait for a coordinator beyond Config.Patience. Any other wants all the branches, and
	// waits for a coordinator to know them.
	Patient bool

	since time.Duration
}

// Watch starts a Watcher.
func (m *Machine) Watch(now node.Now, w *Watcher) {
	if m.now, w.since = now, now.Mono; m.stopped {
		w.Done(nil, closed())
		return
	}
	m.watchers = append(m.watchers, w)
	m.scanWatchers()
}

func (m *Machine) scanWatchers() {
	if len(m.watchers) == 0 {
		return
	}
	l := m.usual()
	l.idle = 0
	m.watchers = slices.DeleteFunc(m.watchers, func(w *Watcher) bool {
		switch told := l.view != nil && (w.Patient || l.view.incomplete == nil); {
		case told && w.Enough(l.view.branches):
			w.Done(l.view.branches, nil)
		case l.refused(m.now):
			w.Done(nil, l.refusal)
		case told || !w.Enough(nil) && (w.Patient || m.now.Mono-max(w.since, l.openedAt) <= m.cfg.Patience):
			return false
		case l.view != nil:
			w.Done(nil, l.view.incomplete)
		default:
			w.Done(nil, m.nobodyAnswers())
		}
		return true
	})
}
