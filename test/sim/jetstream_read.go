package sim

import (
	"maps"
	"slices"

	"github.com/txbus/txbus/internal/node"
)

// read answers a LogRead. The bounds are always the stream's own, as they are in JetStream, whoever gives the entries.
func (js *JetStream) read(s *logStream, r *node.LogRequest) node.LogResult {
	w := js.world
	if s.missing() {
		return node.LogResult{Err: errLogGone, Fatal: w.Chance(0.1)} // the real adapter also retries for a while before it calls that fatal
	}
	result := node.LogResult{First: s.trimmed + 1, Last: s.last(), FromLeader: r.FromLeader, Idle: js.now() - s.storedAt}
	s.staleReads++
	if s.staleReads <= 2 && w.Chance(js.Stale) {
		result.Last -= w.Rand.Uint64N(min(uint64(len(s.entries)), 8) + 1)
	} else {
		s.staleReads = 0
	}
	limit := 1 + w.Rand.IntN(min(r.Limit, 64))
	fetch := func(entry func(seq uint64) []byte) {
		for seq := max(r.Seq, result.First); seq <= result.Last && len(result.Entries) < limit && entry(seq) != nil; seq++ {
			result.Entries = append(result.Entries, node.LogEntry{Seq: seq, Data: entry(seq)})
		}
	}
	if !r.FromLeader && w.Chance(js.Mirror) {
		fetch(js.otherHistory(s))
	}
	if len(result.Entries) == 0 {
		fetch(s.entry)
	}
	return result
}

// otherHistory returns what a mirror of the stream's name may hold: a fork of its log, the log that it had before,
// or another branch's. Every entry of those is sound in itself.
func (js *JetStream) otherHistory(s *logStream) func(seq uint64) []byte {
	switch w := js.world; {
	case s.former != nil && w.Chance(0.5):
		return s.former.entry
	case len(s.rejected) == 0 || w.Chance(0.3):
		return js.logs[pick(w, slices.Sorted(maps.Keys(js.logs))...)].entry
	}
	return func(seq uint64) []byte {
		if rejected := s.rejected[seq]; rejected != nil {
			return rejected
		}
		return s.entry(seq)
	}
}
