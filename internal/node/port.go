package node

import (
	"bytes"
	"errors"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/nodereport"
)

// Packet is one NATS message. Its Lines and Data are valid only during the call that it is passed to.
type Packet struct {
	Subject string
	Reply   string
	Lines   []string    // the values of bus.Header
	Header  nats.Header // in place of Lines, for an event
	Data    []byte
}

// Port stands between a machine and the bus. It decodes what comes in, and gathers what goes out
// into one frame for each destination.
type Port struct {
	// Malformed counts the payloads and messages that could not be understood.
	Malformed uint64
	// Effort is updated by the machine. It is kept here so that it outlasts a branch owner's terms.
	Effort nodereport.Effort
	// Backlog is about how many clients' requests wait behind the one that is being delivered.
	Backlog int
	// Unsent is how many published bytes the connection has yet to take.
	Unsent int

	name, inbox  string
	publish      func(*Packet)
	now          time.Duration // as of the latest delivery or flush
	limits       payloadLimits
	decoder      bus.Decoder
	open         map[string]*destination // by subject, those with messages in this batch
	recent       *destination            // the last of those to be used, or nil
	destinations []*destination          // the first len(open) are in use, in the order of their first message
}

// destination gathers one batch's messages for one subject.
type destination struct {
	packet  Packet
	path    *path    // or nil
	latest  identity // of the last message that may be resent
	limit   int      // of the encoder
	encoder *bus.Encoder
}

// keepEncoders bounds the destinations, each with its encoder, that are kept for the next batch.
var keepEncoders = threshold.New("node.keepEncoders", 128, 0, 1)

// NewPort returns a Port that hands its NATS messages to publish. MaxPayload is as for Resize.
func NewPort(maxPayload int, publish func(*Packet)) *Port {
	return &Port{
		limits: payloadLimits{own: maxPayload, paths: map[string]*path{}}, publish: publish, open: map[string]*destination{},
		decoder: bus.Decoder{ShareTokens: true},
	}
}

// Shrink sets the simulator's thresholds, before anything is sent.
func (p *Port) Shrink(thresholds threshold.Set) {
	p.limits.thresholds, p.decoder.Thresholds = thresholds, thresholds
}

// Resize sets the most that this node's own NATS server takes in one message, headers included.
func (p *Port) Resize(maxPayload int) { p.limits.own = maxPayload }

// MaxPayload returns the most that one NATS message may hold if every node is to get it.
func (p *Port) MaxPayload() int { return p.limits.shared() }

// MaxPayloadFor is MaxPayload for a receiver that has a limit of its own. Zero is none.
func (p *Port) MaxPayloadFor(theirs int) int { return least(p.MaxPayload(), theirs) }

// Identify sets the sender's name on frames, and the reply subject of requests. A machine calls it
// before it sends anything.
func (p *Port) Identify(name, inbox string) { p.name, p.inbox = name, inbox }

// Send queues m for subject.
func (p *Port) Send(subject string, m *bus.Message) { p.add(p.destination(subject), m) }

// Request queues m for subject, in a frame that carries the machine's reply subject.
func (p *Port) Request(subject string, m *bus.Message) { p.RequestFor(p.inbox, subject, m) }

// RequestFor is Request with another reply subject.
func (p *Port) RequestFor(reply, subject string, m *bus.Message) {
	d := p.destination(subject)
	d.packet.Reply = reply
	p.add(d, m)
}

func (p *Port) add(d *destination, m *bus.Message) {
	if id := identityOf(m); id.kind != 0 {
		if d.path != nil && d.path.narrow(p.now, id) {
			p.fit(d)
		}
		d.latest = id
	} else if limit := p.limits.advertise(m.Kind); limit != 0 {
		advertising := *m
		advertising.MaxPayload = limit
		d.encoder.Add(&advertising)
		return
	}
	d.encoder.Add(m)
}

// Answer sends plain text to a request's reply subject, if that is a safe one. A reply is one NATS message, so Answer reports
// false, and sends nothing, if text does not fit.
func (p *Port) Answer(reply, text string) bool {
	if len(text) > p.MaxAnswer() {
		return false
	}
	if reply != "" { // every commit calls this for an operator who is seldom there, and the copy would be an allocation
		p.AnswerBytes(reply, []byte(text))
	}
	return true
}

// MaxAnswer returns the most that an Answer may hold.
func (p *Port) MaxAnswer() int { return p.limits.own }

// AnswerBytes is Answer for data that is known to fit.
func (p *Port) AnswerBytes(reply string, data []byte) {
	if safe.Reply(reply) {
		p.publish(&Packet{Subject: reply, Data: data})
	}
}

