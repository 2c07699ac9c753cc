package session

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
)

// maxTries bounds how often a first request is sent anew after its coordinator was lost. A handover does not count: each
// takes a change in the cluster, and the caller's context bounds the wait.
var maxTries = threshold.New("session.maxTries", 8, 1, 2)

// Handler hears what becomes of a transaction, on the machine's goroutine. Its methods must not call
// the machine.
type Handler interface {
	// Replied tells that a request which leaves the transaction open is done.
	Replied(values []bus.Value)
	// Waiting tells whom the request waits for, and on which key.
	Waiting(blocker *bus.Failure)
	// Ended is called exactly once, whether or not a request is outstanding.
	Ended(Outcome)
}

// Outcome is how a transaction ended.
type Outcome struct {
	Standing bus.Standing // Committed, Aborted or Unknown
	Failure  *bus.Failure // nil if Committed
	// Done is how many operations of the outstanding request succeeded, and Values has their reads. After
	// a commit, Values is empty if they were lost with a node.
	Done   int
	Values []bus.Value
	// Retries is how often the coordinator ran it again.
	Retries int
}

// Txn is one transaction. The caller sets Handler and ReadOnly, and Age if it is a retry.
type Txn struct {
	Handler  Handler
	ReadOnly bool // it reads a snapshot
	// Result is stored with the key of its OnceAt. The caller sets it before the request that commits.
	Result string
	// Persists tells that the caller runs it again after a wound. Waited is how long its requests have taken, and the caller
	// carries that over to the next try. Both are for the coordinator's log of slow transactions.
	Persists bool
	Waited   time.Duration
	// Age and ID are filled in as the coordinator tells them.
	Age int64
	ID  bus.TxnID

	link     *link
	n        uint64
	queuedAt time.Duration
	tries    int
	ended    bool
	writes   bool
	branches []string
	room     [2]string // for the first branches

	// The latest request.
	step      uint64
	askedAt   time.Duration // up to when Waited counts it
	ops       []bus.Op
	end       bus.End
	view      *view
	awaiting  bool
	received  bool
	canceling bool
	resend    node.Backoff
	blocker   bus.TxnID

	inquiry *inquiry
}

// mayCommit reports whether the transaction may have an effect without any further word from here.
func (t *Txn) mayCommit() bool { return t.end == bus.EndCommit && t.writes && t.view != nil }

// participants returns the branches of a transaction that has asked to commit. For one that only publishes it is the client who
// picks a branch, so that it knows whom to ask how that has ended.
func (t *Txn) participants() []string {
	if len(t.branches) == 0 {
		return []string{node.Home(t.view.branches)}
	}
	return t.branches
}

// Submit sends a transaction's next request. The one before must have been answered. The operations must
// be valid, and are not changed afterwards.
func (m *Machine) Submit(now node.Now, t *Txn, ops []bus.Op, end bus.End) {
	if m.now = now; t.ended || t.canceling {
		return
	}
	if t.step == 0 {
		t.branches = t.room[:0]
	}
	for i := range ops {
		t.writes = t.writes || ops[i].Verb.Writes()
		if ops[i].Branch != "" && !slices.Contains(t.branches, ops[i].Branch) {
			t.branches = append(t.branches, ops[i].Branch)
		}
	}
	t.step++
	t.askedAt = now.Mono
	t.ops, t.end, t.view = ops, end, nil
	switch {
	case m.stopped:
		m.end(t, Outcome{Standing: bus.Aborted, Failure: closed()})
	case t.link == nil:
		m.admit(t)
	default:
		m.start(t)
	}
}

// admit places a new transaction, unless its coordinator would only refuse it.
func (m *Machine) admit(t *Txn) {
	l := m.pick()
	if why := l.restraint.refusal(m.now.Mono, l.txns.Len()); why != nil {
		m.end(t, Outcome{Standing: bus.Aborted, Failure: why})
		return
	}
	m.join(t, l)
}

