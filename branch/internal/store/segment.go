package store

import (
	"cmp"
	"math"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/once"
)

const (
	// segmentRows fill 19 of Go's pages exactly.
	segmentRows = 4096
	// dueStep is how finely a row is timed: 134 ms, so that a segment can span over two hours.
	dueStep = 1 << 27

	// superseded is the origin of a row that another has replaced.
	superseded = math.MaxUint8
	maxOffset  = 1<<24 - 1
)

var (
	// A segment is full with fullRows, or once its results take fullResults, since they stay until its last row has expired.
	fullRows    = threshold.New("store.fullRows", segmentRows, 1, 3)
	fullResults = threshold.New("store.fullResults", 1<<20, 1, 60)
	// A row has room for so many steps after its segment's first, and to tell so many origins apart.
	maxSteps   = threshold.New("store.maxSteps", math.MaxUint16, 0, 8)
	maxOrigins = threshold.New("store.maxOrigins", superseded, 1)
)

// stepOf rounds a time up.
func stepOf(due int64) int64 { return (min(max(due, 1), math.MaxInt64-dueStep)-1)/dueStep + 1 }

// row is an idempotency record without its result, packed.
type row struct {
	key, digest once.Hash
	step        uint16   // when it is due, after its segment's first
	origin      uint8    // an index into its segment's origins, or superseded
	offset      [3]uint8 // its transaction's number less the origin's, least significant byte first
}

// segment is records in the order that they are due. It only ever grows, so a Frozen need note only its length.
type segment struct {
	rows      []row
	firstStep int64
	origins   []bus.TxnID // what the rows' transactions are counted from
	results   []byte
	ends      []resultEnd // where the result ends in results, for each row that has one

	expired    int // how many of the rows have expired
	number     uint32
	generation uint64 // the Store's, when it was made
}

type resultEnd struct{ row, end uint32 }

// place is a segment's number and a row's.
type place uint32

func (g *segment) place(i int) place { return place(g.number*segmentRows + uint32(i)) }

func (g *segment) due(i int) int64 { return (g.firstStep + int64(g.rows[i].step)) * dueStep }

func (g *segment) lastStep() int64 { return g.firstStep + int64(g.rows[len(g.rows)-1].step) }

func (g *segment) allExpired() bool { return g.expired == len(g.rows) }

// originOf returns the origin that a transaction can be counted from, or len(g.origins) if none will do.
func (g *segment) originOf(txn bus.TxnID) int {
	for i, o := range g.origins {
		if txn.N-o.N <= maxOffset && txn.Coord == o.Coord {
			return i
		}
	}
	return len(g.origins)
}

func (g *segment) takes(r *once.Record, step int64, thresholds threshold.Set) bool {
	origins := thresholds.Of(maxOrigins)
	return step >= g.lastStep() && step-g.firstStep <= int64(thresholds.Of(maxSteps)) && (len(g.origins) < origins || g.originOf(r.Txn) < origins)
}

func (g *segment) add(r *once.Record, step int64) {
	origin := g.originOf(r.Txn)
	if origin == len(g.origins) {
		// A coordinator's transactions commit a little out of order. The name may be part of a longer string.
		g.origins = append(g.origins, bus.TxnID{Coord: string([]byte(r.Txn.Coord)), N: r.Txn.N - maxOffset/2})
	}
	if r.Result != "" {
		g.results = append(g.results, r.Result...)
		g.ends = append(g.ends, resultEnd{uint32(len(g.rows)), uint32(len(g.results))})
	}
	if len(g.rows) == cap(g.rows) {
		g.rows = append(make([]row, 0, min(max(2*len(g.rows), 4), segmentRows)), g.rows...)
	}
	offset := r.Txn.N - g.origins[origin].N
	g.rows = append(g.rows, row{
		key: r.Key, digest: r.Digest, step: uint16(step - g.firstStep), origin: uint8(origin),
		offset: [3]uint8{uint8(offset), uint8(offset >> 8), uint8(offset >> 16)},
	})
}

func (g *segment) result(i int) []byte {
	at, found := slices.BinarySearchFunc(g.ends, uint32(i), func(e resultEnd, row uint32) int { return cmp.Compare(e.row, row) })
	switch {
	case !found:
		return nil
	case at == 0:
		return g.results[:g.ends[0].end]
	}
	return g.results[g.ends[at-1].end:g.ends[at].end]
}

func (g *segment) record(i int) once.Record {
	s := &g.rows[i]
	txn := g.origins[s.origin]
	txn.N += uint64(s.offset[0]) | uint64(s.offset[1])<<8 | uint64(s.offset[2])<<16
	return once.Record{Key: s.key, Digest: s.digest, Txn: txn, Result: string(g.result(i))}
}

func (g *segment) sealIfFull(thresholds threshold.Set) bool {
	full := len(g.rows) == thresholds.Of(fullRows) || len(g.results) >= thresholds.Of(fullResults)
	if full {
		g.seal()
	}
	return full
}

// seal gives back the room to grow.
func (g *segment) seal() {
	if len(g.rows) < cap(g.rows) {
		g.rows = slices.Clone(g.rows)
	}
	g.origins, g.results, g.ends = slices.Clone(g.origins), slices.Clone(g.results), slices.Clone(g.ends)
}
