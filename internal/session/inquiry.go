package session

import (
	"cmp"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// How long an inquiry goes on. A durable branch may be in the middle of a takeover; one in memory that
// does not answer now will have nothing to say later.
const (
	durableInquiry = 20 * time.Second
	memoryInquiry  = 3 * time.Second
)

// inquiry asks the branches, through another coordinator, how a commit ended whose coordinator was lost. The first branch that
// knows settles it. After a commit the inquiry goes on only to collect the values that a whole transaction read.
type inquiry struct {
	coord      string             // the lost coordinator
	about      bus.Ref            // the transaction's name in the lost session
	unanswered []bus.FencingToken // the participants that have yet to answer
	deadline   time.Duration
	cause      *bus.Failure // why the session was lost

	canceled  bool // the caller has asked for an abort, so the transaction must not start again
	committed bool
	values    map[string][]bus.Value // by branch
}

// inquire starts the inquiry of a transaction whose session has been lost.
func (m *Machine) inquire(t *Txn, cause *bus.Failure) {
	q := &inquiry{
		coord: t.conn.coord, about: bus.Ref{Session: t.conn.session, N: t.n}, cause: cause, canceled: t.canceled(),
		deadline: m.now.Mono + memoryInquiry, values: map[string][]bus.Value{},
	}
	for _, name := range t.participants() {
		n := t.view.branch(name)
		if n == nil || n.Epoch == 0 {
			// It cannot have committed: a coordinator sends no PREPARE to a branch whose owner the client's view lacks.
			m.retryOrEnd(t, cause)
			return
		}
		q.unanswered = append(q.unanswered, n.FencingToken)
		if n.Durable {
			q.deadline = m.now.Mono + durableInquiry + time.Duration(max(t.conn.patience-node.Patience, 0))*node.Tick
		}
	}
	t.inquiry = q
	t.detach()
	m.attach(t, m.pick())
}

func (m *Machine) onVerdict(t *Txn, msg *bus.Message) {
	q := t.inquiry
	if msg.Kind != bus.KindVerdict || len(msg.Tokens) != 1 {
		return
	}
	branch := msg.Tokens[0].Branch
	q.unanswered = slices.DeleteFunc(q.unanswered, func(token bus.FencingToken) bool { return token.Branch == branch })
	if msg.State == bus.Committed {
		q.committed, q.values[branch] = true, msg.Values
		t.ID = cmp.Or(msg.Txn, t.ID)
	}
	_, complete := q.gather(t.ops)
	switch {
	case msg.State == bus.Aborted && !q.committed:
		m.retryOrEnd(t, q.cause)
	case len(q.unanswered) == 0 || q.committed && complete:
		m.endInquiry(t)
	}
}

// gather puts the branches' values in the order of the operations.
func (q *inquiry) gather(ops []bus.Op) (values []bus.Value, complete bool) {
	taken := map[string]int{}
	for i := range ops {
		if branch := ops[i].Branch; ops[i].Verb.Reads() {
			if taken[branch] == len(q.values[branch]) {
				return nil, false
			}
			values = append(values, q.values[branch][taken[branch]])
			taken[branch]++
		}
	}
	return values, true
}

func (m *Machine) endInquiry(t *Txn) {
	if q := t.inquiry; q.committed {
		values, _ := q.gather(t.ops)
		m.end(t, Outcome{State: bus.Committed, Done: len(t.ops), Values: values})
	} else {
		m.end(t, Outcome{State: bus.Unknown, Failure: &bus.Failure{
			Cause: bus.Unavailable, Detail: q.cause.Detail + ", and no branch could say how the commit ended",
		}})
	}
}
