package coord

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

func (m *machine) sendRequests(a *attempt, size int) {
	a.resend.Start(m.now, size)
	m.sendPending(a)
}

// sendPending sends, or sends again, whatever the attempt awaits an answer to.
func (m *machine) sendPending(a *attempt) {
	var all []bus.Pin
	for i := range a.parts {
		p := &a.parts[i]
		if !p.pending || p.link.Suspected() {
			continue
		}
		subject, msg := p.link.Ops, bus.Message{Txn: a.id, Pins: []bus.Pin{p.pin}}
		switch {
		case a.phase == forgetting:
			subject, msg.Kind = p.link.Upkeep, bus.KindForget
		case a.phase == committing:
			msg.Kind = bus.KindCommit
		case a.lostAt != nil:
			m.port.Request(subject, &bus.Message{Kind: bus.KindAbort, Txn: a.id, Standing: bus.Lost, Pins: msg.Pins})
			msg.Kind = bus.KindResolve
		case a.why != nil:
			msg.Kind = bus.KindResolve
		case p.received:
			subject, msg.Kind = p.link.Upkeep, bus.KindProbe
		default:
			msg.Kind, msg.Seq, msg.Ops, msg.End = bus.KindExecute, p.count, p.ops, p.end
			if p.count == uint64(len(p.ops)) {
				msg.Age, msg.Retry, msg.Whole = a.txn.age, a.txn.retry, a.gathering
				msg.About = a.txn.about
			}
			if p.end == bus.EndPrepare {
				if all == nil || a.staged {
					all = a.pinsFor(p)
				}
				msg.Ref, msg.Pins = a.txn.ref, all
				if i == 0 && a.txn.stores {
					msg.Result = a.txn.result
				}
				if p.link.History {
					msg.Annex = a.txn.annexFor(p.pin.Branch)
				}
			}
			if a.reader != nil {
				msg.Cut, msg.Votes = a.reader.Cut().N, a.keptAt(p).Exceptions
			}
			if p.continues {
				msg.Done = p.count
			}
		}
		m.port.Request(subject, &msg)
	}
}

// pinsFor returns the participants as a PREPARE names them to one: see node.Decides.
func (a *attempt) pinsFor(to *part) []bus.Pin {
	pins, mixed := make([]bus.Pin, len(a.parts)), a.mixed()
	for i := range a.parts {
		pins[i] = a.parts[i].pin
		if mixed && node.InMemory(pins[i]) && &a.parts[i] != to {
			pins[i].Link = 0
		}
	}
	return pins
}

// scanAttempts repeats what may have been lost, and drops the finished attempts from the list.
func (m *machine) scanAttempts() {
	for i := 0; i < len(m.attempts.inOrder); i++ {
		switch a := m.attempts.inOrder[i]; {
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
	m.attempts.sweep()
	m.resends.Round(len(m.attempts.inOrder), func(i int) bool {
		a := m.attempts.inOrder[i]
		due := !a.parked && a.awaitsAnswer() && !a.sparesBranch() && a.resend.Due(m.now)
		if due {
			m.sendPending(a)
			m.sendDoubts(a)
		}
		return due
	})
}
