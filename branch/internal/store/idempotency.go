package store

import (
	"math"
	"slices"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/once"
)

// A branch may keep tens of millions of idempotency keys. The record of each is a row of 38 bytes in a segment, and about 7 in an index.
// Neither has a pointer, and a segment's memory goes all at once.

// What idempotency keys count for, besides the bytes of their results. RecordBytes covers a row, its part of the index, and
// the slack of both.
const (
	RecordBytes  = 48
	resultBytes  = 8
	segmentBytes = 256
)

// openSegments is how many take new rows at once. It takes one for each lifetime that is in use.
var openSegments = threshold.New("store.openSegments", 8, 1)

// MaxSegments is how many the index can tell apart.
const MaxSegments = 1 << 32 / segmentRows

// records holds the idempotency records until they expire. The zero value is empty.
type records struct {
	thresholds threshold.Set

	index       index
	byNumber    []*segment // with nil for those in freeNumbers
	freeNumbers []uint32
	// all is in the order of making. Each Frozen shares it, so only its end may change in place.
	all  []*segment
	open []*segment // the one that was longest unused first

	count   int
	results int64 // the bytes that those count for
	clock   int64 // no Frozen from now on has what was due by then
	nextDue int64 // nothing is due before
}

func (r *records) at(p place) (*segment, int) {
	return r.byNumber[p/segmentRows], int(p % segmentRows)
}

func (r *records) keyAt(p place) *once.Hash {
	g, i := r.at(p)
	return &g.rows[i].key
}

// Record returns the idempotency record of a key.
func (s *Store) Record(key *once.Hash) (record once.Record, found bool) {
	r := &s.records
	p, found := r.index.find(r, key)
	if found {
		g, i := r.at(p)
		record = g.record(i)
	}
	return record, found
}

// RecordUsage returns how many idempotency records there are, in how many segments, and what they count for.
func (s *Store) RecordUsage() (count, segments int, bytes int64) {
	r := &s.records
	return r.count, len(r.all), int64(r.count)*RecordBytes + int64(len(r.all))*segmentBytes + r.results
}

// AddRecord keeps an idempotency record until it is due, and up to a dueStep longer. There must be fewer than MaxSegments.
//
// It takes the place of any with the same key, even for a Frozen. Only a replay meets one: it dates commits a little late.
func (s *Store) AddRecord(record *once.Record, due int64) {
	r, step := &s.records, stepOf(due)
	if p, found := r.index.find(r, &record.Key); found {
		g, i := r.at(p)
		r.drop(g, i)
		g.rows[i].origin = superseded
	}
	g := s.segmentFor(record, step)
	r.index.add(r, &record.Key, g.place(len(g.rows)))
	g.add(record, step)
	r.count++
	r.results += costOf(len(record.Result))
	r.nextDue = min(r.nextDue, g.due(len(g.rows)-1))
}

func costOf(result int) int64 {
	if result == 0 {
		return 0
	}
	return int64(resultBytes + result)
}

// segmentFor returns the open segment that a record follows most closely, or else a new one.
func (s *Store) segmentFor(record *once.Record, step int64) (best *segment) {
	r := &s.records
	r.open = slices.DeleteFunc(r.open, func(g *segment) bool { return g.sealIfFull(r.thresholds) })
	for _, g := range r.open {
		if g.takes(record, step, r.thresholds) && (best == nil || g.lastStep() > best.lastStep()) {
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

func (r *records) newSegment(step int64, generation uint64) *segment {
	g := &segment{number: uint32(len(r.byNumber)), firstStep: step, generation: generation}
	if last := len(r.freeNumbers) - 1; last >= 0 {
		g.number, r.freeNumbers = r.freeNumbers[last], r.freeNumbers[:last]
		r.byNumber[g.number] = g
	} else {
		r.byNumber = append(r.byNumber, g)
	}
	r.all = append(r.all, g)
	return g
}

func (r *records) drop(g *segment, i int) {
	r.index.remove(r, &g.rows[i].key)
	r.count--
	r.results -= costOf(len(g.result(i)))
}

// ExpireRecords drops up to so many of the idempotency records whose time has come, and reports whether any are left.
func (s *Store) ExpireRecords(clock int64, most int) (more bool) {
	r := &s.records
	if clock < r.nextDue {
		return false
	}
	r.clock, r.nextDue = clock, math.MaxInt64
	emptied := false
	for _, g := range r.all {
		for ; !g.allExpired() && g.due(g.expired) <= clock && most > 0; g.expired++ {
			most--
			if g.rows[g.expired].origin != superseded {
				r.drop(g, g.expired)
			}
		}
		if !g.allExpired() {
			r.nextDue = min(r.nextDue, g.due(g.expired))
			continue
		}
		emptied = true
		r.byNumber[g.number], r.freeNumbers = nil, append(r.freeNumbers, g.number)
		s.keep(g.generation, segmentBytes+len(g.rows)*RecordBytes+len(g.results))
	}
	if emptied {
		r.all, r.open = slices.DeleteFunc(slices.Clone(r.all), (*segment).allExpired), slices.DeleteFunc(r.open, (*segment).allExpired)
	}
	return r.nextDue <= clock
}

// frozenRecords is the records at one instant.
type frozenRecords struct {
	all     []*segment
	lengths map[*segment]int // of those that were open
	clock   int64
}

func (r *records) freeze() frozenRecords {
	f := frozenRecords{all: r.all, lengths: map[*segment]int{}, clock: r.clock}
	for _, g := range r.open {
		f.lengths[g] = len(g.rows)
	}
	return f
}

// RecordsEnd returns the position after all the records.
func (f *Frozen) RecordsEnd() int { return len(f.records.all) * segmentRows }

// Record returns the first record from a position on, and its position. That is RecordsEnd if there is none.
func (f *Frozen) Record(from int) (record once.Record, due int64, at int) {
	for r := &f.records; from < f.RecordsEnd(); from++ {
		g, i := r.all[from/segmentRows], from%segmentRows
		length, wasOpen := r.lengths[g]
		switch {
		case i >= len(g.rows) || wasOpen && i >= length:
			from += segmentRows - 1 - i
		case g.rows[i].origin != superseded && g.due(i) > r.clock:
			return g.record(i), g.due(i), from
		}
	}
	return record, 0, f.RecordsEnd()
}
