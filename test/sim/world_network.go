package sim

import (
	"bytes"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Network is the fake core NATS. Each subscriber's copy of a message is lost, repeated or delayed by itself. A plain-text request has
// no number, so its protocol allows for no repeat, nor at a branch for a long delay: it gets neither.
type Network struct {
	// The chances that a message is lost, repeated, or delayed by up to MaxDelay.
	Loss, Repeat, Delay float64
	MaxDelay            time.Duration
	// DropsAbove, if it is not zero, is the size beyond which a frame is lost between two hosts, though no node knows it.
	DropsAbove int
	// Jitter is the most by which ordinary latency varies. With any, messages overtake each other.
	Jitter time.Duration
	// Intercept sees each copy first, or InterceptHousekeeping if it is on a subject of heartbeats and housekeeping. If that
	// reports true, the copy is its own to deliver, or not.
	Intercept, InterceptHousekeeping func(from, to *Process, p *node.Packet, deliver func()) bool

	// Hints has NATS tell a sender when nobody subscribes to its request, or nobody that it can reach. There is no such hint while
	// txbus tap subscribes to everything.
	// HintsLackSubject leaves the subject out of it, as a server before 2.12 does.
	Hints, HintsLackSubject bool
	// Published is the events of the branches in memory.
	Published []StoredMessage

	world       *World
	subs        map[string][]subscriber
	cuts        []cut
	lastDelayed time.Duration // when the last delayed copy arrives
}

type subscriber struct {
	*Process
	queue bool
}

// cut stops messages one way. A nil host is any.
type cut struct {
	from, to *Host
	until    time.Duration
}

const latency = 100 * time.Microsecond

func isHousekeeping(subject string) bool { return strings.HasPrefix(subject, "txbus.") }

func isTextRequest(p *node.Packet) bool { return p.Reply != "" && !bus.IsFrame(p.Data) }

// Partition loses all messages between two hosts for a while, both ways.
func (n *Network) Partition(a, b *Host, d time.Duration) {
	n.Cut(a, b, d)
	n.Cut(b, a, d)
}

// Cut loses all messages from one host to another for a while. Nil stands for every other host.
func (n *Network) Cut(from, to *Host, d time.Duration) {
	n.cuts = append(n.cuts, cut{from, to, n.world.now + d})
}

// Heal ends all cuts, losses, repeats and delays, but for messages on their way.
func (n *Network) Heal() {
	n.Loss, n.Repeat, n.Delay, n.DropsAbove = 0, 0, 0, 0
	n.cuts, n.Intercept = nil, nil
}

func (n *Network) isCut(from, to *Host) bool {
	return from != to && slices.ContainsFunc(n.cuts, func(c cut) bool {
		return n.world.now < c.until && (c.from == nil || c.from == from) && (c.to == nil || c.to == to)
	})
}

func (n *Network) subscribe(p *Process, s node.Subscription) {
	n.subs[s.Subject] = append(n.subs[s.Subject], subscriber{p, s.Queue != ""})
}

func (n *Network) unsubscribe(p *Process, queuesOnly bool) {
	for _, s := range p.Machine.Subscriptions() {
		if s.Queue != "" || !queuesOnly {
			// A fault can come in the middle of a publish, which must not see its list change.
			n.subs[s.Subject] = slices.DeleteFunc(slices.Clone(n.subs[s.Subject]), func(s subscriber) bool { return s.Process == p })
		}
	}
}

// hint sends the no-responders hint. It is wrong about a process that is only cut off, and can come late.
func (n *Network) hint(from *Process, sent *node.Packet, subs []subscriber) {
	alert, listens := from.Machine.(node.NoRespondersHandler)
	reached := func(to subscriber) bool { return !n.isCut(from.Host, to.Host) }
	if !n.Hints || !listens || sent.Reply == "" || slices.ContainsFunc(subs, reached) || n.world.Chance(n.Loss) {
		return
	}
	reply, subject, delay := sent.Reply, sent.Subject, latency
	if n.HintsLackSubject {
		subject = ""
	}
	if n.world.Chance(n.Delay) {
		delay += n.longDelay()
	}
	n.world.After(delay, func() { from.Do(func() { alert.NoResponders(from.Now(), reply, subject) }) })
}

func (n *Network) publish(from *Process, sent *node.Packet) {
	w := n.world
	if from.dead {
		return
	}
	size := len(sent.Data)
	for _, line := range sent.Lines {
		size += len("Txbus: \r\n") + len(line)
	}
	if len(sent.Lines) > 0 || sent.Header != nil { // an answer in text or JSON has no header, and may take all the room
		size += len("NATS/1.0\r\n\r\n")
	}
	if size > w.MaxPayload {
		w.Failf("%s sent %d bytes to %s, and max_payload is %d", from.Name, size, sent.Subject, w.MaxPayload)
	}
	if w.tracer != nil {
		w.tracer.observe(w.now, sent)
	}
	if sent.Header != nil {
		n.Published = append(n.Published, StoredMessage{node.Publication{Subject: sent.Subject, Header: sent.Header, Data: sent.Data}, w.now})
	}
	subs := n.subs[sent.Subject]
	n.hint(from, sent, subs)
	if len(subs) == 0 {
		return
	}
	if subs[0].queue {
		at := w.Rand.IntN(len(subs))
		subs = subs[at : at+1]
	}
	packet := &node.Packet{Subject: sent.Subject, Reply: sent.Reply, Data: bytes.Clone(sent.Data)}
	intercept, text := n.Intercept, isTextRequest(packet)
	if isHousekeeping(packet.Subject) {
		intercept = n.InterceptHousekeeping
	}
	for _, to := range subs {
		if intercept != nil && intercept(from, to.Process, packet, func() { n.send(to.Process, packet, 0) }) {
			continue
		}
		if n.isCut(from.Host, to.Host) || w.Chance(n.Loss) {
			continue
		}
		if n.DropsAbove != 0 && size > n.DropsAbove && from.Host != to.Host && bus.IsFrame(packet.Data) {
			continue
		}
		var delay time.Duration
		if w.Chance(n.Delay) && (!text || packet.Subject == subjects.Run()) {
			delay = n.longDelay()
		}
		n.send(to.Process, packet, delay)
		if w.Chance(n.Repeat) && !text {
			n.send(to.Process, packet, n.longDelay())
		}
	}
}

// longDelay is as likely to be of milliseconds as of seconds.
func (n *Network) longDelay() time.Duration {
	return n.world.Between(0, n.MaxDelay>>(4*n.world.Rand.IntN(3)))
}

func (n *Network) send(to *Process, packet *node.Packet, delay time.Duration) {
	w := n.world
	at := w.now + latency + delay
	if n.Jitter > 0 {
		at += w.Between(0, n.Jitter)
	}
	if delay > 0 {
		n.lastDelayed = max(n.lastDelayed, at)
	}
	w.events.push(event{at: at, to: to, packet: packet})
}
