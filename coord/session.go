package coord

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/coord/internal/sessions"
	"github.com/txbus/txbus/internal/node"
)

type session = sessions.Session[txn]

func (m *machine) sendView(s *session, view bus.Message) {
	view.Ref, view.Seq = bus.Ref{Session: s.ID}, s.Hello
	m.port.Send(s.Reply, &view)
}

// publishView tells every client if the cluster has changed.
func (m *machine) publishView() {
	if m.published == m.cluster.ViewNumber() {
		return
	}
	view := m.cluster.View()
	m.published = view.View
	for _, s := range m.sessions.All() {
		m.sendView(s, view)
	}
}

func (m *machine) fromClient(env *node.Envelope, msg *bus.Message) {
	if msg.Kind == bus.KindHello {
		m.onHello(env, msg)
		return
	}
	s := m.sessions.Find(msg.Ref.Session)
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
	s.Hear()
	switch t := s.Txn(msg.Ref.N); msg.Kind {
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
		m.sendView(s, m.cluster.View())
	case bus.KindBye:
		m.onProgress(s, msg)
		m.expire(s)
	default:
		m.relayInquiry(msg)
	}
}

// onHello opens a session. One that is stopping does so only for a client that has named it, to tell that to move on.
func (m *machine) onHello(env *node.Envelope, hello *bus.Message) {
	switch reply := env.Reply; {
	case !safe.Reply(reply):
		m.port.Malformed++
	case !m.sessions.Full() && (m.drain.stage == serving || env.Subject == m.subjects.Session(m.name)):
		s := m.sessions.Open(m.env.Rand.Uint64()|1, hello.Seq, reply)
		m.sendView(s, m.cluster.View())
	}
}

// admit makes a record of a transaction that the session has not used. It returns nil if the client has
// finished with it, or if there is no room.
func (m *machine) admit(s *session, ref bus.Ref, size int) *txn {
	switch s.Admit(ref.N, m.full(size)) {
	case sessions.Ignore:
		return nil
	case sessions.Refuse:
		m.aborts[bus.Busy.String()]++
		m.port.Send(s.Reply, &bus.Message{Kind: bus.KindOutcome, Ref: ref, Standing: bus.Aborted, Failure: m.busy()})
		return nil
	case sessions.Accept:
	}
	t := m.spare.Take()
	t.session, t.ref = s, ref
	s.Add(ref.N, t)
	m.load.open++
	return t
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
	t.canceled = true
	if a == nil {
		m.conclude(t, bus.Aborted, f)
		return
	}
	if t.whole && !a.parked && a.why == nil {
		a.collect(a.tally().known, m.env.Thresholds) // the lines before the one that waits have their replies
	}
	m.interrupt(a, f)
}

// onProgress drops the transactions that the client has finished with, and repeats the outcomes that it
// seems to have missed. Under load it pings far more often than it is worth looking for those.
func (m *machine) onProgress(s *session, msg *bus.Message) {
	if !s.Acknowledge(msg.Seq, msg.Progress, func(t *txn) { m.detach(t, true) }) {
		return
	}
	for _, t := range s.Review(m.now.Mono, node.Tick/2) {
		if t.outcome != nil && m.now.Mono-t.toldAt > node.Tick/2 {
			m.repeat(t)
		}
	}
}

// detach parts a transaction from its client, which has heard the outcome or never will from here.
func (m *machine) detach(t *txn, heard bool) {
	t.session, t.heard, t.toldAt = nil, heard, m.now.Mono
	if t.outcome == nil {
		m.cancel(t, "the client has gone")
		return
	}
	m.load.unheard--
	t.values = nil
	m.load.charge(t, 0)
	m.results.charge(t, 0)
	if a := t.attempt; a != nil && a.phase == lingering && heard {
		m.retire(a)
	}
}

func (m *machine) expire(s *session) {
	for _, t := range m.sessions.Close(s) {
		m.detach(t, false)
	}
}

// relayInquiry passes a client's question about another session to the branches. Their verdicts name
// this session, so nothing need be kept meanwhile.
func (m *machine) relayInquiry(msg *bus.Message) {
	for i, token := range msg.Tokens {
		if l := m.cluster.Link(token.Branch); l != nil && i < m.cluster.Len() {
			m.port.Request(l.Ops, &bus.Message{
				Kind: bus.KindInquire, Ref: msg.Ref, About: msg.About, Txn: bus.TxnID{Coord: msg.Txn.Coord}, Tokens: msg.Tokens[i : i+1],
			})
		}
	}
}

func (m *machine) relayVerdict(branch string, msg *bus.Message) {
	if s := m.sessions.Find(msg.Ref.Session); s != nil {
		msg.Tokens = []bus.FencingToken{{Branch: branch}}
		m.port.Send(s.Reply, msg)
	}
}
