package session

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/txntable"
)

// ackEvery is how many unacknowledged outcomes cause a ping before the next tick.
var ackEvery = threshold.New("session.ackEvery", 256, 0, 2)

const (
	// idleTicks is how long a session with nothing to do stays open.
	idleTicks = 20
	// HELLO is repeated quickly at first, since the cluster may be starting this very moment.
	firstHelloDelay = 20 * time.Millisecond
	maxHelloDelay   = 200 * time.Millisecond
	// broadcastAfter is when HELLO goes to every coordinator. A queue group prefers members on the client's own
	// NATS server, so it may pick a paused one every time.
	broadcastAfter = 300 * time.Millisecond
)

// connection is a session with one coordinator, or the attempt to open one.
type connection struct {
	coord   string // bus.Any until a coordinator has answered
	session uint64 // zero until then
	view    *view  // nil until then

	// While the session is being opened.
	hello             uint64        // the Seq of its HELLO
	openedAt, helloAt time.Duration // when the first HELLO was due, and when the next is
	queue             []*Txn        // waiting for the session
	versionRefusal    *bus.Failure  // the answer of a coordinator of another protocol version, or nil

	// Once it is open.
	requests, control string // subjects
	txns              txntable.Table[Txn]
	lastNumber, pings uint64 // the last number given to a transaction, and to a ping
	unacknowledged    int    // outcomes since the last ping
	silent, idle      int    // ticks since the coordinator's last message, and since there was any work
	resends           node.ResendLimiter
	throttle          throttle

	patience int // how many silent ticks are tolerated, as the coordinator has said
	hint     node.NoRespondersHint
	draining bool // the coordinator is stopping, so the connection takes no new transactions
}

// view is what a coordinator has said of the cluster. It never changes: a transaction keeps the one
// that it asked to commit under.
type view struct {
	number   uint64
	branches []bus.Node // never nil
	coords   []string
	// incomplete is why there may be more branches, or nil.
	incomplete *bus.Failure
}

func (v *view) branch(name string) *bus.Node {
	for i := range v.branches {
		if v.branches[i].Branch == name {
			return &v.branches[i]
		}
	}
	return nil
}

// refused reports whether only coordinators of another version have answered, though all have been asked and had time to.
func (c *connection) refused(now node.Now) bool {
	return c.session == 0 && c.versionRefusal != nil && now.Mono-c.openedAt > broadcastAfter+maxHelloDelay
}

// transactions returns a new list of the connection's transactions.
func (c *connection) transactions() []*Txn { return slices.Concat(c.queue, c.txns.List()) }

// preferred returns the connection that transactions use by default, and opens one if all are draining.
func (m *Machine) preferred() *connection {
	if len(m.conns) == 0 || m.conns[0].draining {
		m.prefer(bus.Any, func(c *connection) bool { return !c.draining })
	}
	return m.conns[0]
}

// prefer makes the first connection that suits the preferred one. If none does, it opens one to coord for that.
func (m *Machine) prefer(coord string, suits func(*connection) bool) {
	at := slices.IndexFunc(m.conns, suits)
	if at < 0 {
		m.open(coord)
		at = len(m.conns) - 1
	}
	m.conns[0], m.conns[at] = m.conns[at], m.conns[0]
}

// pick returns the connection for a new transaction.
func (m *Machine) pick() *connection {
	preferred := m.preferred()
	if !m.cfg.Spread || preferred.view == nil {
		return preferred
	}
	choice := m.env.Rand.IntN(len(preferred.view.coords) + 1)
	if choice == len(preferred.view.coords) {
		return preferred
	}
	name := preferred.view.coords[choice]
	if at := slices.IndexFunc(m.conns, func(c *connection) bool { return c.coord == name }); at < 0 {
		return m.open(name)
	} else if !m.conns[at].draining {
		return m.conns[at]
	}
	return preferred
}

// reroute prefers another coordinator, if c's view names one that reaches a branch which c's own cannot. It reports whether it
// did.
func (m *Machine) reroute(c *connection, branch string) bool {
	n := c.view.branch(branch)
	if n == nil || n.Via == "" || n.Via == c.coord {
		return false
	}
	m.prefer(n.Via, func(other *connection) bool { return other.coord == n.Via })
	return true
}

func (m *Machine) open(coord string) *connection {
	if len(m.conns) == 0 {
		m.tick.At = m.now.Mono + node.Tick
	}
	m.lastHello++
	c := &connection{coord: coord, hello: m.lastHello, openedAt: m.now.Mono, patience: node.Patience}
	c.txns.Thresholds = m.env.Thresholds
	m.conns = append(m.conns, c)
	return c
}

// sendHello sends HELLO if it is due, and returns when it next is.
func (m *Machine) sendHello(c *connection) time.Duration {
	if m.now.Mono >= c.helloAt {
		waited, subject := m.now.Mono-c.openedAt, m.cfg.Subjects.Session(c.coord)
		if waited >= broadcastAfter {
			subject = m.cfg.Subjects.SessionControl(bus.Any)
		}
		m.port.Request(subject, &bus.Message{Kind: bus.KindHello, Seq: c.hello})
		c.helloAt = m.now.Mono + min(firstHelloDelay+waited/4, maxHelloDelay)
	}
	return c.helloAt
}

