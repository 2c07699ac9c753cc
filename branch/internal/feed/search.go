package feed

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus/threshold"
)

// search looks by halves for the first of the branch's messages that ends with a change or a later one. Strangers' messages, and
// those of other histories, lie among them in any number and say nothing of where to go on.
type search struct {
	seq uint64
	// The message is best, or at a place from low to high.
	best      *message
	low, high uint64
	// anchored tells that high should be one of the branch's own, so that leaps towards it must come to one. Otherwise the search
	// walks over the others.
	anchored bool
	// Probe is the place to read next. From base to before it the branch has no message.
	base, probe uint64
	// expected is where a shelf has had the message without its data, or zero. The shelf has no more to say then.
	expected uint64
}

// newSearch begins at the place first, among those from low to reach.
func newSearch(seq, low, reach, first uint64) *search {
	s := &search{seq: seq, low: low, high: reach, anchored: true}
	s.aim(first)
	return s
}

func (s *search) done() bool { return s.low > s.high }

// aim goes on at a place, or as near as is of use.
func (s *search) aim(at uint64) {
	s.probe = min(max(at, s.low), s.high)
	s.base = s.probe
}

func (s *search) halve() { s.aim(s.low + (s.high-min(s.low, s.high))/2) }

// narrow takes any of the branch's own messages.
func (s *search) narrow(m *message) {
	switch {
	case m.at < s.low || m.at > s.high:
	case m.Last < s.seq:
		s.low = m.at + 1
	case m.First <= s.seq:
		s.best, s.low, s.high = m, m.at+1, m.at
	case m.standing == sealed:
		s.best, s.high, s.anchored = m, m.prev, true
	default:
		s.best, s.high, s.anchored = m, m.at-1, false
	}
}

// take goes on with what a read at probe has got, which may be nil.
func (s *search) take(m *message, own bool) {
	switch {
	case m == nil || m.at > s.high || m.at == s.high && !own:
		s.high, s.anchored = s.base-1, false
		s.halve()
	case own:
		s.narrow(m)
		if m.at > s.high {
			s.high = min(s.high, s.base-1)
		}
		s.halve()
	case s.anchored:
		s.aim(s.high - (s.high-m.at)/2)
	default:
		s.probe = m.at + 1
	}
}

// A shelf keeps so many bytes of messages, and the places of so many messages, for so long.
var shelfBytes, shelfPlaces = threshold.New("feed.shelfBytes", 8<<20, 0, 800), threshold.New("feed.shelfPlaces", 8192, 1, 3)

const shelfTime = 5 * time.Second

// shelf is the messages that searches have read lately, so that watchers who resume together share the work.
type shelf struct {
	messages []*message // in order. All but those in whole lack their data
	whole    []*message // in the order that they were read
	bytes    int
	until    time.Duration
}

func (s *shelf) add(m *message, thresholds threshold.Set) {
	switch i := firstEnding(s.messages, m.Last); {
	case i < len(s.messages) && s.messages[i].Last == m.Last:
		s.messages[i] = m
	case len(s.messages) < thresholds.Of(shelfPlaces):
		s.messages = slices.Insert(s.messages, i, m)
	default:
		return
	}
	s.whole, s.bytes = append(s.whole, m), s.bytes+messageMemory+cap(m.data)
	for s.bytes > thresholds.Of(shelfBytes) {
		old := s.whole[0]
		s.whole[0], s.whole, s.bytes = nil, s.whole[1:], s.bytes-messageMemory-cap(old.data)
		if i := firstEnding(s.messages, old.Last); s.messages[i] == old {
			place := *old
			place.data = nil
			s.messages[i] = &place
		}
	}
}

// narrow tells a search of the messages on either side of its change.
func (s *shelf) narrow(search *search) {
	i := firstEnding(s.messages, search.seq)
	for _, m := range s.messages[max(i-1, 0):min(i+1, len(s.messages))] {
		search.narrow(m)
	}
	if search.base < search.low || search.probe > search.high {
		search.halve()
	}
}