// Forward passes a request on to another node, which is to answer its sender. It reports false, and sends nothing, if the request
// might be too large for a server on the way. The reply subject must be safe, or empty.
func (p *Port) Forward(subject, reply string, request []byte) bool {
	if len(request) > p.MaxPayload() {
		return false
	}
	p.publish(&Packet{Subject: subject, Reply: reply, Data: request})
	return true
}

// Publish sends an event as it is.
func (p *Port) Publish(m *Publication) {
	p.publish(&Packet{Subject: m.Subject, Header: m.Header, Data: m.Data})
}

// Reject counts a request that could not be understood, and tells its sender why if it listens.
func (p *Port) Reject(reply, why string) {
	p.Malformed++
	p.Answer(reply, "ERROR "+safe.Text(why))
}

func (p *Port) destination(subject string) *destination {
	if p.recent == nil || p.recent.packet.Subject != subject {
		p.recent = p.findDestination(subject)
	}
	return p.recent
}

func (p *Port) findDestination(subject string) *destination {
	d := p.open[subject]
	if d != nil {
		return d
	}
	if len(p.open) == len(p.destinations) {
		p.destinations = append(p.destinations, &destination{})
	}
	d = p.destinations[len(p.open)]
	d.packet, d.path, d.latest = Packet{Subject: subject}, p.limits.paths[subject], identity{}
	p.open[subject] = d
	p.fit(d)
	return d
}

// fit gives a destination an encoder for the limit of its path.
func (p *Port) fit(d *destination) {
	limit := p.limits.forPath(d.path)
	if limit == d.limit {
		return
	}
	if d.encoder != nil {
		d.encoder.Flush()
	}
	d.limit = limit
	d.encoder = bus.NewEncoder(p.name, limit, func(lines []string, payload []byte) {
		if len(payload) > bus.MinPayload && d.latest.kind != 0 {
			d.path = p.limits.pathTo(d.packet.Subject)
			if d.path != nil {
				d.path.sent(p.now, d.latest, len(payload))
			}
		}
		d.packet.Lines, d.packet.Data = lines, payload
		p.publish(&d.packet)
	})
	d.encoder.Thresholds = p.limits.thresholds
}

// Deliver decodes one NATS message and hands its content to the machine. It returns how many messages there were, at
// least one.
func (p *Port) Deliver(now Now, m Machine, packet *Packet) int {
	env := Envelope{Subject: packet.Subject, Reply: packet.Reply}
	p.now = now.Mono
	if !bus.IsFrame(packet.Data) {
		if !isStreamAck(packet) {
			m.ReceiveText(now, &env, packet.Data)
		}
		return 1
	}
	frame, err := p.decoder.Decode(packet.Data)
	if err != nil {
		if !errors.Is(err, bus.ErrPiece) {
			p.Reject(packet.Reply, err.Error())
		}
		if other, mismatch := errors.AsType[*bus.VersionError](err); mismatch {
			if server, ok := m.(Server); ok {
				env.From = other.From
				server.ReceiveOtherVersion(now, &env, other.Version, packet.Data)
			}
		}
		return 1
	}
	env.From = frame.From
	if prefetcher, ok := m.(Prefetcher); ok && len(frame.Messages) > 1 {
		prefetcher.Prefetch(frame.Messages)
	}
	for i := range frame.Messages {
		msg := &frame.Messages[i]
		if msg.MaxPayload != 0 {
			p.limits.learn(now.Mono, packet.Reply, msg)
		}
		m.Receive(now, &env, msg)
	}
	return len(frame.Messages)
}

// isStreamAck recognizes what any stream answers to a request on one of its subjects.
func isStreamAck(packet *Packet) bool {
	return packet.Reply == "" && (bytes.HasPrefix(packet.Data, []byte(`{"stream":`)) || bytes.HasPrefix(packet.Data, []byte(`{"error":`)))
}

// Flush ends a batch: it flushes the machine, then publishes all that was queued.
func (p *Port) Flush(now Now, m Machine) State {
	p.now = now.Mono
	p.limits.expire(now.Mono)
	state := m.Flush(now)
	for _, d := range p.destinations[:len(p.open)] {
		d.encoder.Flush()
	}
	clear(p.open)
	p.recent = nil
	if keep := p.limits.thresholds.Of(keepEncoders); len(p.destinations) > keep {
		clear(p.destinations[keep:])
		p.destinations = p.destinations[:keep]
	}
	return state
}