// Cancel aborts a transaction, unless it is too late. The Handler hears which.
func (m *Machine) Cancel(now node.Now, t *Txn) {
	switch m.now = now; {
	case t.ended || t.canceling:
	case t.inquiry != nil:
		t.canceling = true
	case t.n == 0:
		m.end(t, Outcome{Standing: bus.Aborted, Failure: &bus.Failure{Cause: bus.Canceled}})
	default:
		t.canceling, t.awaiting = true, true
		t.resend.Start(now, 0, m.env.Thresholds)
		m.send(t)
	}
}

// Abandon ends a transaction at once. The coordinator aborts it when it hears so, if it still can.
func (m *Machine) Abandon(now node.Now, t *Txn, why *bus.Failure) {
	switch m.now = now; {
	case t.inquiry != nil && t.inquiry.committed:
		m.endInquiry(t)
	case t.mayCommit():
		m.end(t, Outcome{Standing: bus.Unknown, Failure: why})
	default:
		m.end(t, Outcome{Standing: bus.Aborted, Failure: why})
	}
}

// place gives the transaction, or its inquiry, a number in a session.
func (m *Machine) place(t *Txn) {
	m.detach(t)
	m.join(t, m.pick())
}

func (m *Machine) join(t *Txn, l *link) {
	if l.session != 0 {
		m.attach(t, l)
	} else {
		t.link, t.queuedAt, l.queue = l, m.now.Mono, append(l.queue, t)
	}
}

func (m *Machine) attach(t *Txn, l *link) {
	l.high++
	t.link, t.n, l.idle = l, l.high, 0
	l.txns.Set(t.n, t)
	m.start(t)
}

func (m *Machine) detach(t *Txn) {
	switch l := t.link; {
	case l == nil:
	case t.n != 0:
		l.txns.Delete(t.n)
		l.unacknowledged++
	case l.queue[0] == t:
		l.queue = l.queue[1:]
	default:
		l.queue = slices.DeleteFunc(l.queue, func(other *Txn) bool { return other == t })
	}
	t.link, t.n = nil, 0
}

func (m *Machine) countWait(t *Txn) {
	t.Waited += m.now.Mono - t.askedAt
	t.askedAt = m.now.Mono
}

func (m *Machine) start(t *Txn) {
	m.countWait(t)
	size := 0
	if t.inquiry == nil {
		t.view = t.link.view
		size = limits.Size(t.ops)
	}
	t.awaiting, t.received, t.blocker = true, false, bus.TxnID{}
	t.resend.Start(m.now, size, m.env.Thresholds)
	m.send(t)
}

func (m *Machine) send(t *Txn) {
	l := t.link
	subject, msg := l.requests, bus.Message{Ref: bus.Ref{Session: l.session, N: t.n}}
	switch q := t.inquiry; {
	case q != nil:
		msg.Kind, msg.Txn, msg.About, msg.Tokens = bus.KindInquire, bus.TxnID{Coord: q.coord}, q.about, q.unanswered
		t.resend.Start(m.now, 0, m.env.Thresholds) // no backoff: a branch is silent until it has settled the matter
	case t.canceling:
		msg.Kind, msg.Txn = bus.KindCancel, t.ID
	case t.received:
		subject, msg.Kind = l.control, bus.KindProbe
	default:
		msg.Kind, msg.Seq, msg.Ops, msg.End = bus.KindRequest, t.step, t.ops, t.end
		if t.step == 1 {
			msg.Age, msg.ReadOnly, msg.Retry = t.Age, t.ReadOnly, t.Persists
			if t.Waited >= node.Noticeable {
				msg.Spent.Earlier = int64(t.Waited)
			}
		} else {
			msg.Txn = t.ID // only for those who watch
		}
		if t.end == bus.EndCommit {
			msg.View, msg.Result = t.view.number, t.Result
			if t.writes && len(t.branches) == 0 {
				msg.Tokens = []bus.FencingToken{{Branch: t.participants()[0]}}
			}
		}
	}
	m.port.Request(subject, &msg)
}

