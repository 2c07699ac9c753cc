package session

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

// maxTries bounds how often a first request starts again after its coordinator was lost. A handover does not count: each
// takes a change in the cluster, and the caller's context bounds the wait.
var maxTries = threshold.New("session.maxTries", 8, 1, 2)

// Submit sends a transaction's next request. The one before must have been answered. The operations must be valid, and must
// not be changed afterwards. It does nothing if the transaction has ended, is being canceled or is in doubt.
func (m *Machine) Submit(now node.Now, t *Txn, ops []bus.Op, end bus.End) {
	m.now = now
	if t.state == ended || t.state == canceling || t.inDoubt() {
		return
	}
	t.setRequest(now, ops, end)
	switch {
	case m.stopped:
		m.end(t, Outcome{State: bus.Aborted, Failure: closed()})
	case t.state == unsent:
		m.admit(t)
	default:
		m.start(t)
	}
}

// Cancel aborts a transaction, unless it is too late. The Handler is told which.
func (m *Machine) Cancel(now node.Now, t *Txn) {
	m.now = now
	switch t.state {
	case unsent, queued:
		m.end(t, Outcome{State: bus.Aborted, Failure: &bus.Failure{Cause: bus.Canceled}})
	case sent, received, idle:
		t.become(canceling)
		t.resend.Start(now, 0, m.env.Thresholds)
		m.send(t)
	case inquiryQueued, inquiring:
		t.inquiry.canceled = true
	case canceling, ended:
	}
}

// Abandon ends a transaction at once. The coordinator aborts it when it learns of that, if it still can.
func (m *Machine) Abandon(now node.Now, t *Txn, why *bus.Failure) {
	m.now = now
	switch {
	case t.state == ended:
	case t.inDoubt() && t.inquiry.committed:
		m.endInquiry(t)
	case t.mayCommit():
		m.end(t, Outcome{State: bus.Unknown, Failure: why})
	default:
		m.end(t, Outcome{State: bus.Aborted, Failure: why})
	}
}

// admit gives a new transaction to a connection, unless that is throttled.
func (m *Machine) admit(t *Txn) {
	c := m.pick()
	if why := c.throttle.refusal(m.now.Mono, c.txns.Len()); why != nil {
		m.end(t, Outcome{State: bus.Aborted, Failure: why})
		return
	}
	m.attach(t, c)
}

// attach gives a transaction, or its inquiry, to a connection. It is numbered and sent at once if the session is open, and
// queued otherwise.
func (m *Machine) attach(t *Txn, c *connection) {
	t.conn = c
	if c.session != 0 {
		c.lastNumber++
		t.n, c.idle = c.lastNumber, 0
		c.txns.Set(t.n, t)
		m.start(t)
		return
	}
	t.queuedAt, c.queue = m.now.Mono, append(c.queue, t)
	if t.inquiry != nil {
		t.become(inquiryQueued)
	} else {
		t.become(queued)
	}
}

// start sends the latest request, or the inquiry, for the first time in this session.
func (m *Machine) start(t *Txn) {
	t.countWait(m.now)
	size := 0
	if t.inquiry != nil {
		t.become(inquiring)
	} else {
		t.view, size = t.conn.view, limits.Size(t.ops)
		t.become(sent)
	}
	t.blocker = bus.TxnID{}
	t.resend.Start(m.now, size, m.env.Thresholds)
	m.send(t)
}

// send sends, or resends, the message that the transaction awaits an answer to.
func (m *Machine) send(t *Txn) {
	c := t.conn
	subject, msg := c.requests, bus.Message{Ref: bus.Ref{Session: c.session, N: t.n}}
	switch t.state {
	case sent:
		t.fillRequest(&msg)
	case received:
		subject, msg.Kind = c.control, bus.KindProbe
	case canceling:
		msg.Kind, msg.Txn = bus.KindCancel, t.ID
	case inquiring:
		q := t.inquiry
		msg.Kind, msg.Txn, msg.About, msg.Tokens = bus.KindInquire, bus.TxnID{Coord: q.coord}, q.about, q.unanswered
		t.resend.Start(m.now, 0, m.env.Thresholds) // no backoff: a branch is silent until it knows the outcome
	default:
		invariant.Broken("a client sends only for a transaction that awaits an answer")
	}
	m.port.Request(subject, &msg)
}

