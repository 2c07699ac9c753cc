package session

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/txntable"
)

// ackEvery is how many outcomes are worth a ping of their own.
var ackEvery = threshold.New("session.ackEvery", 256, 0, 2)

const (
	// idleTicks is how long a session with nothing to do stays open.
	idleTicks = 20
	// HELLO is repeated quickly at first, since the cluster may be starting this very moment.
	firstHello = 20 * time.Millisecond
	lastHello  = 200 * time.Millisecond
	// widenAfter is when HELLO goes to every coordinator. A queue group prefers members on the client's own
	// NATS server, so it may pick a paused one every time.
	widenAfter = 300 * time.Millisecond
)

// link is a session with one coordinator, or the attempt to open one.
type link struct {
	coord   string // bus.Any until a coordinator has answered
	session uint64 // zero until then
	view    *view

	hello             uint64
	openedAt, greetAt time.Duration
	queue             []*Txn       // waiting for the session
	refusal           *bus.Failure // by a coordinator of another protocol version, or nil

	requests, control string
	txns              txntable.Table[Txn]
	high, pings       uint64
	unacknowledged    int
	silent, idle      int
	resends           node.Ration
	restraint         restraint

	patience int // in ticks, as its coordinator has said
	absence  node.Absence
	leaving  bool // its coordinator is stopping, so it only finishes the transactions that it has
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
func (l *link) refused(now node.Now) bool {
	return l.session == 0 && l.refusal != nil && now.Mono-l.openedAt > widenAfter+lastHello
}

// all returns the link's transactions, in a list of the caller's own.
func (l *link) all() []*Txn { return slices.Concat(l.queue, l.txns.List()) }

func (m *Machine) usual() *link {
	if len(m.links) == 0 || m.links[0].leaving {
		at := slices.IndexFunc(m.links, func(l *link) bool { return !l.leaving })
		if at < 0 {
			m.open(bus.Any)
			at = len(m.links) - 1
		}
		m.links[0], m.links[at] = m.links[at], m.links[0]
	}
	return m.links[0]
}

// pick returns the link for a new transaction.
func (m *Machine) pick() *link {
	usual := m.usual()
	if !m.cfg.Spread || usual.view == nil {
		return usual
	}
	choice := m.env.Rand.IntN(len(usual.view.coords) + 1)
	if choice == len(usual.view.coords) {
		return usual
	}
	name := usual.view.coords[choice]
	if at := slices.IndexFunc(m.links, func(l *link) bool { return l.coord == name }); at < 0 {
		return m.open(name)
	} else if !m.links[at].leaving {
		return m.links[at]
	}
	return usual
}

// detour makes another coordinator the usual one, if the link's says that it reaches a branch which the link's cannot.
// It reports whether it did.
func (m *Machine) detour(l *link, branch string) bool {
	n := l.view.branch(branch)
	if n == nil || n.Via == "" || n.Via == l.coord {
		return false
	}
	at := slices.IndexFunc(m.links, func(other *link) bool { return other.coord == n.Via })
	if at < 0 {
		m.open(n.Via)
		at = len(m.links) - 1
	}
	m.links[0], m.links[at] = m.links[at], m.links[0]
	return true
}

func (m *Machine) open(coord string) *link {
	if len(m.links) == 0 {
		m.tick.At = m.now.Mono + node.Tick
	}
	m.lastHello++
	l := &link{coord: coord, hello: m.lastHello, openedAt: m.now.Mono, patience: node.Patience}
	l.txns.Thresholds = m.env.Thresholds
	m.links = append(m.links, l)
	return l
}

// greet sends HELLO if it is due, and returns when it next is.
func (m *Machine) greet(l *link) time.Duration {
	if m.now.Mono >= l.greetAt {
		waited, subject := m.now.Mono-l.openedAt, m.cfg.Subjects.Session(l.coord)
		if waited >= widenAfter {
			subject = m.cfg.Subjects.SessionControl(bus.Any)
		}
		m.port.Request(subject, &bus.Message{Kind: bus.KindHello, Seq: l.hello})
		l.greetAt = m.now.Mono + min(firstHello+waited/4, lastHello)
	}
	return l.greetAt
}

func (m *Machine) onWelcome(coord string, msg *bus.Message) {
	at := slices.IndexFunc(m.links, func(l *link) bool { return l.session == 0 && l.hello == msg.Seq })
	if at < 0 || msg.Ref.Session == 0 {
		// Another answer to a HELLO, or a late word of a session that is over.
		m.port.Send(m.cfg.Subjects.SessionControl(coord), &bus.Message{Kind: bus.KindBye, Ref: msg.Ref})
		return
	}
	l := m.links[at]
	l.coord, l.session = coord, msg.Ref.Session
	l.requests, l.control = m.cfg.Subjects.Session(coord), m.cfg.Subjects.SessionControl(coord)
	m.onView(l, msg)
	queue := l.queue
	l.queue = nil
	for _, t := range queue {
		if t.link = nil; l.leaving {
			m.place(t)
		} else {
			m.attach(t, l)
		}
	}
}

func (m *Machine) onView(l *link, msg *bus.Message) {
	if l.view != nil && msg.View < l.view.number {
		return
	}
	if l.view != nil && msg.View > l.view.number {
		for _, t := range l.all() {
			if t.inquiry != nil && t.n != 0 {
				m.send(t) // its branch may be back
			}
		}
	}
	l.patience = node.StatedPatience(msg.Patience)
	if msg.Stage == bus.Moving {
		m.leave(l)
	}
	l.view = &view{number: msg.View, branches: make([]bus.Node, 0, len(msg.Nodes)), incomplete: msg.Failure}
	for _, n := range msg.Nodes {
		if n.Role != bus.Coordinator {
			l.view.branches = append(l.view.branches, n)
		} else if n.Branch != "" {
			l.view.coords = append(l.view.coords, n.Branch)
		}
	}
	m.scanWatchers()
}

// ping tells the coordinator which transactions the client has finished with.
func (m *Machine) ping(l *link, kind bus.Kind) {
	progress := l.txns.Progress(l.high)
	l.pings++
	l.unacknowledged = 0
	m.port.Request(l.control, &bus.Message{Kind: kind, Ref: bus.Ref{Session: l.session}, Seq: l.pings, Progress: progress})
}

func (m *Machine) tickLink(l *link) {
	if l.idle++; l.txns.Len()+len(l.queue) > 0 {
		l.idle = 0
	}
	switch {
	case l.session == 0:
		if l.idle > 1 {
			m.drop(l)
		}
	case l.silent >= l.patience:
		m.lose(l, "does not answer", l.leaving)
	case l.idle > idleTicks:
		m.ping(l, bus.KindBye)
		m.drop(l)
	default:
		l.silent++
		m.ping(l, bus.KindPing)
		// A watcher does not say which branch it waits for.
		if at := slices.IndexFunc(l.view.branches, func(n bus.Node) bool { return n.Via != "" }); at >= 0 && len(m.watchers) > 0 && l == m.links[0] {
			m.detour(l, l.view.branches[at].Branch)
		}
	}
}

func (m *Machine) scanLink(l *link) {
	all := l.all()
	for _, t := range all {
		switch {
		case t.inquiry != nil && m.now.Mono >= t.inquiry.deadline:
			m.endInquiry(t)
		case t.inquiry == nil && l.refused(m.now):
			m.end(t, Outcome{Standing: bus.Aborted, Failure: l.refusal})
		case t.inquiry == nil && l.session == 0 && m.now.Mono-t.queuedAt > m.cfg.Patience:
			m.end(t, Outcome{Standing: bus.Aborted, Failure: m.nobodyAnswers()})
		}
	}
	l.resends.Round(len(all), m.env.Thresholds, func(i int) bool {
		t := all[i]
		due := t.n != 0 && t.awaiting && (t.received || !t.resend.Spares(l.silent)) && t.resend.Due(m.now)
		if due {
			m.send(t)
		}
		return due
	})
}

func (m *Machine) drop(l *link) {
	m.links = slices.DeleteFunc(m.links, func(other *link) bool { return other == l })
	m.scanWatchers()
}

// lose gives up a session. Its open transactions are not acknowledged, so that their commits, if any,
// stay remembered for the inquiry. Gone tells that the coordinator is known to have ended, and is not just out of reach.
func (m *Machine) lose(l *link, why string, gone bool) {
	m.ping(l, bus.KindBye)
	m.drop(l)
	m.leave(l)
	f := &bus.Failure{Cause: bus.Unavailable, Detail: "coordinator " + l.coord + " " + why, Handover: gone}
	for _, t := range l.all() {
		switch {
		case t.inquiry != nil:
			m.place(t)
		case t.mayCommit():
			m.inquire(t, f)
		default:
			m.retryOrEnd(t, f)
		}
	}
}

// leave gives a link's coordinator no more transactions.
func (m *Machine) leave(l *link) {
	l.leaving = true
	for _, other := range m.links {
		if v := other.view; v != nil {
			coords := slices.DeleteFunc(slices.Clone(v.coords), func(name string) bool { return name == l.coord })
			other.view = &view{number: v.number, branches: v.branches, coords: coords, incomplete: v.incomplete}
		}
	}
}

// dropLeavers ends the sessions that are only waiting for that.
func (m *Machine) dropLeavers() {
	for {
		at := slices.IndexFunc(m.links, func(l *link) bool { return l.leaving && l.txns.Len() == 0 })
		if at < 0 {
			return
		}
		m.ping(m.links[at], bus.KindBye)
		m.drop(m.links[at])
	}
}