func (m *Machine) onSessionOpened(coord string, msg *bus.Message) {
	at := slices.IndexFunc(m.conns, func(c *connection) bool { return c.session == 0 && c.hello == msg.Seq })
	if at < 0 || msg.Ref.Session == 0 {
		// A second answer to a HELLO, or a late message of a session that is over.
		m.port.Send(m.cfg.Subjects.SessionControl(coord), &bus.Message{Kind: bus.KindBye, Ref: msg.Ref})
		return
	}
	c := m.conns[at]
	c.coord, c.session = coord, msg.Ref.Session
	c.requests, c.control = m.cfg.Subjects.Session(coord), m.cfg.Subjects.SessionControl(coord)
	m.onView(c, msg)
	queue := c.queue
	c.queue = nil
	for _, t := range queue {
		if c.draining {
			m.attach(t, m.pick())
		} else {
			m.attach(t, c)
		}
	}
}

func (m *Machine) onView(c *connection, msg *bus.Message) {
	if c.view != nil && msg.View < c.view.number {
		return
	}
	if c.view != nil && msg.View > c.view.number {
		for _, t := range c.transactions() {
			if t.state == inquiring {
				m.send(t) // its branch may be back
			}
		}
	}
	c.patience = node.StatedPatience(msg.Patience)
	if msg.Stage == bus.Moving {
		m.drain(c)
	}
	c.view = &view{number: msg.View, branches: make([]bus.Node, 0, len(msg.Nodes)), incomplete: msg.Failure}
	for _, n := range msg.Nodes {
		if n.Role != bus.Coordinator {
			c.view.branches = append(c.view.branches, n)
		} else if n.Name() != "" {
			c.view.coords = append(c.view.coords, n.Name())
		}
	}
	m.scanWatchers()
}

// ping sends a PING or a BYE, which tells the coordinator which transactions the client has finished with.
func (m *Machine) ping(c *connection, kind bus.Kind) {
	progress := c.txns.Progress(c.lastNumber)
	c.pings++
	c.unacknowledged = 0
	m.port.Request(c.control, &bus.Message{Kind: kind, Ref: bus.Ref{Session: c.session}, Seq: c.pings, Progress: progress})
}

// tickConnection sends a heartbeat, or ends a connection that is silent or idle.
func (m *Machine) tickConnection(c *connection) {
	c.idle++
	if c.txns.Len()+len(c.queue) > 0 {
		c.idle = 0
	}
	switch {
	case c.session == 0:
		if c.idle > 1 {
			m.drop(c)
		}
	case c.silent >= c.patience:
		m.lose(c, "does not answer", c.draining)
	case c.idle > idleTicks:
		m.ping(c, bus.KindBye)
		m.drop(c)
	default:
		c.silent++
		m.ping(c, bus.KindPing)
		// A watcher does not say which branch it waits for, so try a coordinator that reaches any that this one cannot.
		if at := slices.IndexFunc(c.view.branches, func(n bus.Node) bool { return n.Via != "" }); at >= 0 && len(m.watchers) > 0 && c == m.conns[0] {
			m.reroute(c, c.view.branches[at].Branch)
		}
	}
}

// scanConnection ends the transactions that have waited too long, and resends for the others.
func (m *Machine) scanConnection(c *connection) {
	all := c.transactions()
	for _, t := range all {
		switch {
		case t.inDoubt() && m.now.Mono >= t.inquiry.deadline:
			m.endInquiry(t)
		case t.state == queued && c.refused(m.now):
			m.end(t, Outcome{State: bus.Aborted, Failure: c.versionRefusal})
		case t.state == queued && m.now.Mono-t.queuedAt > m.cfg.Patience:
			m.end(t, Outcome{State: bus.Aborted, Failure: m.nobodyAnswers()})
		}
	}
	c.resends.Round(len(all), m.env.Thresholds, func(i int) bool {
		t := all[i]
		due := t.awaitsAnswer() && (t.state == received || !t.resend.Postpones(c.silent)) && t.resend.Due(m.now)
		if due {
			m.send(t)
		}
		return due
	})
}

func (m *Machine) drop(c *connection) {
	m.conns = slices.DeleteFunc(m.conns, func(other *connection) bool { return other == c })
	m.scanWatchers()
}

// lose gives up a session. Its last ping does not acknowledge the open transactions, so the branches remember any commit among
// them for the inquiry. Gone tells that the coordinator is known to have stopped, and is not just out of reach.
func (m *Machine) lose(c *connection, why string, gone bool) {
	m.ping(c, bus.KindBye)
	m.drop(c)
	m.drain(c)
	f := &bus.Failure{Cause: bus.Unavailable, Detail: "coordinator " + c.coord + " " + why, Handover: gone}
	for _, t := range c.transactions() {
		switch {
		case t.inDoubt():
			t.detach()
			m.attach(t, m.pick())
		case t.mayCommit():
			m.inquire(t, f)
		default:
			m.retryOrEnd(t, f)
		}
	}
}

// drain keeps new transactions from a connection, and takes its coordinator out of all views.
func (m *Machine) drain(c *connection) {
	c.draining = true
	for _, other := range m.conns {
		if v := other.view; v != nil {
			coords := slices.DeleteFunc(slices.Clone(v.coords), func(name string) bool { return name == c.coord })
			other.view = &view{number: v.number, branches: v.branches, coords: coords, incomplete: v.incomplete}
		}
	}
}

// closeDrained ends the draining sessions that have no transactions left.
func (m *Machine) closeDrained() {
	for {
		at := slices.IndexFunc(m.conns, func(c *connection) bool { return c.draining && c.txns.Len() == 0 })
		if at < 0 {
			return
		}
		m.ping(m.conns[at], bus.KindBye)
		m.drop(m.conns[at])
	}
}
