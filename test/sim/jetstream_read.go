package sim

import (
	"maps"
	"slices"

	"github.com/txbus/txbus/internal/node"
)

// read answers a LogRead. The bounds are always the stream's own, as they are in JetStream, whoever gives the entries.
func (d *Disk) read(s *stream, r *node.LogRequest) node.LogResult {
	w := d.world
	if s.missing() {
		return node.LogResult{Err: errLogGone, Fatal: w.Chance(0.1)} // the real one is asked for a while, too
	}
	result := node.LogResult{First: s.trimmed + 1, Last: s.last(), Sure: r.Sure, Idle: d.now() - s.storedAt}
	s.stale++
	if s.stale <= 2 && w.Chance(d.Stale) {
		result.Last -= w.Rand.Uint64N(min(uint64(len(s.entries)), 8) + 1)
	} else {
		s.stale = 0
	}
	limit := 1 + w.Rand.IntN(min(r.Limit, 64))
	fetch := func(entry func(seq uint64) []byte) {
		for seq := max(r.Seq, result.First); seq <= result.Last && len(result.Entries) < limit && entry(seq) != nil; seq++ {
			result.Entries = append(result.Entries, node.LogEntry{Seq: seq, Data: entry(seq)})
		}
	}
	if !r.Sure && w.Chance(d.Mirror) {
		fetch(d.otherHistory(s))
	}
	if len(result.Entries) == 0 {
		fetch(s.entry)
	}
	return result
}

// otherHistory returns what a mirror of the stream's name may hold: a fork of its log, the log that it had before,
// or a stranger's. Every entry of those is sound in itself.
func (d *Disk) otherHistory(s *stream) func(seq uint64) []byte {
	switch w := d.world; {
	case s.former != nil && w.Chance(0.5):
		return s.former.entry
	case len(s.rivals) == 0 || w.Chance(0.3):
		return d.streams[pick(w, slices.Sorted(maps.Keys(d.streams))...)].entry
	}
	return func(seq uint64) []byte {
		if rival := s.rivals[seq]; rival != nil {
			return rival
		}
		return s.entry(seq)
	}
}
