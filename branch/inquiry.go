package branch

import (
	"slices"

	"github.com/txbus/txbus/bus"
)

// onInquire answers a client that has lost its coordinator during a commit, through another one. The
// client cannot know which attempts were made, so it asks by its own name for the transaction.
//
// One participant's word is enough. It first bars the client's session, so that no attempt can prepare
// here from now on. Then either one has committed, or one is still undecided, or none ever will.
func (p *participant) onInquire(relay string, m *bus.Message) {
	token, ok := m.TokenOf(p.cfg.Name)
	if !ok || m.About.N == 0 || m.About.Session == 0 {
		return
	}
	verdict := &bus.Message{Kind: bus.KindVerdict, Ref: m.Ref, Standing: p.standingOfUnknown(token)}
	if c := p.peers.find(m.Txn.Coord); c != nil {
		if !c.bar(m.About.Session, p.env.Thresholds) {
			p.retire(c)
		}
		for _, t := range c.attemptsOf(m.About) {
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

// attemptsOf returns in order the attempts that have come to PREPARE under a client's name. A coordinator that is lost under load
// leaves about as many inquiries as there are transactions, so the first makes an index for the others.
func (c *peer) attemptsOf(ref bus.Ref) (attempts []*txn) {
	if c.byRef == nil {
		c.byRef = make(map[bus.Ref][]uint64, c.txns.Len())
		for _, t := range c.txns.All() {
			c.noteRef(t)
		}
	}
	for _, n := range c.byRef[ref] {
		if t := c.txns.Get(n); t != nil && t.ref == ref {
			attempts = append(attempts, t)
		}
	}
	return attempts
}

// noteRef keeps that index up to date, if there is one.
func (c *peer) noteRef(t *txn) {
	if c.byRef == nil || t.ref == (bus.Ref{}) {
		return
	}
	if at, listed := slices.BinarySearch(c.byRef[t.ref], t.id.N); !listed {
		c.byRef[t.ref] = slices.Insert(c.byRef[t.ref], at, t.id.N)
	}
}
