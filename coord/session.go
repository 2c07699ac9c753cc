package coord

import (
	"maps"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/safe"
)

const (
	maxSessions = 1 << 16
	// maxOpenBytes bounds the requests in flight and the answers kept for them, as Config.MaxOpen bounds their number.
	maxOpenBytes = 256 << 20
	// unheardFactor times Config.MaxOpen bounds the outcomes that clients have not yet acknowledged.
	unheardFactor = 4
	spareSpans    = 1024
)

// session is one client's connection to this coordinator. The coordinator picks its number, so a late
// copy of a HELLO can only open another session, and never bring an old one back.
type session struct {
	id     uint64
	hello  uint64 // the client's own number for it
	reply  string // fixed at HELLO: knowing a session's number is not enough to divert its answers
	silent int

	txns    map[uint64]*txn
	inOrder []*txn

	ping     uint64
	progress bus.Progress
	// refused is the highest request that was told "busy". No record is kept of those, so a late copy
	// of any request up to it must be told the same.
	refused uint64
}

func (s *session) sendView(port *node.Port, view bus.Message) {
	view.Ref, view.Seq = bus.Ref{Session: s.id}, s.hello
	port.Send(s.reply, &view)
}

func (m *machine) fromClient(env *node.Envelope, msg *bus.Message) {
	if msg.Kind == bus.KindHello {
		m.onHello(env.Reply, msg.Seq)
		return
	}
	s := m.sessions[msg.Ref.Session]
	switch {
	case msg.Kind > bus.KindInquire && msg.Kind != bus.KindProbe:
		m.port.Reject(env.Reply, "a coordinator takes no "+msg.Kind.String()+" from a client")
		return
	case s == nil:
		if msg.Kind != bus.KindBye && safe.Reply(env.Reply) {
			m.port.Send(env.Reply, &bus.Message{Kind: bus.KindExpired, Ref: bus.Ref{Session: msg.Ref.Session}})
		}
		return
	}
	s.silent = 0
	switch t := s.txns[msg.Ref.N]; msg.Kind {
	case bus.KindRequest:
		m.onRequest(s, t, msg)
	case bus.KindProbe:
		if t != nil {
			m.repeat(t)
		}
	case bus.KindCancel:
		m.onCancel(s, t, msg.Ref)
	case bus.KindPing:
		m.onProgress(s, msg)
		s.sendView(m.port, m.viewMessage())
	case bus.KindBye:
		m.onProgress(s, msg)
		m.expire(s)
	default:
		m.relayInquiry(msg)
	}
}

func (m *machine) onHello(reply string, hello uint64) {
	switch {
	case !safe.Reply(reply):
		m.port.Malformed++
	case len(m.sessions) < maxSessions && m.stopBy == node.Never:
		s := &session{id: m.env.Rand.Uint64() | 1, hello: hello, reply: reply, txns: map[uint64]*txn{}}
		m.sessions[s.id] = s
		s.sendView(m.port, m.viewMessage())
	}
}

// admit makes a record of a transaction that the session has not used. It returns nil if the client has
// finished with it, or if there is no room.
func (m *machine) admit(s *session, ref bus.Ref, size int) *txn {
	switch {
	case ref.N == 0 || s.progress.Finished(ref.N):
		return nil
	case ref.N <= s.refused || m.full(size):
		s.refused = max(s.refused, ref.N)
		m.aborts[bus.Busy.String()]++
		m.port.Send(s.reply, &bus.Message{Kind: bus.KindOutcome, Ref: ref, Standing: bus.Aborted, Failure: m.busy()})
		return nil
	}
	t := &txn{session: s, ref: ref}
	s.txns[ref.N], s.inOrder = t, append(s.inOrder, t)
	m.open++
	return t
}

// full counts the requests that have not been read yet as open. They would otherwise wait ever longer, and never be
// told "busy".
func (m *machine) full(size int) bool {
	return m.open+m.port.Backlog >= m.cfg.MaxOpen || m.openBytes+size > maxOpenBytes ||
		max(m.unheard, len(m.attempts)) >= unheardFactor*max(m.cfg.MaxOpen, defaultMaxOpen)
}

