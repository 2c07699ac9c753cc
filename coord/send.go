package coord

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

func (m *machine) sendRequests(a *attempt, size int) {
	a.resend.Start(m.now, size, m.env.Thresholds)
	m.sendPending(a)
}

// sendPending sends, or sends again, whatever the attempt awaits an answer to.
func (m *machine) sendPending(a *attempt) {
	for i := range a.parts {
		p := &a.parts[i]
		if !p.pending || p.link.Suspected() {
			continue
		}
		subject, msg := p.link.Ops, bus.Message{Txn: a.id, Tokens: m.outgoing.token(p)}
		switch {
		case a.phase == forgetting:
			subject, msg.Kind = p.link.Upkeep, bus.KindForget
		case a.phase == committing:
			msg.Kind = bus.KindCommit
		case a.lostAt != nil:
			m.port.Request(subject, &bus.Message{Kind: bus.KindAbort, Txn: a.id, Standing: bus.Lost, Tokens: msg.Tokens})
			msg.Kind = bus.KindResolve
		case a.why != nil:
			msg.Kind = bus.KindResolve
		case p.received:
			subject, msg.Kind = p.link.Upkeep, bus.KindProbe
		default:
			msg.Kind, msg.Seq, msg.Ops, msg.End = bus.KindExecute, p.count, m.outgoing.opsOf(p), p.end
			if p.count == uint64(len(p.ops)) {
				msg.Age, msg.Retry, msg.Whole = a.txn.age, a.txn.retry, a.gathering || p.end == bus.EndDryRun
				msg.About = a.txn.about
			}
			if p.end == bus.EndPrepare || p.end == bus.EndDryRun {
				msg.Ref, msg.Tokens = a.txn.ref, m.outgoing.pinsOf(a)
				if i == 0 && a.txn.stores {
					msg.Result = a.txn.result
				}
				if p.link.History {
					msg.Metadata = a.txn.annexFor(p.token.Branch)
				}
			}
			if a.reader != nil {
				msg.Snapshot, msg.Votes = a.reader.Snapshot().N, a.keptAt(p).Exceptions
			}
			if p.continues {
				msg.Done = p.count
			}
		}
		m.port.Request(subject, &msg)
	}
}

// keepOps is the longest list of operations whose memory outgoing keeps.
var keepOps = threshold.New("coord.keepOps", 64, 0, 2)

// outgoing is the lists of the message that is being sent. Each is valid until the next of its kind is made.
type outgoing struct {
	tokens []bus.FencingToken
	ops    []bus.Op // with room for keepOps
}

func (o *outgoing) token(p *part) []bus.FencingToken {
	o.tokens = append(o.tokens[:0], p.token)
	return o.tokens
}

func (o *outgoing) pinsOf(a *attempt) []bus.FencingToken {
	o.tokens = o.tokens[:0]
	for i := range a.parts {
		o.tokens = append(o.tokens, a.parts[i].token)
	}
	return o.tokens
}

// opsOf returns a part's operations without their branch, which the subject names.
func (o *outgoing) opsOf(p *part) []bus.Op {
	ops := o.ops[:0] // a longer list gets memory of its own, which is not kept
	ops = append(ops, p.ops...)
	for i := range ops {
		ops[i].Branch = ""
	}
	return ops
}

// scanAttempts repeats what may have been lost.
func (m *machine) scanAttempts() {
	all := m.attempts.soFar()
	for _, a := range all {
		switch {
		case a.phase == finished:
		case a.parked:
			for j := range a.parts {
				if l := a.parts[j].link; m.parking.awaits(l) {
					m.cluster.Ask(m.now, l)
				}
			}
		case a.phase == lingering:
			if t := a.txn; t.session == nil && m.now.Mono-t.toldAt >= m.cfg.Retention {
				m.startRound(a, forgetting)
			}
		case a.phase == voting:
			m.reviewStuck(a)
		}
	}
	m.resends.Round(len(all), m.env.Thresholds, func(i int) bool {
		a := all[i]
		due := !a.parked && a.awaitsAnswer() && !a.sparesBranch() && a.resend.Due(m.now)
		if due {
			m.sendPending(a)
			m.sendDoubts(a)
		}
		return due
	})
}
