package sim

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/internal/node"
)

const logTimeout = 1500 * time.Millisecond

var errLogTimeout = errors.New("the log timed out")

// Disk is the fake JetStream: a stream for each branch, with conditional appends.
type Disk struct {
	// Timeout is the chance that a request times out. It may have been carried out, or be so later.
	Timeout float64
	// Stale is the chance that a read sees the stream as it was a few entries ago.
	Stale float64
	// OnAppend is told of each append as it is asked for. It may be nil.
	OnAppend func(*Process)
	// Slow is added to the time that an append takes.
	Slow time.Duration

	world    *World
	streams  map[string]*stream
	outages  map[*Host]time.Duration // until when a host cannot reach its log
	lastLate time.Duration           // when the last request that has timed out is carried out
}

type stream struct {
	log      uint64 // its identity in the register
	claimed  bool
	storedAt time.Duration // when its last entry was
	trimmed  uint64        // how many entries are gone
	entries  [][]byte
	stale    int // reads in a row; JetStream falls back to the leader, so they do not go on for long
}

func (s *stream) last() uint64 { return s.trimmed + uint64(len(s.entries)) }

// Log returns the entries of a branch's stream.
func (d *Disk) Log(branch string) []node.LogEntry {
	s := d.streams[branch]
	entries := make([]node.LogEntry, len(s.entries))
	for i, data := range s.entries {
		entries[i] = node.LogEntry{Seq: s.trimmed + uint64(i) + 1, Data: data}
	}
	return entries
}

// Outage keeps a host from its log for a while.
func (d *Disk) Outage(host *Host, length time.Duration) {
	if d.outages == nil {
		d.outages = map[*Host]time.Duration{}
	}
	d.outages[host] = d.world.now + length
}

// Heal ends all faults, but for requests on their way.
func (d *Disk) Heal() { d.Timeout, d.Stale, d.OnAppend, d.outages = 0, 0, nil, nil }

func (d *Disk) submit(p *Process, name string, r node.LogRequest) {
	w := d.world
	if d.streams[name] == nil {
		d.streams[name] = &stream{}
	}
	s := d.streams[name]
	answer := func(result node.LogResult) {
		result.ID = r.ID
		p.Do(func() { p.Machine.(node.Branch).LogDone(p.Now(), result) })
	}
	if len(r.Data) > w.MaxPayload {
		w.Failf("%s appends %d bytes, and max_payload is %d", p.Name, len(r.Data), w.MaxPayload)
	}
	if r.Op == node.LogAppend && d.OnAppend != nil {
		d.OnAppend(p)
	}
	switch out := w.now < d.outages[p.Host]; {
	case p.dead:
	case out || w.Chance(d.Timeout):
		w.After(w.Between(logTimeout/100, logTimeout), func() { answer(node.LogResult{Err: errLogTimeout, Unanswered: true}) })
		if !out && w.Chance(0.7) {
			late := w.Between(0, 4*logTimeout>>(4*w.Rand.IntN(3)))
			d.lastLate = max(d.lastLate, w.now+late)
			w.After(late, func() { d.perform(s, r, true) })
		}
	default:
		w.After(d.Slow+w.Between(latency, 8*latency), func() {
			result := d.perform(s, r, false)
			w.After(w.Between(latency, 4*latency), func() { answer(result) })
		})
	}
}

func (d *Disk) perform(s *stream, r node.LogRequest, troubled bool) (result node.LogResult) {
	switch r.Op {
	case node.LogAppend:
		if result.Conflict = r.Seq != s.last()+1; !result.Conflict {
			s.entries = append(s.entries, r.Data)
			s.claimed, s.storedAt = true, d.world.now
		}
	case node.LogTrim:
		if r.Seq > s.trimmed+1 {
			n := r.Seq - s.trimmed - 1
			if troubled {
				n = d.world.Rand.Uint64N(n + 1) // it is interrupted
			}
			s.trimmed, s.entries = s.trimmed+n, s.entries[n:]
		}
	case node.LogRead:
		return d.read(s, r)
	case node.LogOpen, node.LogLook:
		if s.log == 0 && r.Op == node.LogOpen {
			s.log = d.world.Rand.Uint64() | 1
		}
		result.First, result.Last = s.trimmed+1, s.last()
		result.Info = &node.LogInfo{Log: s.log, Unclaimed: !s.claimed}
		for _, name := range slices.Sorted(maps.Keys(d.streams)) {
			if d.streams[name].log != 0 {
				result.Info.Roster.Members = append(result.Info.Roster.Members, name)
			}
		}
	}
	return result
}

func (d *Disk) read(s *stream, r node.LogRequest) node.LogResult {
	w := d.world
	result := node.LogResult{First: s.trimmed + 1, Last: s.last(), Sure: r.Sure, Idle: w.now - s.storedAt}
	if s.stale++; s.stale <= 2 && w.Chance(d.Stale) {
		result.Last -= w.Rand.Uint64N(min(uint64(len(s.entries)), 8) + 1)
	} else {
		s.stale = 0
	}
	limit := 1 + w.Rand.IntN(min(r.Limit, 64))
	for seq := max(r.Seq, result.First); seq <= result.Last && len(result.Entries) < limit; seq++ {
		result.Entries = append(result.Entries, node.LogEntry{Seq: seq, Data: s.entries[seq-s.trimmed-1]})
	}
	return result
}
