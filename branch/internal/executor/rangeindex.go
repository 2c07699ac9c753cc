package executor

import (
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
)

// Range is the names of a span, which all start with a prefix: that of the scan that has locked them.
type Range struct {
	store.Span
	Prefix string
}

// NewRange returns the Range of the names from one up to another, under a prefix.
func NewRange(from, to, prefix string) *Range {
	return &Range{Span: store.Span{From: from, To: to}, Prefix: prefix}
}

// String returns the range as people see it, such as "room/ (every key)".
func (r Range) String() string {
	whole, words := store.Prefixed(r.Prefix), "every key"
	if name, open := strings.CutSuffix(r.From, "\x00"); open {
		words += " after " + name
	} else if r.From != whole.From {
		words += " from " + name
	}
	if name, closed := strings.CutSuffix(r.To, "\x00"); closed {
		words += " up to " + name
	} else if r.To != whole.To {
		words += " before " + name
	}
	return strings.TrimPrefix(r.Prefix+" ("+words+")", " ")
}

// rangeLock is one write set's shared lock on a range.
type rangeLock[O comparable] struct {
	Range
	writeSet *WriteSet[O]
}

// rangeIndex finds the range locks that cover a name, by trying each of the name's prefixes.
type rangeIndex[O comparable] struct {
	byPrefix map[string][]*rangeLock[O]
	lengths  [bus.MaxNameBytes + 1]int // how many have a prefix of each length
	count    int
}

func (x *rangeIndex[O]) insert(r *rangeLock[O]) {
	x.byPrefix[r.Prefix] = append(x.byPrefix[r.Prefix], r)
	x.lengths[len(r.Prefix)]++
	x.count++
}

func (x *rangeIndex[O]) remove(r *rangeLock[O]) {
	x.byPrefix[r.Prefix] = slices.DeleteFunc(x.byPrefix[r.Prefix], func(other *rangeLock[O]) bool { return other == r })
	if len(x.byPrefix[r.Prefix]) == 0 {
		delete(x.byPrefix, r.Prefix)
	}
	x.lengths[len(r.Prefix)]--
	x.count--
}

// covering yields the range locks that have a key's name.
func (x *rangeIndex[O]) covering(name string) iter.Seq[*rangeLock[O]] {
	return func(yield func(*rangeLock[O]) bool) {
		for n := 0; n <= min(len(name), bus.MaxNameBytes) && x.count > 0; n++ {
			if x.lengths[n] == 0 {
				continue
			}
			for _, r := range x.byPrefix[name[:n]] {
				if r.Has(name) && !yield(r) {
					return
				}
			}
		}
	}
}

// scannersOf returns the write sets that have a key's name in a range, some perhaps twice.
func (x *rangeIndex[O]) scannersOf(name string) (writeSets []*WriteSet[O]) {
	for r := range x.covering(name) {
		writeSets = append(writeSets, r.writeSet)
	}
	return writeSets
}

// piecesOf returns the separate parts of a prefix that a write set holds.
func (x *rangeIndex[O]) piecesOf(ws *WriteSet[O], prefix string) (pieces []*rangeLock[O]) {
	for _, r := range x.byPrefix[prefix] {
		if r.writeSet == ws && r != ws.ranges.pending {
			pieces = append(pieces, r)
		}
	}
	return pieces
}

// Locked returns how many keys and ranges are locked.
func (e *Executor[O]) Locked() int { return e.locks.table.Locked() + e.locks.ranges.count }

// LockedRange is a range as people see it, and who has it.
type LockedRange[O comparable] struct {
	Name   string
	Owners []O
}

// Ranges returns the ranges that are locked, by prefix. One counts from when its scan begins to wait for the keys in it.
func (e *Executor[O]) Ranges() (list []LockedRange[O]) {
	byPrefix, places := e.locks.ranges.byPrefix, map[string]int{}
	for _, prefix := range slices.Sorted(maps.Keys(byPrefix)) {
		for _, r := range byPrefix[prefix] {
			name := r.String()
			if _, listed := places[name]; !listed {
				places[name] = len(list)
				list = append(list, LockedRange[O]{Name: name})
			}
			list[places[name]].Owners = append(list[places[name]].Owners, r.writeSet.owner)
		}
	}
	return list
}

// LockName returns what people call a write set's lock on a name. For a proxy lock that is its range. All the parts of one prefix
// share a name.
func (e *Executor[O]) LockName(ws *WriteSet[O], name string) string {
	for r := range e.locks.ranges.covering(name) {
		switch {
		case r.writeSet != ws || ws.ranges.proxy(name) == nil:
		case r.Span == store.Prefixed(r.Prefix):
			return r.String()
		default:
			return strings.TrimPrefix(r.Prefix+" (some keys)", " ")
		}
	}
	return name
}
