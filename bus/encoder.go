package bus

import (
	"fmt"
	"slices"

	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
)

// Header is the NATS header that shows a frame's messages as text, one value for each line.
const Header = "Txbus"

const (
	frameFields = 3 // version, sender, messages
	pieceFields = 6 // version, sender, the frame's checksum, index, count, bytes

	maxMessages = 1024 // in one frame
	linesShown  = 4

	// envelopeBytes is what a NATS message needs besides the messages and their header lines: the header's own syntax, the count
	// of lines not shown, and the frame's fields.
	envelopeBytes = 192
	lineBytes     = len(Header + ": \r\n")

	// MinPayload is the smallest max_payload of a NATS server that txbus works with.
	MinPayload = 1024
)

var (
	// batchMessages ends a frame sooner than maxMessages. The receiver decodes a whole frame at once, and the result should fit
	// the processor's cache.
	batchMessages = threshold.New("bus.batchMessages", 128, 1, 2)
	// A frame takes no more messages after batchBytes.
	batchBytes = threshold.New("bus.batchBytes", 64<<10, 40, 300)
)

// Encoder batches messages for one destination into frames that fit a NATS server's max_payload.
// Make one with NewEncoder.
type Encoder struct {
	// Thresholds is nil except in the simulator.
	Thresholds threshold.Set

	// Version is the protocol version that the frames state. NewEncoder sets it to this program's.
	Version uint64

	from       string
	maxPayload int
	emit       func(lines []string, payload []byte)
	body, out  *pack.Writer
	count      int
	lines      []string // header lines: of the first linesShown messages, and then of wounds only
	isWound    []bool   // for each of lines
	linesSize  int
	scratch    []byte
}

// NewEncoder returns an Encoder for frames from the named sender. It calls emit with the values of
// Header and the payload of each NATS message, which are valid only during the call.
func NewEncoder(from string, maxPayload int, emit func(lines []string, payload []byte)) *Encoder {
	return &Encoder{
		Version: Version, from: from, maxPayload: max(maxPayload, MinPayload), emit: emit, body: pack.NewWriter(), out: pack.NewWriter(),
	}
}

// Add appends m to the current frame, and emits frames as they fill. It keeps no reference to m.
func (e *Encoder) Add(m *Message) {
	if size := payloadSize(m); size > e.Thresholds.Of(batchBytes) {
		// It gets a frame of its own, so that it is written only once, into a buffer that need not double.
		e.Flush()
		e.body.Grow(size + size/16)
	}
	start := e.body.Len()
	writeMessage(e.body, m)
	line := ""
	if e.count < linesShown || m.Kind == KindWound {
		e.scratch = m.appendLine(e.scratch[:0])
		line = string(e.scratch)
	}
	if e.count > 0 && e.size()+len(line)+lineBytes > e.maxPayload {
		e.body.Truncate(start)
		e.Flush()
		e.Add(m)
		return
	}
	e.count++
	if line != "" {
		e.lines, e.isWound = append(e.lines, line), append(e.isWound, m.Kind == KindWound)
		e.linesSize += len(line) + lineBytes
	}
	if e.count == e.Thresholds.Of(batchMessages) || e.body.Len() >= e.Thresholds.Of(batchBytes) {
		e.Flush()
	}
}

// payloadSize is about how many bytes a message's operations and values take.
func payloadSize(m *Message) (size int) {
	for i := range m.Ops {
		size += len(m.Ops[i].Branch) + m.Ops[i].Size()
	}
	for i := range m.Values {
		size += m.Values[i].Size()
	}
	return size
}

func (e *Encoder) size() int { return envelopeBytes + e.linesSize + e.body.Len() }

// Flush emits the current frame, if it has any message.
func (e *Encoder) Flush() {
	if e.count == 0 {
		return
	}
	e.open(e.out, frameFields)
	e.out.Array(e.count)
	if e.size() <= e.maxPayload {
		e.out.Raw(e.body.Data())
		e.emit(e.header(), e.out.Data())
	} else {
		e.emitPieces(slices.Clone(e.out.Data()), e.body.Data())
	}
	e.body.Reset()
	e.out.Reset()
	e.count, e.lines, e.isWound, e.linesSize = 0, e.lines[:0], e.isWound[:0], 0
}

func (e *Encoder) open(w *pack.Writer, fields int) {
	w.Reset()
	w.Array(fields)
	w.Uint(e.Version)
	w.Text(e.from)
}

// header shows every message of a small frame. Of a larger one it shows the first, the wounds, and
// a count of the rest.
func (e *Encoder) header() []string {
	if e.count <= linesShown {
		return e.lines
	}
	shown := e.lines[:1]
	for i := 1; i < len(e.lines); i++ {
		if e.isWound[i] {
			shown = append(shown, e.lines[i])
		}
	}
	if rest := e.count - len(shown); rest > 0 {
		shown = append(shown, fmt.Sprintf("+%d more", rest))
	}
	return shown
}

// emitPieces splits a frame of one large message, whose bytes are head and then body. Each piece carries the frame's checksum as
// its ID, so the pieces of a resent message fill the gaps of an earlier try.
func (e *Encoder) emitPieces(head, body []byte) {
	room := e.maxPayload - envelopeBytes - e.linesSize
	count, id := (len(head)+len(body)+room-1)/room, digest(head, body)
	for i := range count {
		n := min(room-len(head), len(body))
		e.open(e.out, pieceFields)
		e.out.Uint(id)
		e.out.Uint(uint64(i))
		e.out.Uint(uint64(count))
		e.out.Bytes(head, body[:n])
		e.emit([]string{fmt.Sprintf("%s (piece %d of %d)", e.lines[0], i+1, count)}, e.out.Data())
		head, body = nil, body[n:]
	}
}
