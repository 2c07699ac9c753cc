// Package journal is the protocol of a branch's log, as part of the branch's machine: it asks for
// appends and reads, and is told their results. A Loader replays a log and takes it over; a Writer
// then appends to it, with group commit, snapshots and trimming. Records are opaque bytes here.
//
// It imports only node.
package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

// An entry is one append:
//
//	magic "TXBL" | version u8 | flags u8 | seq u64 | epoch u64 | writer u64 | body | CRC-32C u32
//
// with big-endian integers. The bodies of the entries from one flagged first to one flagged last make
// up a batch, which counts only when it is complete. A batch is a sequence of items:
//
//	kind u8 | length uvarint | bytes
const (
	magic   = "TXBL"
	version = 1

	headBytes     = len(magic) + 2 + 3*8
	checksumBytes = 4

	flagFirst = 1
	flagLast  = 2
)

type itemKind uint8

const (
	itemRecord        itemKind = iota + 1
	itemSnapshotBegin          // the snapshot holds the state as of this point
	itemSnapshotPart           // one record of the snapshot; ordinary records go on between parts
	itemSnapshotEnd            // holds the count of parts as a uvarint, and makes the snapshot valid
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type entry struct {
	flags  uint8
	seq    uint64 // our own numbering, which must match the stream's
	epoch  uint64
	writer uint64 // tells apart two claimants' otherwise equal entries
	body   []byte
}

func (e *entry) encode() []byte {
	b := make([]byte, 0, headBytes+len(e.body)+checksumBytes)
	b = append(append(b, magic...), version, e.flags)
	for _, n := range [...]uint64{e.seq, e.epoch, e.writer} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	b = append(b, e.body...)
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func decodeEntry(b []byte) (entry, error) {
	if len(b) < headBytes+checksumBytes || string(b[:len(magic)]) != magic {
		return entry{}, errors.New("it is not a txbus log entry")
	}
	end := len(b) - checksumBytes
	if crc32.Checksum(b[:end], castagnoli) != binary.BigEndian.Uint32(b[end:]) {
		return entry{}, errors.New("its checksum is wrong")
	}
	head := b[len(magic):]
	if head[0] != version {
		return entry{}, fmt.Errorf("it has format %d, and this program reads format %d: run a newer txbus", head[0], version)
	}
	number := func(i int) uint64 { return binary.BigEndian.Uint64(head[2+8*i:]) }
	return entry{flags: head[1], seq: number(0), epoch: number(1), writer: number(2), body: b[headBytes:end]}, nil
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
