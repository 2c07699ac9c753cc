package node

import (
	"errors"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/safe"
)

// Packet is one NATS message. Its Lines and Data are valid only during the call that it is passed to.
type Packet struct {
	Subject string
	Reply   string
	Lines   []string // the values of bus.Header
	Data    []byte
}

// Port stands between a machine and the bus. It decodes what comes in, and gathers what goes out
// into one frame for each destination.
type Port struct {
	// MaxPayload is the most that one NATS message may hold, headers included.
	MaxPayload int
	// Malformed counts the payloads and messages that could not be understood.
	Malformed uint64
	// Backlog is about how many clients' requests wait behind the one that is being delivered.
	Backlog int

	name, inbox string
	publish     func(*Packet)
	decoder     bus.Decoder
	open        map[string]*outlet
	outlets     []*outlet // the first len(open) are in use, in the order of their first message
}

type outlet struct {
	packet  Packet
	encoder *bus.Encoder
}

// keepOutlets bounds the encoders that are kept for the next batch.
const keepOutlets = 128

// NewPort returns a Port that hands its NATS messages to publish.
func NewPort(maxPayload int, publish func(*Packet)) *Port {
	return &Port{MaxPayload: maxPayload, publish: publish, open: map[string]*outlet{}}
}

// Identify sets the sender's name on frames, and the reply subject of requests. A machine calls it
// before it sends anything.
func (p *Port) Identify(name, inbox string) { p.name, p.inbox = name, inbox }

// Send queues m for subject.
func (p *Port) Send(subject string, m *bus.Message) { p.outlet(subject).encoder.Add(m) }

// Request queues m for subject, in a frame that carries the machine's reply subject.
func (p *Port) Request(subject string, m *bus.Message) {
	o := p.outlet(subject)
	o.packet.Reply = p.inbox
	o.encoder.Add(m)
}

// Answer sends plain text to a reply subject that a stranger chose, if it is a safe one. A reply is
// one NATS message, so Answer reports false, and sends nothing, if text does not fit.
func (p *Port) Answer(reply, text string) bool {
	if len(text) > p.MaxPayload {
		return false
	}
	if safe.Reply(reply) {
		p.publish(&Packet{Subject: reply, Data: []byte(text)})
	}
	return true
}

// Reject counts a request that could not be understood, and tells its sender why if it listens.
func (p *Port) Reject(reply, why string) {
	p.Malformed++
	p.Answer(reply, "ERROR "+safe.Text(why))
}

func (p *Port) outlet(subject string) *outlet {
	o := p.open[subject]
	if o != nil {
		return o
	}
	if len(p.open) == len(p.outlets) {
		fresh := &outlet{}
		fresh.encoder = bus.NewEncoder(p.name, p.MaxPayload, func(lines []string, payload []byte) {
			fresh.packet.Lines, fresh.packet.Data = lines, payload
			p.publish(&fresh.packet)
		})
		p.outlets = append(p.outlets, fresh)
	}
	o = p.outlets[len(p.open)]
	o.packet = Packet{Subject: subject}
	p.open[subject] = o
	return o
}

// Resize changes MaxPayload, between batches.
func (p *Port) Resize(maxPayload int) {
	if maxPayload != p.MaxPayload {
		p.MaxPayload, p.outlets = maxPayload, nil
	}
}

// Deliver decodes one NATS message and hands its content to the machine. It returns how many messages there were, at
// least one.
func (p *Port) Deliver(now Now, m Machine, packet *Packet) int {
	env := Envelope{Subject: packet.Subject, Reply: packet.Reply}
	if !bus.IsFrame(packet.Data) {
		m.ReceiveText(now, &env, packet.Data)
		return 1
	}
	frame, err := p.decoder.Decode(packet.Data)
	if err != nil {
		if !errors.Is(err, bus.ErrPiece) {
			p.Reject(packet.Reply, err.Error())
		}
		return 1
	}
	env.From = frame.From
	for i := range frame.Messages {
		m.Receive(now, &env, &frame.Messages[i])
	}
	return len(frame.Messages)
}

// Flush ends a batch: it flushes the machine, then publishes all that was queued.
func (p *Port) Flush(now Now, m Machine) State {
	state := m.Flush(now)
	for _, o := range p.outlets[:len(p.open)] {
		o.encoder.Flush()
	}
	clear(p.open)
	if len(p.outlets) > keepOutlets {
		clear(p.outlets[keepOutlets:])
		p.outlets = p.outlets[:keepOutlets]
	}
	return state
}
