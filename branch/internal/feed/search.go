package feed

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus/threshold"
)

// search is a binary search for the first of the branch's messages that ends with the change seq or a later one. Stray messages, and
// those of other histories, lie among them in any number, and do not tell on which side to go on.
type search struct {
	seq uint64
	// The message is best, or has a stream sequence from low to high.
	best      *message
	low, high uint64
	// anchored tells that high should be one of the branch's own, so that halving the way to it must come to one. Otherwise the search
	// reads the others one by one.
	anchored bool
	// Probe is the sequence to read next. In [base, probe) the branch has no message.
	base, probe uint64
	// expected is the sequence at which the cache has had the message without its data, or zero. The cache has no more to say then.
	expected uint64
}

// newSearch begins at the sequence first, among those from low to readTo.
func newSearch(seq, low, readTo, first uint64) *search {
	s := &search{seq: seq, low: low, high: readTo, anchored: true}
	s.probeAt(first)
	return s
}

func (s *search) done() bool { return s.low > s.high }

// probeAt goes on at a sequence, or as near as is of use.
func (s *search) probeAt(at uint64) {
	s.probe = min(max(at, s.low), s.high)
	s.base = s.probe
}

func (s *search) halve() { s.probeAt(s.low + (s.high-min(s.low, s.high))/2) }

// narrow shrinks the range by any of the branch's own messages.
func (s *search) narrow(m *message) {
	switch {
	case m.at < s.low || m.at > s.high:
	case m.Last < s.seq:
		s.low = m.at + 1
	case m.First <= s.seq:
		s.best, s.low, s.high = m, m.at+1, m.at
	case m.origin == signed:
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
		s.probeAt(s.high - (s.high-m.at)/2)
	default:
		s.probe = m.at + 1
	}
}

// A searchCache keeps so many bytes of messages, and the headers of so many messages, for so long.
var searchCacheBytes, searchCacheMessages = threshold.New("feed.searchCacheBytes", 8<<20, 0, 800), threshold.New("feed.searchCacheMessages", 8192, 1, 3)

const searchCacheTime = 5 * time.Second

// searchCache is the messages that searches have read lately, so that watchers who resume together share the work.
type searchCache struct {
	messages []*message // in order. All but those in whole lack their data
	whole    []*message // in the order that they were read
	bytes    int
	until    time.Duration
}

func (c *searchCache) add(m *message, thresholds threshold.Set) {
	switch i := firstEnding(c.messages, m.Last); {
	case i < len(c.messages) && c.messages[i].Last == m.Last:
		c.messages[i] = m
	case len(c.messages) < thresholds.Of(searchCacheMessages):
		c.messages = slices.Insert(c.messages, i, m)
	default:
		return
	}
	c.whole, c.bytes = append(c.whole, m), c.bytes+messageMemory+cap(m.data)
	for c.bytes > thresholds.Of(searchCacheBytes) {
		old := c.whole[0]
		c.whole[0], c.whole, c.bytes = nil, c.whole[1:], c.bytes-messageMemory-cap(old.data)
		if i := firstEnding(c.messages, old.Last); c.messages[i] == old {
			stub := *old
			stub.data = nil
			c.messages[i] = &stub
		}
	}
}

// narrow tells a search of the messages on either side of its change.
func (c *searchCache) narrow(search *search) {
	i := firstEnding(c.messages, search.seq)
	for _, m := range c.messages[max(i-1, 0):min(i+1, len(c.messages))] {
		search.narrow(m)
	}
	if search.base < search.low || search.probe > search.high {
		search.halve()
	}
}
