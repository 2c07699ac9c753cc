package participant

import (
	"cmp"

	"github.com/txbus/txbus/branch/internal/reply"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Receive handles a message from a coordinator, another participant or an operator's command.
func (p *Participant) Receive(env *node.Envelope, m *bus.Message) {
	p.readClock()
	if m.Kind == bus.KindForget && m.Txn.N == 0 {
		p.resolver.OnBranchesForgotten(m.Tokens)
		return
	}
	switch m.Kind {
	case bus.KindBeat:
		p.onBeat(env.From, m)
	case bus.KindBye:
		if c := p.txns.Coordinators.Find(env.From); c != nil {
			p.keeper.Retire(c)
		}
	case bus.KindInquire:
		p.keeper.OnInquire(env.From, m)
	case bus.KindCancel:
		p.plain.OnOperatorAbort(m.Txn.Coord, env.Reply)
	case bus.KindConfirm:
		p.waits.OnConfirm(env.From, m)
	case bus.KindGrant:
		p.streams.Events.Outbox.OnGrant(m)
	case bus.KindBarrier, bus.KindResume, bus.KindDrop:
		p.barriers.Receive(env.From, m)
	default:
		p.receiveForTxn(env, m)
	}
	p.conflicts.Settle()
}

func (p *Participant) onBeat(from string, m *bus.Message) {
	c := p.status.OnBeat(from, m)
	if c == nil {
		return
	}
	p.keeper.Sweep(c)
	if m.Snapshots != nil {
		p.snapshots.DropOf(c.Name, m.Snapshots.Finished)
	}
}

func (p *Participant) receiveForTxn(env *node.Envelope, m *bus.Message) {
	port := p.proc.Port
	if m.Txn.N == 0 || m.Txn.Coord == "" {
		port.Reject(env.Reply, "a branch takes no "+m.Kind.String()+" without a transaction")
		return
	}
	t := p.txns.Find(m.Txn)
	switch m.Kind { // other participants' answers, which have no fencing token
	case bus.KindResult:
		p.resolver.OnAnswer(t, env.From, m)
		return
	case bus.KindDone:
		p.keeper.OnLoggedElsewhere(t, env.From)
		return
	default:
	}
	token, ok := m.TokenOf(p.proc.Name)
	if !ok {
		port.Reject(env.Reply, m.Kind.String()+" has no fencing token for branch "+p.proc.Name)
		return
	}
	if !p.proc.Durable && token.Log != 0 {
		// This branch in memory hides that log, whose owner may be back with the vote. Only `txbus forget` gives it up.
		return
	}
	r := reply.Request{Message: m, Record: t, Token: token, From: env.From}
	switch m.Kind {
	case bus.KindExecute:
		p.scheduler.OnExecute(&r)
	case bus.KindProbe:
		p.scheduler.OnProbe(&r)
	case bus.KindCommit:
		p.resolver.OnCommit(&r, env.Subject == p.proc.Control)
	case bus.KindAbort:
		p.resolver.OnAbort(&r)
	case bus.KindResolve:
		p.resolver.OnResolve(&r)
	case bus.KindDoubt:
		p.resolver.OnDoubt(&r)
	case bus.KindForget:
		p.keeper.OnForget(&r)
	default:
		port.Reject(env.Reply, "a branch takes no "+m.Kind.String())
	}
}

// Prefetch prefetches what the COMMITs among a frame's messages will touch.
func (p *Participant) Prefetch(messages []bus.Message) {
	txns := make([]*txn.Txn, 0, 128)
	for i := range messages {
		if messages[i].Kind != bus.KindCommit {
			continue
		}
		if t := p.txns.Find(messages[i].Txn); t != nil {
			txns = append(txns, t)
		}
	}
	p.voter.Prefetch(txns)
}

// ReceiveText handles a line of a plain-text transaction.
func (p *Participant) ReceiveText(replyTo string, text []byte) {
	p.readClock()
	p.plain.Receive(replyTo, text)
}

// Watch handles a request for the branch's changes.
func (p *Participant) Watch(replyTo string, text []byte) {
	p.streams.Changes.Feed.Watch(replyTo, text, cmp.Or(p.proc.LogTrouble(), p.gate.Closed()))
}

// StreamDone takes the result of a request to the stream of events or of changes.
func (p *Participant) StreamDone(result *node.StreamResult) {
	if done := p.streams.Pending(result); done != nil {
		p.readClock()
		done(result)
	}
}
