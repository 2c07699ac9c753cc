package sim

import (
	"errors"
	"slices"
	"time"

	"github.com/txbus/txbus/internal/node"
)

// storeOverhead is what JetStream keeps with each entry: its subject, its headers and its own framing.
const storeOverhead = 100

var (
	errFull     = errors.New("the stream is full")
	errTooLarge = errors.New("the entry is larger than the stream takes")
)

// Limits are a stream's. Zero is none.
type Limits struct {
	Bytes      int64
	Entries    uint64
	EntryBytes int
}

// stream is one branch's log, with its note in the register.
type stream struct {
	log     uint64 // the identity in the note, or zero without one
	claimed bool   // an entry has that identity
	reached uint64 // the last that has
	// strayNote tells that the register shows none of these, since a stranger's message has replaced the note.
	strayNote bool

	trimmed  uint64 // how many entries are gone
	entries  [][]byte
	bytes    int64
	storedAt time.Duration // when the last entry was, by JetStream's clock
	based    uint64        // a replay needs the entries up to here, since they hold the checkpoint that allowed a trim

	stale  int               // reads in a row; JetStream falls back to the leader, so they do not go on for long
	rivals map[uint64][]byte // by sequence, an entry that was offered and not stored
	former *stream           // what a log that was lost had held
}

func (s *stream) last() uint64 { return s.trimmed + uint64(len(s.entries)) }

// missing reports whether it has been deleted, or has never been made.
func (s *stream) missing() bool { return s.log == 0 && s.last() == 0 }

// entry returns nil for a sequence that the stream does not hold.
func (s *stream) entry(seq uint64) []byte {
	if seq <= s.trimmed || seq > s.last() {
		return nil
	}
	return s.entries[seq-s.trimmed-1]
}

func weight(entries ...[]byte) (bytes int64) {
	for _, data := range entries {
		bytes += int64(len(data) + storeOverhead)
	}
	return bytes
}

func (s *stream) append(r *node.LogRequest, limits Limits, now time.Duration) (result node.LogResult) {
	switch {
	case r.Seq != s.last()+1:
		result.Conflict = true
		s.passOver(r)
	case limits.EntryBytes > 0 && len(r.Data) > limits.EntryBytes:
		result.Err = errTooLarge
	case s.full(limits, r.Data):
		result.Err = errFull
	default:
		s.entries = append(s.entries, r.Data)
		s.bytes += weight(r.Data)
		if r.Log == s.log {
			s.claimed, s.reached, s.strayNote = true, r.Seq, false
		}
		s.storedAt = now
	}
	return result
}

func (s *stream) full(limits Limits, data []byte) bool {
	return limits.Bytes > 0 && s.bytes+weight(data) > limits.Bytes || limits.Entries > 0 && uint64(len(s.entries)) >= limits.Entries
}

// passOver keeps an entry that is not stored. It follows the one before it as well as the true one does.
func (s *stream) passOver(r *node.LogRequest) {
	if s.rivals == nil {
		s.rivals = map[uint64][]byte{}
	}
	s.rivals[r.Seq] = r.Data
}

func (s *stream) trim(count uint64) {
	s.bytes -= weight(s.entries[:count]...)
	s.entries = s.entries[count:]
	s.trimmed += count
}

// without returns what is left when the stream loses its note and up to so many of its last entries.
func (s *stream) without(count uint64) *stream {
	last := max(s.last()-min(count, s.last()), s.based)
	left := &stream{trimmed: s.trimmed, entries: slices.Clone(s.entries[:last-s.trimmed]), storedAt: s.storedAt, based: s.based, former: s}
	left.bytes = weight(left.entries...)
	return left
}
