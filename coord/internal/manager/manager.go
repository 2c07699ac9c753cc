// Package manager is the transaction manager: it takes a transaction from its client's first request to its outcome. It admits
// the transaction, checks each request and hands it to the launcher, hears from the protocol how the attempt has turned out, and
// then runs the transaction again or ends it.
//
// It owns the state of each txn.Txn, and the ages that it gives out. It answers through a txn.Responder, and so knows no client's
// format. Of the coordinator's packages it imports launch, twophase, txn, drain, idempotency, budget, slowlog and stats.
package manager

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/budget"
	"github.com/txbus/txbus/coord/internal/drain"
	"github.com/txbus/txbus/coord/internal/idempotency"
	"github.com/txbus/txbus/coord/internal/launch"
	"github.com/txbus/txbus/coord/internal/slowlog"
	"github.com/txbus/txbus/coord/internal/stats"
	"github.com/txbus/txbus/coord/internal/twophase"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/node"
)

// Config is what a Manager works with.
type Config struct {
	Env node.Env
	Now *node.Now // the time of the step under way; only read

	Attempts *txn.Table
	Pool     *txn.Pool
	Budget   *budget.Budget
	Drain    *drain.Drain
	Stats    *stats.Stats
	SlowLog  *slowlog.Log
	Launcher *launch.Launcher
	Protocol *twophase.Protocol
}

// Manager runs a coordinator's transactions. It is the protocol's twophase.Listener. Make one with New.
type Manager struct {
	Config
	lastAge int64
}

// New returns a Manager.
func New(cfg Config) *Manager { return &Manager{Config: cfg} }

// Full reports whether there is no room for a new transaction that starts with ops.
func (m *Manager) Full(ops []bus.Op) bool { return m.Budget.Full(ops, m.Attempts.Len()) }

// Refuse counts a transaction that there is no room for, and returns what to tell its client.
func (m *Manager) Refuse() *bus.Failure {
	m.Stats.Abort(bus.Busy)
	return m.Budget.Busy()
}

// Open admits a session's transaction. Run or Cancel must follow at once, and Detach in the end.
func (m *Manager) Open(origin txn.Origin) *txn.Txn { return m.open(origin, txn.Attached) }

// RunSessionless admits and starts a whole transaction, or returns why the coordinator is too busy. Its sender sends no
// heartbeats, so it runs to its end whether or not anybody still listens.
func (m *Manager) RunSessionless(origin txn.Origin, request *bus.Message) *bus.Failure {
	if m.Full(request.Ops) {
		return m.Refuse()
	}
	m.Run(m.open(origin, txn.Sessionless), request)
	return nil
}

func (m *Manager) open(origin txn.Origin, client txn.Client) *txn.Txn {
	m.Budget.Open()
	return m.Pool.New(origin, client)
}

// Run starts on a transaction's next request.
func (m *Manager) Run(t *txn.Txn, request *bus.Message) {
	m.accept(t, request)
	if f := m.check(t, request); f != nil {
		t.Key = idempotency.Key{} // a request that cannot be run needs no lookup
		m.Protocol.Abort(t.Attempt, f)
		return
	}
	m.Launcher.Submit(t.Attempt)
	if t.State() == txn.Working && node.Large(t.Account.Request(), m.Env.Thresholds) {
		t.Tell(m.Now.Mono) // so that the client need not send it again
	}
}

func (m *Manager) accept(t *txn.Txn, request *bus.Message) {
	now, first := m.Now.Mono, t.State() == txn.New
	t.Accept(now, request)
	m.Budget.Receive(&t.Account, request.Ops, request.Result)
	if !first {
		m.SlowLog.NoteClient(&t.Timeline, now-t.Answer.At)
		return
	}
	if !t.Retry {
		t.Age = m.nextAge()
	}
	m.Attempts.Open(now, t)
}

// nextAge returns the time, but later than every age that it has returned.
func (m *Manager) nextAge() int64 {
	m.lastAge = max(m.Now.Wall, m.lastAge+1)
	return m.lastAge
}

// check returns why the latest request cannot be run at all, or else nil, once it has placed the request's events.
func (m *Manager) check(t *txn.Txn, request *bus.Message) *bus.Failure {
	if !m.Drain.Accepts(t) {
		return m.Drain.Failure()
	}
	if m.Budget.Overdrawn(&t.Account) {
		return m.Budget.Busy()
	}
	if f := t.Validate(); f != nil {
		return f
	}
	t.Place(func() string { return homeOf(t, request) })
	return nil
}

// homeOf returns the branch for the events of a transaction that does nothing else, or "" to leave that to the launcher. A client
// that may ask the branches for the outcome must know whom to ask, and so names the branch itself if its view has one.
func homeOf(t *txn.Txn, request *bus.Message) string {
	switch {
	case len(t.Attempt.Parts) > 0:
		return t.Attempt.Parts[0].Token.Branch // that of its idempotency key
	case t.Key.Branch() != "":
		return t.Key.Branch()
	case len(request.Tokens) == 1:
		return request.Tokens[0].Branch
	}
	return ""
}

// Executed answers a request that leaves its transaction open.
func (m *Manager) Executed(t *txn.Txn) {
	now := m.Now.Mono
	t.Reply(now)
	m.Budget.Answer(&t.Account, t.Answer.Values, t.Usage.ReadOnly)
	m.Env.Port.Effort.Time += now - t.Request.At
	t.Tell(now)
}

// Repeat answers a client that asks again, unless a large answer may still be on its way.
func (m *Manager) Repeat(t *txn.Txn) {
	switch t.State() {
	case txn.Evicted:
		m.Protocol.Abort(t.Attempt, m.Budget.NoRoom())
	case txn.Working:
		t.Tell(m.Now.Mono)
	default:
		if !node.InTransit(*m.Now, t.ToldAt(), t.Account.Answer(), m.Env.Thresholds) {
			t.Tell(m.Now.Mono)
		}
	}
}
