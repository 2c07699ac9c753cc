package outbox

import (
	"cmp"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/relay"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
)

// What a batch and an event count for towards the backlog, besides their text.
const eventBatchBytes, eventBytes = 128, 32

// EventBatch is the events of one transaction.
type EventBatch struct {
	txn      bus.TxnID
	first    uint64 // the number of its first event
	salt     uint64 // part of the events' IDs, if not zero: a plain-text transaction's name may be used again
	events   []record.Event
	addedAt  time.Duration
	restored bool // all its events are from a backup, and so may be of many transactions

	commitNumber uint64 // counts the batches' commits from 1; zero until it has committed
	aborted      bool
	logged       bool // its outcome is in the log, so that every later owner knows it
}

func newEventBatch(txn bus.TxnID, x *record.Extra) *EventBatch {
	fresh := slices.ContainsFunc(x.Events, func(e record.Event) bool { return !isRestored(e.Text) })
	return &EventBatch{txn: txn, first: x.FirstEvent, salt: x.Salt, events: x.Events, restored: !fresh}
}

func (p *EventBatch) last() uint64 { return p.first + uint64(len(p.events)) - 1 }

// Bytes returns what a transaction's events count for towards the backlog.
func Bytes(events []record.Event) int64 {
	size := eventBatchBytes
	for _, e := range events {
		size += eventBytes + len(e.Subject) + len(e.Text)
	}
	return int64(size)
}

// event is one of a batch's.
type event struct {
	*EventBatch
	index int
}

func (e event) number() uint64 { return e.first + uint64(e.index) }

// queue is the batches in the order of their votes. That is an order of their commits too, whenever each COMMIT arrives: a
// transaction with events votes only once it has its locks on every branch.
type queue struct {
	backlog *relay.Backlog // whose Count and Bytes it keeps

	batches []*EventBatch // never changed in place once the branch is open, since a Frozen shares it
	next    uint64        // the number of the next event
	sent    uint64        // the events up to this one are stored, or aborted
	commits uint64        // the latest commitNumber
}

func (q *queue) add(p *EventBatch) {
	at := len(q.batches)
	if p.first < q.next { // a checkpoint has its votes last
		at, _ = slices.BinarySearchFunc(q.batches, p.first, func(p *EventBatch, n uint64) int { return cmp.Compare(p.first, n) })
	}
	q.batches = slices.Insert(q.batches, at, p)
	q.next = max(q.next, p.last()+1)
	q.backlog.Bytes += Bytes(p.events)
	q.backlog.Count += int(p.last() - min(max(q.sent, p.first-1), p.last()))
}

func (q *queue) end(p *EventBatch, committed bool) {
	p.aborted = !committed
	if committed {
		q.commits++
		p.commitNumber = q.commits
	} else {
		q.backlog.Count -= len(p.events)
	}
}

// due yields the events that may be sent, in order: the committed ones, up to the first batch whose outcome is not logged.
func (q *queue) due() iter.Seq[event] {
	return func(yield func(event) bool) {
		for _, p := range q.batches {
			if !p.logged {
				return
			}
			for i := int(max(q.sent+1, p.first) - p.first); i < len(p.events) && !p.aborted; i++ {
				if !yield(event{p, i}) {
					return
				}
			}
		}
	}
}

// dueAt returns the event that so many others are due before.
func (q *queue) dueAt(index uint64) (event, bool) {
	for e := range q.due() {
		if index == 0 {
			return e, true
		}
		index--
	}
	return event{}, false
}

// groups yields the events that are due, a transaction's at a time.
func (q *queue) groups() iter.Seq[group] {
	return func(yield func(group) bool) {
		var end uint64
		for e := range q.due() {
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

// advance drops the events up to a number, and the aborted ones that follow.
func (q *queue) advance(sent uint64) {
	for ; len(q.batches) > 0; q.batches = q.batches[1:] {
		p := q.batches[0]
		if from, to := max(q.sent, p.first-1), min(sent, p.last()); !p.aborted && to > from {
			q.backlog.Count -= int(to - from)
		}
		if p.last() > sent && (!p.aborted || !p.logged) {
			break
		}
		q.backlog.Bytes -= Bytes(p.events)
	}
	q.sent = max(q.sent, sent)
	if len(q.batches) == 0 {
		q.batches = nil
	}
}

// group is a run of a batch's events that are of one transaction. That is the whole batch, unless it is restored.
type group struct {
	*EventBatch
	from, to int
}

func (g group) count() int { return g.to - g.from }

func (g group) end() uint64 { return g.first + uint64(g.to) - 1 }

// limit returns no more than so many of the first events.
func (g group) limit(count int) group { return group{g.EventBatch, g.from, min(g.to, g.from+count)} }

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
