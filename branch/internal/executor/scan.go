package executor

import (
	"slices"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
)

// scanner performs a write set's scans and sums: it locks their ranges, and reads the committed keys with the write set's own
// writes laid over them. How far an operation has come is kept in its Reads.
type scanner[O comparable] struct {
	locks      *lockManager[O]
	committed  *committed
	budget     *budget
	thresholds threshold.Set
}

// read starts an operation on a prefix, or goes on with it. One that is neither blocked nor finished has used up the budget.
func (s *scanner[O]) read(ws *WriteSet[O], op *bus.Op, now int64, reads *Reads) (blocked *lock.Request[O], finished bool, why refusal) {
	switch {
	case op.Verb.Spec().Lock == bus.SnapshotOnly:
		return nil, true, noEffect(op)
	case !reads.begin(op, *s.budget):
		return nil, false, refusal{}
	case isPaged(op):
		blocked = s.readPage(ws, op, now, reads)
		return blocked, blocked == nil, refusal{}
	}
	cur := reads.cursor
	if !cur.locked {
		if blocked := s.locks.ranges.acquire(ws, op.Name, cur.rest, now); blocked != nil {
			return blocked, false, refusal{}
		}
		s.locks.ranges.keep(ws)
		cur.locked, cur.own = true, s.ownWrites(ws, cur.rest)
	}
	keys := s.overlay(cur.own)
	finished, why = keys.readAll(op, reads, s.budget)
	return nil, finished, why
}

// readPage locks only as far as it reads. How far that is can change while it waits, so it reads anew after a wait.
func (s *scanner[O]) readPage(ws *WriteSet[O], op *bus.Op, now int64, reads *Reads) (blocked *lock.Request[O]) {
	ranges := &s.locks.ranges
	if blocked := ranges.resume(ws, now); blocked != nil {
		return blocked
	}
	span := spanOf(op)
	keys := s.overlay(s.ownWrites(ws, span))
	p := keys.page(span, op.Verb == bus.ScanReverse, op.Limit, s.budget)
	if blocked := ranges.acquire(ws, op.Name, p.read, now); blocked != nil {
		return blocked
	}
	// "There are more" must stay true as well.
	if next := p.next.Name; p.next.Kind != bus.Absent {
		if p.next.Kind == bus.Account {
			next = closePrefix + next
		}
		if a := s.locks.access(ws, next); !ws.acquire(s.locks.table, a, bus.Shared, now) {
			return &a.request
		}
	}
	ranges.keep(ws)
	reads.finish(p.value())
	return nil
}

func (s *scanner[O]) overlay(own []bus.Row) overlay {
	return overlay{base: s.committed.keys(), rows: own, thresholds: s.thresholds}
}

// ownWrites returns what the write set has written in a span, sorted.
func (s *scanner[O]) ownWrites(ws *WriteSet[O], span store.Span) (rows []bus.Row) {
	for _, a := range ws.keys {
		if name := a.request.Name; a.dirty && span.Has(name) && isKey(name) {
			rows = append(rows, a.row(name))
		}
	}
	slices.SortFunc(rows, func(a, b bus.Row) int { return byName(a, b.Name) })
	*s.budget -= budget(len(ws.keys))
	return rows
}