func (m *Machine) onAnswer(t *Txn, msg *bus.Message) {
	if msg.Age != 0 {
		t.Age = msg.Age
	}
	if msg.Txn.N != 0 && (t.step == 1 || t.ID.N == 0) {
		t.ID = msg.Txn
	}
	current := t.awaiting && msg.Seq == t.step
	switch {
	case msg.Kind == bus.KindOutcome:
		m.onOutcome(t, msg, current)
	case !current || t.canceling:
	case msg.Kind == bus.KindReply:
		t.awaiting, t.ops = false, nil
		m.countWait(t)
		t.Handler.Replied(msg.Values)
	case msg.Kind == bus.KindWaiting:
		if t.received = true; msg.Failure != nil && msg.Failure.Rival != t.blocker {
			t.blocker = msg.Failure.Rival
			t.Handler.Waiting(msg.Failure)
		}
	}
}

func (m *Machine) onOutcome(t *Txn, msg *bus.Message, current bool) {
	o := Outcome{Standing: msg.Standing, Failure: msg.Failure, Retries: int(msg.Retries)}
	if current {
		o.Done, o.Values = int(min(msg.Done, uint64(len(t.ops)))), msg.Values
	}
	switch {
	case o.Standing != bus.Aborted && (t.end != bus.EndCommit || o.Standing != bus.Committed && o.Standing != bus.Unknown):
		m.port.Malformed++
		m.Abandon(m.now, t, &bus.Failure{Cause: bus.Unavailable, Detail: "the coordinator reports an outcome that cannot be"})
		return
	case o.Standing == bus.Committed:
		o.Failure = nil
	case o.Failure == nil:
		o.Failure = &bus.Failure{Cause: bus.Unavailable}
	case o.Failure.Cause == bus.StaleView:
		m.retryOrEnd(t, &bus.Failure{Cause: bus.Unavailable, Detail: "a branch has restarted", Handover: t.view != nil && t.link.view.number > t.view.number})
		return
	case o.Standing == bus.Aborted && o.Failure.Handover:
		if o.Failure.Branch == "" {
			m.leave(t.link)
		}
		m.retryOrEnd(t, o.Failure)
		return
	case o.Standing == bus.Aborted && o.Failure.Cause == bus.Unavailable && m.detour(t.link, o.Failure.Branch):
		m.retryOrEnd(t, o.Failure)
		return
	case o.Failure.Cause == bus.Busy && msg.Txn.N == 0: // it had no room even for an attempt
		t.link.restraint.hear(m.now.Mono, o.Failure, t.link.txns.Len()-1, m.env.Thresholds)
	}
	m.end(t, o)
}

// retryOrEnd deals with a transaction that is known not to have committed, for no fault of its own. If
// its caller has had no answer yet, it can start again unseen.
func (m *Machine) retryOrEnd(t *Txn, f *bus.Failure) {
	t.inquiry, t.view = nil, nil
	if !f.Handover {
		t.tries++
	}
	switch {
	case t.canceling:
		m.end(t, Outcome{Standing: bus.Aborted, Failure: &bus.Failure{Cause: bus.Canceled}})
	case t.step == 1 && t.awaiting && t.tries < m.env.Thresholds.Of(maxTries):
		t.ID = bus.TxnID{}
		m.place(t)
	default:
		m.end(t, Outcome{Standing: bus.Aborted, Failure: f})
	}
}

func (m *Machine) end(t *Txn, o Outcome) {
	if !t.ended {
		if t.awaiting {
			m.countWait(t)
		}
		m.detach(t)
		t.ended, t.ops, t.inquiry = true, nil, nil
		t.Handler.Ended(o)
	}
}
