package outbox

import (
	"iter"
	"strings"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/bus/threshold"
)

// A put is stored all or none, so it ends where a transaction's events do. Only those that no batch can hold go in parts.

var (
	// A put has up to maxBatch events, which is JetStream's default limit. It takes no further transaction's past batchBytes.
	maxBatch, batchBytes = threshold.New("outbox.maxBatch", 1000, 2, 9), threshold.New("outbox.batchBytes", 1<<20, 600, 2500)
	// An atomic batch costs a server about as much as leastBatch messages by themselves.
	leastBatch = threshold.New("outbox.leastBatch", 8, 2)
)

// group is a run of a parcel's events that are of one transaction.
type group struct {
	*EventBatch
	from, to int
}

func (g group) count() int { return g.to - g.from }

func (g group) end() uint64 { return g.first + uint64(g.to) - 1 }

// cut returns no more than so many of the first events.
func (g group) cut(count int) group { return group{g.EventBatch, g.from, min(g.to, g.from+count)} }

// txnAt returns the transaction that has published one of the events.
func (p *EventBatch) txnAt(index int) string {
	if !p.restored {
		return p.txn.String()
	}
	_, rest, _ := strings.Cut(p.events[index].Text, "\n"+safe.TxnHeader+": ")
	txn, _, _ := strings.Cut(rest, "\n")
	return txn
}

// groupFrom returns an event with those of its transaction that follow.
func groupFrom(e event) group {
	g := group{e.EventBatch, e.index, len(e.events)}
	if e.restored {
		stem := safe.IDStem(e.events[e.index].Text)
		for g.to = g.from + 1; g.to < len(e.events) && safe.IDStem(e.events[g.to].Text) == stem; {
			g.to++
		}
	}
	return g
}

// groups yields the events that may be sent.
func (o *Outbox) groups() iter.Seq[group] {
	return func(yield func(group) bool) {
		var end uint64
		for e := range o.due() {
			if e.number() <= end {
				continue
			}
			g := groupFrom(e)
			if !yield(g) {
				return
			}
			end = g.end()
		}
	}
}

// batch is the events of one put.
type batch struct {
	events []event
	bytes  int64
	// several tells that they are of more than one transaction. End is the last event of the last one, which may be yet to follow.
	several bool
	end     uint64
}

func (b *batch) add(g group, bytes int64) {
	b.several, b.end, b.bytes = len(b.events) > 0, g.end(), b.bytes+bytes
	for i := g.from; i < g.to; i++ {
		b.events = append(b.events, event{g.EventBatch, i})
	}
}

func (b *batch) last() event { return b.events[len(b.events)-1] }

// batchLimit returns how many events a put may have that begins with one.
func (o *Outbox) batchLimit(first event) int {
	switch limit := o.Thresholds.Of(maxBatch); {
	case !o.Limits.Atomic || first.number() <= o.singly:
		return 1
	case o.Limits.MaxBatch > 0:
		return min(limit, o.Limits.MaxBatch)
	default:
		return limit
	}
}

// nextBatch returns what to put next, or why the stream would not take the first event that is due.
func (o *Outbox) nextBatch() (batch, error) {
	first, _ := o.dueAt(0)
	limit := o.batchLimit(first)
	if first.number() <= o.begun {
		return o.part(group{first.EventBatch, first.index, int(o.begun-first.first) + 1}, limit)
	}
	var all, alone batch
	for g := range o.groups() {
		if len(all.events) > 0 && len(all.events)+g.count() > min(limit, o.batch) {
			break
		}
		size := o.composer.measure(g)
		err := o.obstacle(g, size, &all)
		switch {
		case len(all.events) > 0:
		case err != nil:
			return batch{}, err
		case g.count() > limit:
			return o.part(g, limit)
		}
		if err != nil || len(all.events) > 0 && all.bytes+size.total > int64(o.Thresholds.Of(batchBytes)) {
			break
		}
		if all.add(g, size.total); !all.several {
			alone = all
		}
	}
	if len(alone.events) == 1 && len(all.events) < o.Thresholds.Of(leastBatch) {
		return alone, nil
	}
	return all, nil
}

// part returns the first of a transaction's events.
func (o *Outbox) part(g group, limit int) (b batch, err error) {
	some := g.cut(limit)
	size := o.composer.measure(some)
	err = o.obstacle(some, size, &b)
	b.add(some, size.total)
	b.end = g.end()
	return b, err
}
