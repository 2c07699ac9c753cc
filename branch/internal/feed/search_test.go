package feed

import (
	"math/rand/v2"
	"testing"

	"github.com/txbus/txbus/internal/node"
)

// find searches a stream that has nil for each message of another subject, and returns the number of reads too.
func find(stream []*message, seq, readTo, first uint64) (found *message, reads int) {
	s := newSearch(seq, 1, readTo, first)
	for ; !s.done(); reads++ {
		var m *message
		for at := s.probe; m == nil && at < uint64(len(stream)); at++ {
			m = stream[at]
		}
		s.take(m, m != nil && m.origin != stray)
	}
	return s.best, reads
}

// build returns a stream with a message of two changes for each s (signed) and u (unsigned), a stray for each x, and another
// subject's for all else. The first so many have been dropped.
func build(kinds []byte, dropped int) (stream, own []*message, readTo uint64) {
	stream = make([]*message, 1+len(kinds))
	next := uint64(1)
	for i, kind := range kinds {
		m := &message{at: uint64(i + 1)}
		switch kind {
		case 's', 'u':
			m.Span, m.prev, m.origin = node.Span{First: next, Last: next + 1}, readTo, map[byte]origin{'s': signed, 'u': unsigned}[kind]
			next, readTo = next+2, m.at
		case 'x':
		default:
			continue
		}
		if i < dropped {
			continue
		}
		stream[m.at] = m
		if kind != 'x' {
			own = append(own, m)
		}
	}
	return stream, own, readTo
}

func TestASearchFindsWhatAScanWould(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 20000 {
		kinds := make([]byte, r.IntN(20))
		for i := range kinds {
			kinds[i] = "suxx."[r.IntN(5)]
		}
		stream, own, readTo := build(kinds, r.IntN(2)*r.IntN(len(kinds)+1))
		readTo += uint64(r.IntN(2) * r.IntN(4)) // after a loss it need not be one of the branch's own
		seq, first := 1+r.Uint64N(20), r.Uint64N(22)
		var want *message
		if i := firstEnding(own, seq); i < len(own) {
			want = own[i]
		}
		if got, _ := find(stream, seq, readTo, first); got != want {
			t.Fatalf("in %s, the search for %d from %d finds %+v, want %+v", kinds, seq, first, got, want)
		}
	}
}

func TestASearchLeapsOverABurstOfStrays(t *testing.T) {
	kinds := make([]byte, 100_000)
	for i := range kinds {
		kinds[i] = 'x'
		if i%25_000 < 10 {
			kinds[i] = 's'
		}
	}
	stream, own, readTo := build(kinds, 0)
	for _, want := range own {
		if got, reads := find(stream, want.First, readTo, want.prev+1); got != want || reads > 100 {
			t.Errorf("the search for %d finds %+v, in %d reads", want.First, got, reads)
		}
	}
}

// Two copies of a log may be opened with one reading of a clock that is behind.
func TestNumbersGoUpAndDifferWhileTheClockIsBehind(t *testing.T) {
	const next, wall = 1_900_000_000_000_017, 1e18
	r := rand.New(rand.NewPCG(1, 2))
	if a, b := unusedNumber(next, wall, r), unusedNumber(next, wall, r); min(a, b) <= next || a == b {
		t.Errorf("after %d come %d and %d", next, a, b)
	}
	if got := unusedNumber(17, wall, r); got != wall/1000+1 {
		t.Errorf("with a true clock the number is %d", got)
	}
}
