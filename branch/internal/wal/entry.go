package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/txbus/txbus/internal/formats"
)

// An entry is one append:
//
//	magic "TXBL" | version u8 | flags u8 | seq u64 | epoch u64 | writer u64 |
//	log u64 | clock i64 | wall i64 | previous u32 | body | CRC-32C u32
//
// with big-endian integers. A version that is not formats.Log.Chained lacks the four fields from log on. The bodies of the entries
// from one flagged first to one flagged last make up a batch, which counts only when it is complete. A batch is a sequence of items:
//
//	kind u8 | length uvarint | bytes
const (
	magic = "TXBL"

	checksumBytes  = 4
	shortHeadBytes = len(magic) + 2 + 3*8
	headBytes      = shortHeadBytes + 3*8 + checksumBytes

	flagFirst = 1
	flagLast  = 2
)

type itemKind uint8

const (
	itemRecord          itemKind = iota + 1
	itemCheckpointBegin          // the checkpoint holds the state as of this point
	itemCheckpointPart           // one record of the checkpoint; ordinary records go on between parts
	itemCheckpointEnd            // holds the count of parts as a uvarint, and makes the checkpoint valid
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

var errNewer = errors.New("run a newer txbus")

type entry struct {
	flags  uint8
	seq    uint64 // our own numbering, which must match the stream's
	epoch  uint64
	writer uint64 // tells apart two candidates' otherwise equal entries

	log         uint64 // the log's identity; zero only if it is not chained
	clock, wall int64  // the branch's time and its owner's wall clock, after the entry before was stored
	previous    uint32 // the checksum of that entry

	body     []byte
	checksum uint32
}

// chained reports whether the entry has the log's identity, the clocks and the checksum of the one before. For those that have not,
// see formats.NoChain, formats.NoIdentity and formats.NoClock.
func (e *entry) chained() bool { return e.log != 0 }

// encode also sets the checksum.
func (e *entry) encode() []byte {
	b := make([]byte, 0, headBytes+len(e.body)+checksumBytes)
	b = append(append(b, magic...), formats.CurrentLog, e.flags)
	for _, n := range [...]uint64{e.seq, e.epoch, e.writer, e.log, uint64(e.clock), uint64(e.wall)} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	b = append(binary.BigEndian.AppendUint32(b, e.previous), e.body...)
	e.checksum = crc32.Checksum(b, castagnoli)
	return binary.BigEndian.AppendUint32(b, e.checksum)
}

func decodeEntry(b []byte) (entry, error) {
	if len(b) < shortHeadBytes+checksumBytes || string(b[:len(magic)]) != magic {
		return entry{}, errStray
	}
	end := len(b) - checksumBytes
	head := b[len(magic):]
	number := func(i int) uint64 { return binary.BigEndian.Uint64(head[2+8*i:]) }
	e := entry{flags: head[1], seq: number(0), epoch: number(1), writer: number(2), checksum: binary.BigEndian.Uint32(b[end:])}
	switch format := formats.LogVersion(head[0]); {
	case crc32.Checksum(b[:end], castagnoli) != e.checksum:
		return entry{}, strayError("its checksum is wrong")
	case format == nil:
		return e, fmt.Errorf("it has format %d, and this program reads up to format %d: %w", head[0], formats.CurrentLog, errNewer)
	case !format.Chained:
		e.body = b[shortHeadBytes:end]
	case end < headBytes || number(3) == 0:
		return entry{}, errStray
	default:
		e.log, e.clock, e.wall = number(3), int64(number(4)), int64(number(5))
		e.previous, e.body = binary.BigEndian.Uint32(b[previousAt:]), b[headBytes:end]
	}
	return e, nil
}

func appendItem(batch []byte, kind itemKind, data []byte) []byte {
	return append(binary.AppendUvarint(append(batch, byte(kind)), uint64(len(data))), data...)
}

func nextItem(batch []byte) (kind itemKind, data, rest []byte, err error) {
	size, n := binary.Uvarint(batch[1:])
	if n <= 0 || size > uint64(len(batch)-1-n) {
		return 0, nil, nil, errors.New("an item is cut short")
	}
	rest = batch[1+n:]
	return itemKind(batch[0]), rest[:size], rest[size:], nil
}
