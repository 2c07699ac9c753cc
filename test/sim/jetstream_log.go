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

// logStream is one branch's log, with its entry in the register.
type logStream struct {
	// What the register has.
	identity uint64 // of the log, or zero if it has no entry there
	used     bool   // something has been appended under that identity
	reached  uint64 // the last such append
	// strayInRegister tells that the register shows none of these, since a stray message has replaced the entry.
	strayInRegister bool

	trimmed  uint64 // how many entries are gone
	entries  [][]byte
	bytes    int64
	storedAt time.Duration // when the last entry was, by JetStream's clock
	// checkpointEnd is the last entry that a replay needs, since those up to it hold the checkpoint that allowed a trim.
	checkpointEnd uint64

	staleReads int               // in a row; JetStream falls back to the leader, so they do not go on for long
	rejected   map[uint64][]byte // by sequence, an entry that was offered and not stored
	former     *logStream        // what a log that was lost had held
}

func (s *logStream) last() uint64 { return s.trimmed + uint64(len(s.entries)) }

// missing reports whether it has been deleted, or has never been made.
func (s *logStream) missing() bool { return s.identity == 0 && s.last() == 0 }

// entry returns nil for a sequence that the stream does not hold.
func (s *logStream) entry(seq uint64) []byte {
	if seq <= s.trimmed || seq > s.last() {
		return nil
	}
	return s.entries[seq-s.trimmed-1]
}

func storedSize(entries ...[]byte) (bytes int64) {
	for _, data := range entries {
		bytes += int64(len(data) + storeOverhead)
	}
	return bytes
}

func (s *logStream) append(r *node.LogRequest, limits Limits, now time.Duration) (result node.LogResult) {
	switch {
	case r.Seq != s.last()+1:
		result.Conflict = true
		s.reject(r)
	case limits.EntryBytes > 0 && len(r.Data) > limits.EntryBytes:
		result.Err = errTooLarge
	case s.full(limits, r.Data):
		result.Err = errFull
	default:
		s.entries = append(s.entries, r.Data)
		s.bytes += storedSize(r.Data)
		if r.Log == s.identity {
			s.used, s.reached, s.strayInRegister = true, r.Seq, false
		}
		s.storedAt = now
	}
	return result
}

func (s *logStream) full(limits Limits, data []byte) bool {
	return limits.Bytes > 0 && s.bytes+storedSize(data) > limits.Bytes || limits.Entries > 0 && uint64(len(s.entries)) >= limits.Entries
}

// reject keeps an entry that is not stored, for a mirror to serve. It chains to the entry before it as well as the true one does.
func (s *logStream) reject(r *node.LogRequest) {
	if s.rejected == nil {
		s.rejected = map[uint64][]byte{}
	}
	s.rejected[r.Seq] = r.Data
}

func (s *logStream) trim(count uint64) {
	s.bytes -= storedSize(s.entries[:count]...)
	s.entries = s.entries[count:]
	s.trimmed += count
}

// without returns what is left when the stream loses its entry in the register, and up to so many of its last entries.
func (s *logStream) without(count uint64) *logStream {
	last := max(s.last()-min(count, s.last()), s.checkpointEnd)
	left := &logStream{trimmed: s.trimmed, entries: slices.Clone(s.entries[:last-s.trimmed]), storedAt: s.storedAt, checkpointEnd: s.checkpointEnd, former: s}
	left.bytes = storedSize(left.entries...)
	return left
}
