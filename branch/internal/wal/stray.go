package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Anybody who can use NATS can have a message stored in a log, if only by naming its subject for a reply. Such a stray takes
// up a sequence, and nothing else: the next entry names its own place, and carries the checksum of the entry before the
// stray. So the chain tells a stray from an entry that is damaged. At the log's end, where no later entry can, the message's
// header and the register do.

// errStray is for a message that is not an entry for its place in the stream.
var errStray = errors.New("it is not a txbus log entry")

// Where the fields are that tell an entry's place.
const seqAt, previousAt = len(magic) + 2, headBytes - checksumBytes

// entryAt decodes the message that the stream has as seq. The error matches errStray or errNewer.
func entryAt(seq uint64, data []byte) (entry, error) {
	e, err := decodeEntry(data)
	if !errors.Is(err, errStray) && e.seq != seq {
		return e, strayError(fmt.Sprint("it was written as entry ", e.seq))
	}
	return e, err
}

// strayError is an errStray that says what is wrong with the message, should it be an entry after all.
type strayError string

func (e strayError) Error() string { return string(e) }

func (strayError) Is(target error) bool { return target == errStray }

// gap is the messages that a replay has passed over since its last entry.
type gap struct {
	count, bytes int
	// first says why the first is no entry. damage says so of one that may be an entry that is damaged or out of place.
	first, damage error
}

// add passes over a message. E and why are what entryAt has made of it, and last is zero before the first entry.
func (g *gap) add(seq uint64, data []byte, e, last *entry, why error) {
	if g.count == 0 {
		g.first = fmt.Errorf("entry %d: %w", seq, why)
	}
	g.count++
	g.bytes += len(data)
	// A copy of an entry comes after that entry. One that comes before it, or alone, shows a stream with other sequences.
	displaced := e.seq != 0 && (last.seq == 0 || e.log == last.log && e.seq > seq)
	if g.damage == nil && (displaced || resembles(seq, data, last)) {
		g.damage = fmt.Errorf("entry %d: %w", seq, why)
	}
}

// resembles reports whether a message has two of the three signs of the entry that is due: the magic, its own place, and the
// checksum of the entry before.
func resembles(seq uint64, data []byte, last *entry) bool {
	if len(data) < seqAt+8 {
		return false
	}
	hasMagic, placed := string(data[:len(magic)]) == magic, binary.BigEndian.Uint64(data[seqAt:]) == seq
	chained := last.seq != 0 && len(data) >= headBytes && binary.BigEndian.Uint32(data[previousAt:]) == last.checksum
	return hasMagic && placed || chained && (hasMagic || placed)
}