// fillRequest makes msg the REQUEST of the latest step.
func (t *Txn) fillRequest(msg *bus.Message) {
	msg.Kind, msg.Seq, msg.Ops, msg.End = bus.KindRequest, t.step, t.ops, t.end
	if t.step == 1 {
		msg.Age, msg.ReadOnly = t.Age, t.ReadOnly
		msg.SetClientRetries(t.ClientRetries)
		if t.Waited >= node.Noticeable {
			msg.Spent.Earlier = int64(t.Waited)
		}
	} else {
		msg.Txn = t.ID // only for tracers
	}
	if t.end == bus.EndCommit {
		msg.View, msg.Result = t.view.number, t.Result
		if t.writes && len(t.branches) == 0 {
			msg.Tokens = []bus.FencingToken{{Branch: t.participants()[0]}}
		}
	}
}

// onAnswer handles a coordinator's message about a transaction that is not in doubt.
func (m *Machine) onAnswer(t *Txn, msg *bus.Message) {
	if msg.Age != 0 {
		t.Age = msg.Age
	}
	if msg.Txn.N != 0 && (t.step == 1 || t.ID.N == 0) {
		t.ID = msg.Txn
	}
	current := t.awaitsAnswer() && msg.Seq == t.step
	switch {
	case msg.Kind == bus.KindOutcome:
		m.onOutcome(t, msg, current)
	case !current || t.state == canceling:
	case msg.Kind == bus.KindReply:
		t.ops = nil
		t.countWait(m.now)
		t.become(idle)
		t.Handler.Replied(msg.Values)
	case msg.Kind == bus.KindWaiting:
		t.become(received)
		if msg.Failure != nil && msg.Failure.Rival != t.blocker {
			t.blocker = msg.Failure.Rival
			t.Handler.Waiting(msg.Failure)
		}
	}
}

// onOutcome ends the transaction, or starts it again if the abort was the cluster's doing. Current tells that the outcome
// answers the outstanding request, whose results it then has.
func (m *Machine) onOutcome(t *Txn, msg *bus.Message, current bool) {
	o := Outcome{State: msg.State, Failure: msg.Failure, Retries: int(msg.Retries)}
	if current {
		o.Done, o.Values = int(min(msg.Done, uint64(len(t.ops)))), msg.Values
	}
	switch {
	case o.State != bus.Aborted && (t.end != bus.EndCommit || o.State != bus.Committed && o.State != bus.Unknown):
		m.port.Malformed++
		m.Abandon(m.now, t, &bus.Failure{Cause: bus.Unavailable, Detail: "the coordinator reports an outcome that cannot be"})
		return
	case o.State == bus.Committed:
		o.Failure = nil
	case o.Failure == nil:
		o.Failure = &bus.Failure{Cause: bus.Unavailable}
	case o.Failure.Cause == bus.StaleView:
		newerView := t.conn.view.number > t.view.number
		m.retryOrEnd(t, &bus.Failure{Cause: bus.Unavailable, Detail: "a branch has restarted", Handover: newerView})
		return
	case o.State == bus.Aborted && o.Failure.Handover:
		if o.Failure.Branch == "" { // it is the coordinator that hands over
			m.drain(t.conn)
		}
		m.retryOrEnd(t, o.Failure)
		return
	case o.State == bus.Aborted && o.Failure.Cause == bus.Unavailable && m.reroute(t.conn, o.Failure.Branch):
		m.retryOrEnd(t, o.Failure)
		return
	case o.Failure.Cause == bus.Busy && msg.Txn.N == 0: // the coordinator itself is full: it has not begun an attempt
		t.conn.throttle.engage(m.now.Mono, o.Failure, t.conn.txns.Len()-1, m.env.Thresholds)
	}
	m.end(t, o)
}

// retryOrEnd handles a transaction that is known not to have committed, through no fault of its own. If its caller has had no
// answer yet, it starts again, and the caller never knows.
func (m *Machine) retryOrEnd(t *Txn, f *bus.Failure) {
	if !f.Handover {
		t.tries++
	}
	switch {
	case t.canceled():
		m.end(t, Outcome{State: bus.Aborted, Failure: &bus.Failure{Cause: bus.Canceled}})
	case t.step == 1 && t.state != idle && t.tries < m.env.Thresholds.Of(maxTries):
		t.detach()
		t.ID, t.inquiry, t.view = bus.TxnID{}, nil, nil
		t.become(unsent)
		m.attach(t, m.pick())
	default:
		m.end(t, Outcome{State: bus.Aborted, Failure: f})
	}
}

// end tells the Handler the outcome.
func (m *Machine) end(t *Txn, o Outcome) {
	if t.awaitsAnswer() {
		t.countWait(m.now)
	}
	t.detach()
	t.ops, t.inquiry = nil, nil
	t.become(ended)
	t.Handler.Ended(o)
}
