package coord

import (
	"cmp"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/prefetch"
)

const queueGroup = "txbus"

// Subscriptions is part of node.Machine.
func (m *machine) Subscriptions() []node.Subscription {
	s := m.subjects
	subs := []node.Subscription{
		{Subject: m.inbox, Local: true}, {Subject: m.detectorSubject},
		{Subject: s.Session(m.name), Lane: node.Intake}, {Subject: m.run, Queue: queueGroup, Lane: node.Intake},
		{Subject: s.Session(bus.Any), Queue: queueGroup, Lane: node.Control},
	}
	for _, subject := range []string{m.control, m.coordBeats, m.branchBeats, s.SessionControl(m.name), s.SessionControl(bus.Any)} {
		subs = append(subs, node.Subscription{Subject: subject, Lane: node.Control})
	}
	return subs
}

// Prefetch is part of node.Prefetcher. It has the processor fetch the transactions that a frame's messages are about.
func (m *machine) Prefetch(messages []bus.Message) {
	for i := range messages {
		if a := m.attempts.Find(messages[i].Txn); a != nil {
			prefetch.Head(a)
		}
	}
	for i := range messages {
		if a := m.attempts.Find(messages[i].Txn); a != nil {
			prefetch.Of(a.Txn)
		}
	}
}

// Receive goes by the subject first. Applications may publish only to the session subjects, so nothing
// that arrives there is taken for the word of a node.
func (m *machine) Receive(now node.Now, env *node.Envelope, msg *bus.Message) {
	*m.now = now
	m.pool.Recycle()
	switch env.Subject {
	case m.inbox, m.control:
		m.fromNode(now, env, msg)
	case m.detectorSubject:
		m.detector.Receive(now, env.From, msg)
	case m.coordBeats:
		m.cluster.OnPeer(now, env.From, msg)
		m.keeper.OnPeer(env.From, msg.Kind)
	case m.branchBeats:
		m.cluster.OnAnnouncement(now, env.From, msg)
	case m.run:
		m.env.Port.Reject(env.Reply, m.run+" takes plain text or JSON")
	default:
		m.frames.Receive(env, msg)
	}
}

// fromNode takes a message from a branch, a deadlock detector or an operator.
func (m *machine) fromNode(now node.Now, env *node.Envelope, msg *bus.Message) {
	switch msg.Kind {
	case bus.KindResult, bus.KindWaiting, bus.KindDone:
		m.protocol.Receive(env.From, msg)
	case bus.KindWound:
		if a := m.attempts.Find(msg.Txn); a != nil && msg.Failure != nil {
			m.protocol.Interrupt(a, msg.Failure)
		}
	case bus.KindCancel:
		m.manager.AbortForOperator(msg.Txn, env.Reply)
	case bus.KindStatus:
		if l := m.cluster.OnStatus(now, env.From, msg); l != nil {
			m.waitlist.Wake(l)
		}
	case bus.KindVerdict:
		m.frames.RelayVerdict(env.From, msg)
	case bus.KindBarrierAck, bus.KindResumed:
		m.snapshots.Receive(now, env.From, msg)
	case bus.KindTurn, bus.KindYield:
		m.turns.Receive(env.From, msg)
	default:
		m.env.Port.Reject(env.Reply, "a coordinator's inbox takes no "+msg.Kind.String())
	}
}

// ReceiveText is part of node.Machine.
func (m *machine) ReceiveText(now node.Now, env *node.Envelope, text []byte) {
	*m.now = now
	m.sessionless.Receive(env, text)
}

// Shed is part of node.Server.
func (m *machine) Shed(env *node.Envelope, text []byte) { m.sessionless.Shed(env, text) }

// ReceiveOtherVersion is part of node.Server. It takes a frame of another protocol version.
func (m *machine) ReceiveOtherVersion(now node.Now, env *node.Envelope, version uint64, frame []byte) {
	switch env.Subject {
	case m.coordBeats, m.branchBeats:
		m.err = cmp.Or(m.err, m.versions.FromNode(now, env, version, frame))
	case m.inbox, m.control, m.detectorSubject, m.run:
	default:
		m.versions.FromClient(env, version, frame, m.cluster.View())
	}
}

// NoResponders is part of node.NoRespondersHandler.
func (m *machine) NoResponders(_ node.Now, _, subject string) { m.cluster.NoResponders(subject) }

// RegisterDone is part of node.Coordinator.
func (m *machine) RegisterDone(result node.RegisterResult) { m.cluster.OnRegister(result) }
