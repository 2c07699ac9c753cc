// Package reply answers messages about coordinators' transactions. An answer is made from the transaction's state when it is sent,
// so any can be repeated. The package holds one back until the log has shown that it may be given.
//
// It imports budget, process, term, txn and vote.
package reply

import (
	"github.com/txbus/txbus/branch/internal/budget"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/vote"
	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Request is a message about one of a coordinator's transactions.
type Request struct {
	*bus.Message
	From   string           // that coordinator, or another participant
	Token  bus.FencingToken // the message's for this branch
	Record *txn.Txn         // nil if the branch has none
}

// Deps is what a Replier works on.
type Deps struct {
	Proc   *process.Process
	Log    *term.Log
	Txns   *txn.Table
	Locks  *lock.Table[*txn.Txn]
	Budget *budget.Budget
	Voter  *vote.Voter
}

// Replier sends the answers of one term. Make one with New.
type Replier struct {
	Deps

	acks *wal.Queue[ack]
}

// ack is a DONE that waits for the log.
type ack struct {
	to   string
	txn  bus.TxnID
	kind bus.Kind
}

// New returns a Replier.
func New(deps Deps) *Replier {
	p := &Replier{Deps: deps}
	p.acks = wal.NewQueue(p.sendAck, deps.Proc.Thresholds)
	return p
}

// Sender returns the subject on which a request's sender takes its answer.
func (p *Replier) Sender(r *Request) string {
	switch {
	case r.From != r.Txn.Coord:
		return p.Proc.Subjects.Ops(r.From)
	case r.Record != nil:
		return r.Record.Coordinator.Inbox
	}
	return p.Proc.Subjects.Inbox(r.From)
}

// Admit returns the record of a request's transaction, which it makes if there is none. It returns nil for a transaction that has
// finished, or whose fencing token is stale, and answers for it: neither can ever prepare here, so neither needs a record.
func (p *Replier) Admit(r *Request) *txn.Txn {
	if r.Record != nil {
		return r.Record
	}
	c := p.Txns.Coordinators.Find(r.Txn.Coord)
	switch {
	case !p.Txns.Current(c, r.Token):
		if r.Kind != bus.KindAbort {
			p.AnswerStale(r)
		}
		return nil
	case c.Progress.Finished(r.Txn.N):
		if r.Kind == bus.KindResolve {
			p.Proc.Port.Send(p.Sender(r), &bus.Message{Kind: bus.KindResult, Txn: r.Txn, State: bus.Aborted})
		}
		return nil
	}
	t := p.Txns.Add(c, r.Txn.N, r.Age, txn.Active)
	t.Retry = r.Retry
	if r.Kind == bus.KindExecute {
		t.ArrivedAt = p.Proc.Now.Mono
	}
	return t
}

// AnswerStale answers for a transaction that has no record here, and whose fencing token is not current. It can never prepare; the
// question is whether it once did.
func (p *Replier) AnswerStale(r *Request) {
	m := &bus.Message{Kind: bus.KindResult, Txn: r.Txn, State: p.Txns.StateOfUnknown(r.Token)}
	if p.Log.OfThisTerm(r.Token) {
		m.Failure = p.LostTouch()
	} else {
		m.Failure = p.Proc.Unavailable("it has restarted")
		m.Failure.Handover = p.Log.OfEarlierTerm(r.Token)
	}
	to := p.Sender(r)
	p.Log.ReadBarrier(func() { p.Proc.Port.Send(to, m) })
}

// LostTouch returns the failure of a transaction whose link has been retired.
func (p *Replier) LostTouch() *bus.Failure {
	return p.Proc.Unavailable("it lost touch with the coordinator")
}

// Answer tells the coordinator where its transaction stands.
func (p *Replier) Answer(t *txn.Txn) { p.AnswerTo(t, t.Coordinator.Inbox) }

// Refuse aborts a transaction that has not voted YES, and tells its coordinator.
func (p *Replier) Refuse(t *txn.Txn, why *bus.Failure) {
	p.Voter.Refuse(t, why)
	p.Answer(t)
}

// Repeat is AnswerTo, unless the last answer was so large that it may still be on its way.
func (p *Replier) Repeat(t *txn.Txn, to string) {
	if len(t.Reads.Values) == 0 || !node.InTransit(p.Proc.Now, t.AnsweredAt, t.Reads.Bytes, p.Proc.Thresholds) {
		p.AnswerTo(t, to)
	}
}

// AnswerTo sends where a transaction stands to one of its coordinator's subjects, or to another participant.
func (p *Replier) AnswerTo(t *txn.Txn, to string) {
	t.AnsweredAt = p.Proc.Now.Mono
	if passed := t.PendingReadBarrier(); passed != nil {
		t.Timing.AwaitLog(p.Proc.Now.Mono)
		p.Log.ReadBarrier(func() {
			passed()
			p.AnswerTo(t, to)
		})
		return
	}
	// An answer whose values have been evicted cannot be repeated. Unless the transaction has voted, it is better run again.
	if t.Reads.Evicted && !t.Undecided() && !t.HasCommitted() {
		p.Voter.Refuse(t, nil)
		t.Retract(p.Budget.Busy())
	}
	m := bus.Message{Kind: bus.KindResult, Txn: t.ID, Done: uint64(t.Request.Done), Values: t.Reads.Values}
	m.SetOpCount(t.Request.Received)
	p.addState(&m, t)
	if to != t.Coordinator.Inbox && to != t.Coordinator.Control {
		m.Values = nil // another participant has no use for them
		m.SetProvisional(t.HasCommitted())
	} else if m.Kind == bus.KindResult {
		m.Spent = t.Timing.Spent(p.Proc.Now.Mono)
	}
	p.Proc.Port.Send(to, &m)
}

func (p *Replier) addState(m *bus.Message, t *txn.Txn) {
	switch t.State() {
	case txn.Waiting:
		m.Kind = bus.KindWaiting
		if request := t.Wait().Request; request.Wanted() != 0 {
			m.Failure = &bus.Failure{Branch: p.Proc.Name, Name: request.Name, Rival: p.Locks.Blocker(request).Owner.ID}
		}
	case txn.Suspended:
		m.Kind = bus.KindWaiting
	case txn.Voting:
		m.Kind, m.Done, m.Values = bus.KindWaiting, 0, nil
	default:
		m.State, m.Failure = t.Reported(), t.Failure
	}
}

// Acknowledge answers a COMMIT or a FORGET with DONE, once all the records so far are durable.
func (p *Replier) Acknowledge(r *Request, to string) {
	if p.Proc.LogTrouble() == "" {
		p.Log.Eventually(p.Proc.Now, p.acks.Then(ack{to, r.Txn, r.Kind}))
	}
}

func (p *Replier) sendAck(a ack) {
	done := bus.Message{Kind: bus.KindDone, Txn: a.txn}
	done.SetAcknowledges(a.kind)
	p.Proc.Port.Send(a.to, &done)
}
