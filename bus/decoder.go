package bus

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc64"
	"slices"

	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/bus/threshold"
)

const (
	// maxFrameBytes holds the largest transaction that the limits allow.
	maxFrameBytes = 48 << 20
	pieceCost     = 64 // about the memory that a piece takes besides its bytes
)

// Limits on the frames whose pieces have not all arrived: how many there are, and how many bytes they hold. Past either, the
// oldest is dropped.
var (
	maxPartials     = threshold.New("bus.maxPartials", 64, 1, 2)
	maxPartialBytes = threshold.New("bus.maxPartialBytes", 2*maxFrameBytes, 400<<10)
)

// ErrPiece is what Decode returns for a piece of a frame whose other pieces are still to come.
var ErrPiece = errors.New("a piece of a larger frame")

// Frame is one or more messages from one sender.
type Frame struct {
	From     string // a branch's name, a coordinator's or a client's
	Messages []Message
}

// IsFrame tells a frame from plain text. A frame starts with a byte that no text can start with.
func IsFrame(payload []byte) bool { return len(payload) > 0 && msgpcode.IsFixedArray(payload[0]) }

// Decoder reads frames, and puts together those that were split. Its memory is bounded, whatever it
// is given. The zero value is ready to use.
type Decoder struct {
	// ShareTokens lets messages with equal Tokens share one slice, which must then not be changed.
	ShareTokens bool
	// Version, if it is not zero, is the one to accept in place of this program's.
	Version uint64
	// Thresholds is nil except in the simulator.
	Thresholds threshold.Set

	r        pack.Reader
	tokens   *tokenCache
	frame    Frame
	partials []*partial // oldest first
	held     int        // bytes in partials
}

// partial is a frame of which some pieces have arrived. Its id is the checksum of the whole frame.
type partial struct {
	from      string
	id, count uint64
	pieces    map[uint64][]byte
	size      int
}

// Decode returns the frame in payload. The Frame and its Messages slice are valid until the next
// call; whatever the messages point to may be kept. A frame of another version gives a *VersionError.
func (d *Decoder) Decode(payload []byte) (*Frame, error) {
	if d.ShareTokens && d.tokens == nil {
		d.tokens = &tokenCache{maxBytes: d.Thresholds.Of(maxCachedBytes)}
	}
	err := d.decode(payload, true)
	switch {
	case err == nil:
		return &d.frame, nil
	case errors.Is(err, ErrPiece), errors.As(err, new(*VersionError)):
		return nil, err
	}
	return nil, fmt.Errorf("malformed frame: %w", err)
}

func (d *Decoder) decode(payload []byte, mayBePiece bool) error {
	r := &d.r
	r.Reset(payload)
	defer r.Reset(nil)
	fields := r.Array()
	version := r.Uint()
	d.frame.From = readName(r)
	switch {
	case r.Err() != nil:
		return r.Err()
	case d.frame.From == "":
		return errors.New("it names no sender")
	case version != cmp.Or(d.Version, Version):
		return &VersionError{Version: version, From: d.frame.From}
	case fields == pieceFields && mayBePiece:
		return d.piece()
	case fields != frameFields:
		return fmt.Errorf("it has %d fields", fields)
	}
	n := r.Array()
	if r.Err() == nil && (n == 0 || n > maxMessages) {
		return fmt.Errorf("it has %d messages, and 1 to %d are allowed", n, maxMessages)
	}
	clear(d.frame.Messages[min(n, len(d.frame.Messages)):]) // or they would keep what they point to
	d.frame.Messages = slices.Grow(d.frame.Messages[:0], n)[:n]
	for i := 0; i < n && r.Err() == nil; i++ {
		m := &d.frame.Messages[i]
		*m = Message{}
		readMessage(r, m, d.tokens)
		if m.Kind == 0 {
			r.Fail(errors.New("a message has no kind"))
		}
	}
	return r.End()
}

// piece stores one piece of a frame, and decodes the frame if that completes it.
func (d *Decoder) piece() error {
	id, index, count, data := d.r.Uint(), d.r.Uint(), d.r.Uint(), d.r.Bytes()
	if err := d.r.End(); err != nil {
		return err
	}
	if index >= count {
		return fmt.Errorf("it is piece %d of %d", index+1, count)
	}
	p := d.partialOf(id, count)
	if _, have := p.pieces[index]; !have {
		p.pieces[index] = slices.Clone(data)
		p.size += len(data)
		d.held += len(data) + pieceCost
	}
	switch {
	case p.size > maxFrameBytes:
		d.drop(p)
		return fmt.Errorf("%w: a frame may have %d MiB", ErrLimit, maxFrameBytes>>20)
	case uint64(len(p.pieces)) < count:
		for d.held > d.Thresholds.Of(maxPartialBytes) || len(d.partials) > d.Thresholds.Of(maxPartials) {
			d.drop(d.partials[0])
		}
		return ErrPiece
	}
	d.drop(p)
	frame := make([]byte, 0, p.size)
	for i := range count {
		frame = append(frame, p.pieces[i]...)
	}
	if digest(frame) != id {
		return errors.New("its pieces do not match their checksum")
	}
	return d.decode(frame, false)
}

func (d *Decoder) partialOf(id, count uint64) *partial {
	for _, p := range d.partials {
		if p.id == id && p.count == count && p.from == d.frame.From {
			return p
		}
	}
	p := &partial{from: d.frame.From, id: id, count: count, pieces: map[uint64][]byte{}}
	d.partials = append(d.partials, p)
	return p
}

func (d *Decoder) drop(p *partial) {
	d.held -= p.size + len(p.pieces)*pieceCost
	d.partials = slices.DeleteFunc(d.partials, func(q *partial) bool { return q == p })
}

func digest(parts ...[]byte) (sum uint64) {
	for _, part := range parts {
		sum = crc64.Update(sum, crc64.MakeTable(crc64.ECMA), part)
	}
	return sum
}
