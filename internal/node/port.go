package node

import (
	"bytes"
	"errors"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/bus/threshold"
)

// Packet is one NATS message. Its Lines and Data are valid only during the call that it is passed to.
type Packet struct {
	Subject string
	Reply   string
	Lines   []string    // the values of bus.Header
	Header  nats.Header // in their place, for an event
	Data    []byte
}

// Port stands between a machine and the bus. It decodes what comes in, and gathers what goes out
// into one frame for each destination.
type Port struct {
	// Malformed counts the payloads and messages that could not be understood.
	Malformed uint64
	// Effort is kept by the machine. Here it outlasts a branch's tenures.
	Effort Effort
	// Backlog is about how many clients' requests wait behind the one that is being delivered.
	Backlog int
	// Unsent is how many bytes of what it has published the connection has yet to take.
	Unsent int

	name, inbox string
	publish     func(*Packet)
	now         time.Duration // as of the latest delivery or flush
	limits      payloads
	decoder     bus.Decoder
	open        map[string]*outlet
	recent      *outlet   // one of those, or nil
	outlets     []*outlet // the first len(open) are in use, in the order of their first message
}

type outlet struct {
	packet  Packet
	path    *path    // or nil
	latest  identity // of the last message that may be sent again
	limit   int      // of the encoder
	encoder *bus.Encoder
}

// keepOutlets bounds the encoders that are kept for the next batch.
var keepOutlets = threshold.New("node.keepOutlets", 128, 0, 1)

// NewPort returns a Port that hands its NATS messages to publish. MaxPayload is as for Resize.
func NewPort(maxPayload int, publish func(*Packet)) *Port {
	return &Port{
		limits: payloads{own: maxPayload, paths: map[string]*path{}}, publish: publish, open: map[string]*outlet{},
		decoder: bus.Decoder{ShareTokens: true},
	}
}

// Shrink is for the simulator, before anything is sent.
func (p *Port) Shrink(thresholds threshold.Set) {
	p.limits.thresholds, p.decoder.Thresholds = thresholds, thresholds
}

// Resize sets the most that this node's own NATS server takes in one message, headers included.
func (p *Port) Resize(maxPayload int) { p.limits.own = maxPayload }

// MaxPayload returns the most that one NATS message may hold if every node is to get it.
func (p *Port) MaxPayload() int { return p.limits.shared() }

// Identify sets the sender's name on frames, and the reply subject of requests. A machine calls it
// before it sends anything.
func (p *Port) Identify(name, inbox string) { p.name, p.inbox = name, inbox }

// Send queues m for subject.
func (p *Port) Send(subject string, m *bus.Message) { p.add(p.outlet(subject), m) }

// Request queues m for subject, in a frame that carries the machine's reply subject.
func (p *Port) Request(subject string, m *bus.Message) { p.RequestFor(p.inbox, subject, m) }

// RequestFor is Request with another reply subject.
func (p *Port) RequestFor(reply, subject string, m *bus.Message) {
	o := p.outlet(subject)
	o.packet.Reply = reply
	p.add(o, m)
}

func (p *Port) add(o *outlet, m *bus.Message) {
	if id := identityOf(m); id.kind != 0 {
		if o.path != nil && o.path.narrow(p.now, id) {
			p.fit(o)
		}
		o.latest = id
	} else if limit := p.limits.statement(m.Kind); limit != 0 {
		stating := *m
		stating.MaxPayload = limit
		o.encoder.Add(&stating)
		return
	}
	o.encoder.Add(m)
}

// Answer sends plain text to a reply subject that a stranger chose, if it is a safe one. A reply is
// one NATS message, so Answer reports false, and sends nothing, if text does not fit.
func (p *Port) Answer(reply, text string) bool {
	if len(text) > p.MaxAnswer() {
		return false
	}
	if reply != "" { // every commit offers an answer to an operator who is seldom there, and the copy would be an allocation
		p.AnswerBytes(reply, []byte(text))
	}
	return true
}

// MaxAnswer returns the most that an answer to a stranger may hold.
func (p *Port) MaxAnswer() int { return p.limits.own }

// AnswerBytes is Answer for data that is known to fit.
func (p *Port) AnswerBytes(reply string, data []byte) {
	if safe.Reply(reply) {
		p.publish(&Packet{Subject: reply, Data: data})
	}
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

func (p *Port) outlet(subject string) *outlet {
	if p.recent == nil || p.recent.packet.Subject != subject {
		p.recent = p.findOutlet(subject)
	}
	return p.recent
}

func (p *Port) findOutlet(subject string) *outlet {
	o := p.open[subject]
	if o != nil {
		return o
	}
	if len(p.open) == len(p.outlets) {
		p.outlets = append(p.outlets, &outlet{})
	}
	o = p.outlets[len(p.open)]
	o.packet, o.path, o.latest = Packet{Subject: subject}, p.limits.paths[subject], identity{}
	p.open[subject] = o
	p.fit(o)
	return o
}

// fit gives an outlet an encoder for the limit of its path.
func (p *Port) fit(o *outlet) {
	limit := p.limits.along(o.path)
	if limit == o.limit {
		return
	}
	if o.encoder != nil {
		o.encoder.Flush()
	}
	o.limit = limit
	o.encoder = bus.NewEncoder(p.name, limit, func(lines []string, payload []byte) {
		if len(payload) > bus.MinPayload && o.latest.kind != 0 {
			if o.path = p.limits.pathTo(o.packet.Subject); o.path != nil {
				o.path.sent(p.now, o.latest, len(payload))
			}
		}
		o.packet.Lines, o.packet.Data = lines, payload
		p.publish(&o.packet)
	})
	o.encoder.Thresholds = p.limits.thresholds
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
		if other, foreign := errors.AsType[*bus.VersionError](err); foreign {
			if server, ok := m.(Server); ok {
				env.From = other.From
				server.ReceiveForeign(now, &env, other.Version, packet.Data)
			}
		}
		return 1
	}
	env.From = frame.From
	if expectant, ok := m.(Expectant); ok && len(frame.Messages) > 1 {
		expectant.Expect(frame.Messages)
	}
	for i := range frame.Messages {
		msg := &frame.Messages[i]
		if msg.MaxPayload != 0 {
			p.limits.hear(now.Mono, packet.Reply, msg)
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
	p.limits.age(now.Mono)
	state := m.Flush(now)
	for _, o := range p.outlets[:len(p.open)] {
		o.encoder.Flush()
	}
	clear(p.open)
	p.recent = nil
	if keep := p.limits.thresholds.Of(keepOutlets); len(p.outlets) > keep {
		clear(p.outlets[keep:])
		p.outlets = p.outlets[:keep]
	}
	return state
}
