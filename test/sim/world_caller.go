package sim

import (
	"strconv"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Caller is a bare NATS client, as a sender of plain text or an operator has. Like `nats request` it gives each
// request a reply subject of its own, and takes the first answer.
type Caller struct {
	*Process
	inbox    string
	requests int
	awaited  map[string]func(answer string)
}

// StartCaller runs a caller on a host.
func (w *World) StartCaller(host *Host) *Caller {
	c := &Caller{inbox: "_INBOX." + strconv.Itoa(len(w.processes)) + ".", awaited: map[string]func(string){}}
	c.Process = w.Start(host, "", func(node.Env) (node.Machine, error) { return (*listener)(c), nil })
	return c
}

// Ask sends text. Answered is called at most once, however late the answer comes.
func (c *Caller) Ask(subject, text string, answered func(answer string)) {
	c.publish(&node.Packet{Subject: subject, Reply: c.await(answered), Data: []byte(text)})
}

// Abort is `txbus abort` for a coordinator's transaction, or with a branch for a plain-text one there.
func (c *Caller) Abort(id bus.TxnID, branch string, answered func(answer string)) {
	subject := subjects.CoordControl(id.Coord)
	if id.N == 0 {
		subject = subjects.BranchControl(branch)
	}
	c.send(subject, c.await(answered), &bus.Message{Kind: bus.KindCancel, Txn: id})
}

// Announce tells the nodes, once, of a branch that JetStream.Forget has given up.
func (c *Caller) Announce(gone bus.FencingToken) {
	c.send(subjects.CoordBeats(), "", &bus.Message{Kind: bus.KindForget, Tokens: []bus.FencingToken{gone}})
}

func (c *Caller) send(subject, reply string, m *bus.Message) {
	encoder := bus.NewEncoder("operator", bus.MinPayload, func(lines []string, payload []byte) {
		c.publish(&node.Packet{Subject: subject, Reply: reply, Lines: lines, Data: payload})
	})
	encoder.Add(m)
	encoder.Flush()
}

func (c *Caller) publish(p *node.Packet) { c.world.Net.publish(c.Process, p) }

func (c *Caller) await(answered func(string)) (reply string) {
	c.requests++
	reply = c.inbox + strconv.Itoa(c.requests)
	c.awaited[reply] = answered
	c.world.Net.subscribe(c.Process, node.Subscription{Subject: reply})
	return reply
}

// listener is a Caller as a node.Machine.
type listener Caller

func (l *listener) Subscriptions() []node.Subscription { return nil }

func (l *listener) Receive(_ node.Now, _ *node.Envelope, m *bus.Message) {
	l.world.Failf("%s expects text, and was sent %s", l.Name, m)
}

func (l *listener) ReceiveText(_ node.Now, env *node.Envelope, text []byte) {
	if answered := l.awaited[env.Subject]; answered != nil {
		delete(l.awaited, env.Subject)
		answered(string(text))
	}
}

func (l *listener) Flush(node.Now) node.State { return node.State{Wake: node.Never} }

func (l *listener) Stop(node.Now) {}
