package retention

import (
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
)

// OnInquire answers a client that has lost its coordinator during a commit, through another one, the relay. The client cannot know
// which attempts were made, so it asks by its own name for the transaction.
//
// One participant's word is enough. It first fences the client's session, so that no attempt can prepare here from now on. Then
// either one has committed, or one is still undecided, or none ever will commit.
func (k *Keeper) OnInquire(relay string, m *bus.Message) {
	token, ok := m.TokenOf(k.Proc.Name)
	if !ok || m.About.N == 0 || m.About.Session == 0 {
		return
	}
	verdict := &bus.Message{Kind: bus.KindVerdict, Ref: m.Ref, State: k.Txns.StateOfUnknown(token)}
	if c := k.Txns.Coordinators.Find(m.Txn.Coord); c != nil {
		if !c.Fence(m.About.Session, k.Proc.Thresholds) {
			k.Retire(c)
		}
		for _, t := range c.AttemptsOf(m.About) {
			switch {
			case t.HasCommitted():
				verdict.State, verdict.Txn, verdict.Values = bus.Committed, t.ID, t.Reads.Values
			case t.Undecided():
				k.Resolver.Resolve(t)
				return // the client asks again
			case t.HoldsLocks():
				k.Voter.Refuse(t, k.Proc.Unavailable("the client lost touch with the coordinator"))
			case t.State() == txn.Lost:
				verdict.State = bus.Lost
			}
		}
	}
	k.Log.ReadBarrier(func() { k.Proc.Port.Send(k.Proc.Subjects.Inbox(relay), verdict) })
}
