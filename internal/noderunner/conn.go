package noderunner

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/node"
)

// ErrNoEcho is why nodes and clients cannot share a connection that was made with nats.NoEcho.
var ErrNoEcho = errors.New("the NATS connection has NoEcho set, so that those who share it cannot hear each other")

// rejoinTime is how long the others get to come back to a NATS server that has restarted. Go's client waits 2 s by default.
const rejoinTime = 5 * time.Second

// subscribe opens the runner's transport, with these subscriptions.
func (r *Runner) subscribe(wanted []node.Subscription) (err error) {
	if r.server != nil && r.conn.Opts.NoEcho && len(localServers(r.conn)) > 0 {
		return ErrNoEcho
	}
	subs := make([]natsconn.Subscription, len(wanted))
	for i, s := range wanted {
		// A channel needs no goroutine between the connection and the runner.
		subs[i] = natsconn.Subscription{Subject: s.Subject, Queue: s.Queue, Channel: r.arrivals[s.Lane]}
	}
	r.changed.Store(true)
	r.transport, err = natsconn.Open(r.conn, r.connectionChanged, subs...)
	return err
}

// resize tells the port of the server's max_payload, which is zero if that is not known yet.
func (r *Runner) resize(size int) error {
	switch own := r.options.MaxPayload; {
	case own != 0 && own < bus.MinPayload:
		return fmt.Errorf("a max_payload of %d bytes is too small: txbus needs %d", own, bus.MinPayload)
	case size != 0 && size < bus.MinPayload:
		return fmt.Errorf("the NATS server's max_payload is %d bytes, and txbus needs %d", size, bus.MinPayload)
	case size != 0:
		r.port.Resize(min(size, cmp.Or(own, size)))
	}
	return nil
}

func (r *Runner) connectionChanged() {
	r.changed.Store(true)
	natsconn.Signal(r.posted)
}

// checkConnection acts on any change in the connection's state. It fails if a node can never receive or send again. A client goes
// on after a permission error: that may be about its program's other uses of the connection, and if not, its calls fail.
func (r *Runner) checkConnection() error {
	if !r.changed.Swap(false) {
		return nil
	}
	state := r.transport.State()
	r.listening = state.Listening
	if state.Reconnects != r.reconnects {
		r.reconnects, r.ignoreHintsUntil = state.Reconnects, r.now().Mono+rejoinTime
	}
	switch subject, publish := natsconn.Denied(state.Complaint); {
	case state.Closed || state.Err != nil && r.server != nil:
		return state.Err
	case publish && r.server != nil && r.toNodes(subject):
		return natsconn.Denial(state.Complaint)
	}
	return r.resize(state.MaxPayload)
}

// onNoResponders tells the machine of a "no responders", unless this connection has just been re-established: whatever broke it
// may have broken the peer's too. The transport notices a reconnection well before a hint has lasted long enough to count.
func (r *Runner) onNoResponders(now node.Now, msg *nats.Msg) {
	handler, ok := r.machine.(node.NoRespondersHandler)
	if ok && now.Mono >= r.ignoreHintsUntil && r.listening {
		r.transport.Check()
		handler.NoResponders(now, msg.Subject, msg.Header.Get(nats.JSSubject))
	}
}

// toNodes reports whether a subject is one that nodes talk to each other on.
func (r *Runner) toNodes(subject string) bool {
	root := strings.TrimSuffix(r.subjects.Inspect(), "txbus.inspect")
	rest, ours := strings.CutPrefix(subject, root)
	first, _, _ := strings.Cut(rest, ".")
	toStream := slices.ContainsFunc([]string{r.subjects.Log(""), r.subjects.Event(""), r.subjects.Changes("")}, func(start string) bool {
		return strings.HasPrefix(subject, start)
	})
	return ours && safe.IsRoot(first) && !toStream
}

// Connection returns what was last seen of the connection. It never waits.
func (r *Runner) Connection() natsconn.State { return r.transport.State() }

// Offline says why nothing can be sent or received just now, or is empty.
func (r *Runner) Offline() string {
	switch state := r.transport.State(); {
	case r.transport.Stuck():
		return "the connection to NATS is stuck"
	case !state.Listening:
		return "not connected to NATS"
	}
	return ""
}

func (r *Runner) publish(p *node.Packet) {
	if !r.options.Local || !r.deliverLocally(p) {
		r.transport.Send(&natsconn.Message{Subject: p.Subject, Reply: p.Reply, Header: p.Header, Key: bus.Header, Values: p.Lines, Data: p.Data})
	}
}
