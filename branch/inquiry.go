package branch

import "github.com/txbus/txbus/bus"

// onInquire answers a client that has lost its coordinator during a commit, through another one. The
// client cannot know which attempts were made, so it asks by its own name for the transaction.
//
// One participant's word is enough. It first bars the client's session, so that no attempt can prepare
// here from now on. Then either one has committed, or one is still undecided, or none ever will.
func (p *participant) onInquire(relay string, m *bus.Message) {
	pin, ok := m.PinOf(p.cfg.Name)
	if !ok || m.About.N == 0 || m.About.Session == 0 {
		return
	}
	verdict := &bus.Message{Kind: bus.KindVerdict, Ref: m.Ref, Standing: p.standingOfUnknown(pin)}
	if c := p.peers.find(m.Txn.Coord); c != nil {
		if !c.bar(m.About.Session) {
			p.retire(c)
		}
		for _, t := range c.sorted(func(t *txn) bool { return t.ref == m.About }) {
			switch {
			case t.state == committed:
				verdict.Standing, verdict.Txn, verdict.Values = bus.Committed, t.id, t.reads.Values
			case t.hasVoted():
				p.startResolving(t)
				return // the client asks again
			case t.holdsLocks():
				p.refuse(t, p.unavailable("the client lost touch with the coordinator"))
			case t.standing == bus.Lost:
				verdict.Standing = bus.Lost
			}
		}
	}
	p.prove(func() { p.port.Send(p.subjects.Inbox(relay), verdict) })
}