func (m *machine) busy() *bus.Failure {
	return &bus.Failure{Cause: bus.Busy, Detail: "coordinator " + m.name + " is at its limit of open transactions"}
}

func (m *machine) onRequest(s *session, t *txn, msg *bus.Message) {
	if t == nil && msg.Seq == 1 {
		t = m.admit(s, msg.Ref, sizeOf(msg.Ops))
	}
	switch {
	case t == nil:
	case t.outcome != nil || t.working || msg.Seq != t.step+1:
		m.repeat(t)
	default:
		m.begin(t, msg)
	}
}

// onCancel aborts a transaction, if it still can be. One that overtakes its request leaves a record.
func (m *machine) onCancel(s *session, t *txn, ref bus.Ref) {
	if t == nil {
		t = m.admit(s, ref, 0)
	}
	switch {
	case t == nil:
	case t.outcome != nil:
		m.repeat(t)
	default:
		m.cancel(t, "")
	}
}

func (m *machine) cancel(t *txn, why string) {
	f := &bus.Failure{Cause: bus.Canceled, Detail: why}
	a := t.attempt
	if t.canceled = true; a == nil {
		m.conclude(t, bus.Aborted, f)
		return
	}
	if t.whole && !a.parked && a.why == nil {
		m.collect(a, a.tally().known) // the lines before the one that waits have their replies
	}
	m.interrupt(a, f)
}

// onProgress drops the transactions that the client has finished with, and repeats the outcomes that it
// seems to have missed.
func (m *machine) onProgress(s *session, msg *bus.Message) {
	if msg.Progress == nil || msg.Seq <= s.ping {
		return
	}
	s.ping, s.progress = msg.Seq, *msg.Progress
	s.inOrder = slices.DeleteFunc(s.inOrder, func(t *txn) bool {
		if !s.progress.Finished(t.ref.N) {
			if t.outcome != nil && m.now.Mono-t.toldAt > node.Tick/2 {
				m.repeat(t)
			}
			return false
		}
		delete(s.txns, t.ref.N)
		m.detach(t, true)
		return true
	})
	if len(s.progress.Open) > len(s.txns)+spareSpans {
		// It lists many that never arrived. Refusing those costs less memory than the list.
		s.refused, s.progress = max(s.refused, s.progress.High), bus.Progress{}
	}
}

// detach parts a transaction from its client, which has heard the outcome or never will from here.
func (m *machine) detach(t *txn, heard bool) {
	t.session, t.heard, t.toldAt = nil, heard, m.now.Mono
	if t.outcome == nil {
		m.cancel(t, "the client has gone")
		return
	}
	m.unheard--
	t.values = nil
	m.charge(t, 0)
	if a := t.attempt; a != nil && a.phase == lingering && heard {
		m.finish(a)
	}
}

func (m *machine) tickSessions() {
	for _, id := range slices.Sorted(maps.Keys(m.sessions)) {
		s := m.sessions[id]
		if s.silent++; s.silent > node.Patience {
			m.expire(s)
		}
	}
}

func (m *machine) expire(s *session) {
	delete(m.sessions, s.id)
	for _, t := range s.inOrder {
		m.detach(t, false)
	}
}

// relayInquiry passes a client's question about another session to the branches. Their verdicts name
// this session, so nothing need be kept meanwhile.
func (m *machine) relayInquiry(msg *bus.Message) {
	for i, pin := range msg.Pins {
		if l := m.links[pin.Branch]; l != nil && i < len(m.links) {
			m.port.Request(l.ops, &bus.Message{
				Kind: bus.KindInquire, Ref: msg.Ref, About: msg.About, Txn: bus.TxnID{Coord: msg.Txn.Coord}, Pins: msg.Pins[i : i+1],
			})
		}
	}
}

func (m *machine) relayVerdict(branch string, msg *bus.Message) {
	if s := m.sessions[msg.Ref.Session]; s != nil {
		msg.Pins = []bus.Pin{{Branch: branch}}
		m.port.Send(s.reply, msg)
	}
}
