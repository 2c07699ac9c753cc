package store

import (
	"math"
	"slices"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/once"
)

// A branch may keep tens of millions of idempotency keys. Each is a slip of 38 bytes in a segment, and about 7 in an index.
// Neither has a pointer, and a segment's memory goes all at once.

// What idempotency keys count for, besides the bytes of their results. ReceiptBytes covers a slip, its part of the index, and
// the slack of both.
const (
	ReceiptBytes = 48
	resultBytes  = 8
	segmentBytes = 256
)

// openSegments is how many take new slips at once. It takes one for each lifetime that is in use.
var openSegments = threshold.New("store.openSegments", 8, 1)

// MaxSegments is how many the index can tell apart.
const MaxSegments = 1 << 32 / segmentSlips

// receipts holds receipts until they expire. The zero value is empty.
type receipts struct {
	thresholds threshold.Set

	index    index
	byNumber []*segment // with nil for those in spare
	spare    []uint32
	// all is in the order of making. Each Frozen shares it, so only its end may change in place.
	all  []*segment
	open []*segment // the one that was longest unused first

	count   int
	results int64 // the bytes that those count for
	clock   int64 // no Frozen from now on has what was due by then
	nextDue int64 // nothing is due before
}

func (r *receipts) at(p place) (*segment, int) {
	return r.byNumber[p/segmentSlips], int(p % segmentSlips)
}

func (r *receipts) keyAt(p place) *once.Hash {
	g, i := r.at(p)
	return &g.slips[i].key
}

// Receipt returns the receipt for a key.
func (s *Store) Receipt(key *once.Hash) (receipt once.Record, found bool) {
	r := &s.receipts
	p, found := r.index.find(r, key)
	if found {
		g, i := r.at(p)
		receipt = g.receipt(i)
	}
	return receipt, found
}

// Receipts returns how many there are, in how many segments, and what they count for.
func (s *Store) Receipts() (count, segments int, bytes int64) {
	r := &s.receipts
	return r.count, len(r.all), int64(r.count)*ReceiptBytes + int64(len(r.all))*segmentBytes + r.results
}

// AddReceipt keeps a receipt until it is due, and up to a dueStep longer. There must be fewer than MaxSegments.
//
// It takes the place of any with the same key, even for a Frozen. Only a replay meets one: it dates commits a little late.
func (s *Store) AddReceipt(receipt *once.Record, due int64) {
	r, step := &s.receipts, stepOf(due)
	if p, found := r.index.find(r, &receipt.Key); found {
		g, i := r.at(p)
		r.drop(g, i)
		g.slips[i].origin = void
	}
	g := s.segmentFor(receipt, step)
	r.index.add(r, &receipt.Key, g.place(len(g.slips)))
	g.add(receipt, step)
	r.count++
	r.results += costOf(len(receipt.Result))
	r.nextDue = min(r.nextDue, g.due(len(g.slips)-1))
}

func costOf(result int) int64 {
	if result == 0 {
		return 0
	}
	return int64(resultBytes + result)
}

// segmentFor returns the open segment that a receipt follows most closely, or else a new one.
func (s *Store) segmentFor(receipt *once.Record, step int64) (best *segment) {
	r := &s.receipts
	r.open = slices.DeleteFunc(r.open, func(g *segment) bool { return g.sealIfFull(r.thresholds) })
	for _, g := range r.open {
		if g.takes(receipt, step, r.thresholds) && (best == nil || g.lastStep() > best.lastStep()) {
			best = g
		}
	}
	if best == nil {
		best = r.newSegment(step, s.generation)
	}
	r.open = append(slices.DeleteFunc(r.open, func(g *segment) bool { return g == best }), best)
	if len(r.open) > r.thresholds.Of(openSegments) {
		r.open[0].seal()
		r.open = slices.Delete(r.open, 0, 1)
	}
	return best
}

func (r *receipts) newSegment(step int64, generation uint64) *segment {
	g := &segment{number: uint32(len(r.byNumber)), firstStep: step, generation: generation}
	if last := len(r.spare) - 1; last >= 0 {
		g.number, r.spare = r.spare[last], r.spare[:last]
		r.byNumber[g.number] = g
	} else {
		r.byNumber = append(r.byNumber, g)
	}
	r.all = append(r.all, g)
	return g
}

func (r *receipts) drop(g *segment, i int) {
	r.index.remove(r, &g.slips[i].key)
	r.count--
	r.results -= costOf(len(g.result(i)))
}

// ExpireReceipts drops up to so many of the receipts whose time has come, and reports whether any are left.
func (s *Store) ExpireReceipts(clock int64, most int) (more bool) {
	r := &s.receipts
	if clock < r.nextDue {
		return false
	}
	r.clock, r.nextDue = clock, math.MaxInt64
	emptied := false
	for _, g := range r.all {
		for ; !g.spent() && g.due(g.expired) <= clock && most > 0; g.expired++ {
			most--
			if g.slips[g.expired].origin != void {
				r.drop(g, g.expired)
			}
		}
		if !g.spent() {
			r.nextDue = min(r.nextDue, g.due(g.expired))
			continue
		}
		emptied = true
		r.byNumber[g.number], r.spare = nil, append(r.spare, g.number)
		s.keep(g.generation, segmentBytes+len(g.slips)*ReceiptBytes+len(g.results))
	}
	if emptied {
		r.all, r.open = slices.DeleteFunc(slices.Clone(r.all), (*segment).spent), slices.DeleteFunc(r.open, (*segment).spent)
	}
	return r.nextDue <= clock
}

// frozenReceipts is the receipts at one instant.
type frozenReceipts struct {
	all     []*segment
	lengths map[*segment]int // of those that were open
	clock   int64
}

func (r *receipts) freeze() frozenReceipts {
	f := frozenReceipts{all: r.all, lengths: map[*segment]int{}, clock: r.clock}
	for _, g := range r.open {
		f.lengths[g] = len(g.slips)
	}
	return f
}

// ReceiptsEnd returns the position after all the receipts.
func (f *Frozen) ReceiptsEnd() int { return len(f.receipts.all) * segmentSlips }

// Receipt returns the first receipt from a position on, and its position. That is ReceiptsEnd if there is none.
func (f *Frozen) Receipt(from int) (receipt once.Record, due int64, at int) {
	for r := &f.receipts; from < f.ReceiptsEnd(); from++ {
		g, i := r.all[from/segmentSlips], from%segmentSlips
		length, wasOpen := r.lengths[g]
		switch {
		case i >= len(g.slips) || wasOpen && i >= length:
			from += segmentSlips - 1 - i
		case g.slips[i].origin != void && g.due(i) > r.clock:
			return g.receipt(i), g.due(i), from
		}
	}
	return receipt, 0, f.ReceiptsEnd()
}
