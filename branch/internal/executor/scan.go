package executor

import (
	"slices"

	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
)

// readRange is Perform for a scan or a sum.
func (b *Executor[O]) readRange(d *WriteSet[O], op *bus.Op, now int64, reads *Reads) Result[*lock.Request[O]] {
	switch {
	case op.Verb.Spec().Lock == bus.SnapshotOnly:
		return b.ends(op, reads, noEffect(op))
	case !reads.begin(op, b.slice):
		return Yields[*lock.Request[O]]()
	case isPaged(op):
		return b.readPage(d, op, now, reads)
	}
	long := reads.long
	if !long.locked {
		if blocked := b.lockRange(d, op.Name, long.rest, now); blocked != nil {
			return Awaits(blocked)
		}
		b.keepRange(d)
		long.locked, long.own = true, b.layersOf(d, long.rest).over
	}
	l := b.layersOn(b.store.Keys(b.clock), long.own)
	if finished, why := l.readAll(op, reads, &b.slice); finished {
		return b.ends(op, reads, why)
	}
	return Yields[*lock.Request[O]]()
}

// readPage locks only as far as it reads. How far that is can change while it waits, so it reads anew after a wait.
func (b *Executor[O]) readPage(d *WriteSet[O], op *bus.Op, now int64, reads *Reads) Result[*lock.Request[O]] {
	if blocked := b.clearRange(d, now); blocked != nil {
		return Awaits(blocked)
	}
	span := spanOf(op)
	l := b.layersOf(d, span)
	p := l.page(span, op.Verb == bus.ScanReverse, op.Limit, &b.slice)
	if blocked := b.lockRange(d, op.Name, p.read, now); blocked != nil {
		return Awaits(blocked)
	}
	// "There are more" must stay true as well.
	if next := p.next.Name; p.next.Kind != bus.Absent {
		if p.next.Kind == bus.Account {
			next = closePrefix + next
		}
		if a := b.access(d, next); !b.acquire(d, a, bus.Shared, now) {
			return Awaits(&a.request)
		}
	}
	b.keepRange(d)
	return b.ends(op, reads, reads.finish(p.value()))
}

// layersOf returns the committed keys with the draft's own writes in a span laid over them.
func (b *Executor[O]) layersOf(d *WriteSet[O], span store.Span) layers {
	l := b.layersOn(b.store.Keys(b.clock), nil)
	for _, a := range d.keys {
		if name := a.request.Name; a.dirty && span.Has(name) && isKey(name) {
			l.over = append(l.over, a.row(name))
		}
	}
	slices.SortFunc(l.over, func(a, b bus.Row) int { return byName(a, b.Name) })
	b.slice -= slice(len(d.keys))
	return l
}
