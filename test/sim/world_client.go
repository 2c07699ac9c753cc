package sim

import (
	"strconv"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/session"
	"github.com/txbus/txbus/internal/tools/history"
)

// Client is a process with a client's machine.
type Client struct {
	*Process
	machine *session.Machine
}

// StartClient runs a client on a host.
func (w *World) StartClient(host *Host, spread bool) *Client {
	c := &Client{}
	c.Process = w.Start(host, "", func(env node.Env) (node.Machine, error) {
		inbox := "_INBOX." + strconv.Itoa(len(w.processes))
		c.machine = session.New(session.Config{Subjects: subjects, Inbox: inbox, Spread: spread, Patience: 5 * time.Second}, env)
		return c.machine, nil
	})
	return c
}

// Txn is a client's transaction, with a record of what the client has seen of it.
type Txn struct {
	history.Txn
	// OnReply is called when a request that leaves it open is done, and OnEnd when it has ended. They are
	// called from the world's loop, and may be nil.
	OnReply, OnEnd func()
	// Blocker is whom its request was last said to wait for.
	Blocker *bus.Failure

	client    *Client
	session   session.Txn
	asked     bool // to commit
	requested bool // a request is outstanding
}

// Begin returns a transaction that starts with its first Submit. Age is zero unless it is a retry.
func (c *Client) Begin(age int64) *Txn {
	t := &Txn{client: c}
	t.Call, t.session.Handler, t.session.Age = int64(c.world.now), (*handler)(t), age
	return t
}

// ReadSnapshot makes it read-only, before its first Submit.
func (t *Txn) ReadSnapshot(is bool) { t.ReadOnly, t.session.ReadOnly = is, is }

// Submit sends the next request.
func (t *Txn) Submit(end bus.End, ops ...bus.Op) {
	t.requested, t.Stepwise = true, t.Stepwise || end == bus.EndOpen
	t.client.Do(func() {
		if !t.Ended() {
			t.Ops, t.asked = append(t.Ops, ops...), end == bus.EndCommit
			t.session.Result = t.Result
			t.client.machine.Submit(t.client.Now(), &t.session, ops, end)
		}
	})
}

// Cancel asks for an abort.
func (t *Txn) Cancel() { t.client.Do(func() { t.client.machine.Cancel(t.client.Now(), &t.session) }) }

// Abandon gives the transaction up without waiting to hear how it ends.
func (t *Txn) Abandon() {
	t.client.Do(func() { t.client.machine.Abandon(t.client.Now(), &t.session, &bus.Failure{Cause: bus.Canceled}) })
}

// Orphan records that the client has died.
func (t *Txn) Orphan() {
	if t.Ended() {
		return
	}
	t.Return = int64(t.client.world.now)
	t.State, t.Failure = bus.Aborted, &bus.Failure{Cause: bus.Canceled}
	if t.asked && !t.ReadOnly {
		t.State = bus.Unknown
	}
}

// Ended reports whether the client knows that it has ended.
func (t *Txn) Ended() bool { return t.State != bus.Running }

// AskedToCommit reports whether its latest request was to commit.
func (t *Txn) AskedToCommit() bool { return t.asked }

// Busy reports whether a request is outstanding.
func (t *Txn) Busy() bool { return t.requested && !t.Ended() }

// Age returns the age that a retry should keep.
func (t *Txn) Age() int64 { return t.session.Age }

// ID returns the ID of its latest attempt that the client has heard of.
func (t *Txn) ID() bus.TxnID { return t.session.ID }

// handler is a Txn as its session calls it back.
type handler Txn

func (h *handler) Replied(values []bus.Value) {
	h.Done, h.Values, h.requested, h.Blocker = len(h.Ops), append(h.Values, values...), false, nil
	if h.OnReply != nil {
		h.client.world.After(0, h.OnReply)
	}
}

func (h *handler) Waiting(blocker *bus.Failure) { h.Blocker = blocker }

func (h *handler) Ended(o session.Outcome) {
	if h.client.dead {
		return
	}
	h.Return, h.State, h.Failure = int64(h.client.world.now), o.State, o.Failure
	h.ID = h.session.ID
	h.Done, h.Values = h.Done+o.Done, append(h.Values, o.Values...)
	if h.OnEnd != nil {
		h.client.world.After(0, h.OnEnd)
	}
}
