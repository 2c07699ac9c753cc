package history

import (
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
)

// burstEvents is enough for an atomic batch.
const burstEvents = 12

// withEventsAndHistory adds events, a memo or a statement to a transaction. Each event has a payload of its own.
func (w *Workload) withEventsAndHistory(r *rand.Rand, ops []bus.Op, keyed bool) []bus.Op {
	insert := func(op bus.Op) { ops = slices.Insert(ops, r.IntN(len(ops)+1), op) }
	if w.Events > 0 && r.Float64() < w.Events {
		if !keyed && r.IntN(10) == 0 {
			ops = nil
		}
		for range []int{1, 1, 1, 2, 3, burstEvents}[r.IntN(6)] {
			insert(w.event(r, keyed))
		}
	}
	if w.History > 0 && r.Float64() < w.History {
		w.serial++
		insert(bus.Op{Verb: bus.Memo, Text: `m"` + strconv.Itoa(w.serial)})
		if !keyed && !w.Ordered && r.IntN(3) == 0 {
			insert(w.statement(r))
		}
		if !keyed && r.Float64() < w.Restore/8 {
			insert(bus.Op{Verb: bus.Load, Branch: w.Branches[r.IntN(len(w.Branches))]})
		}
		if r.Float64() < w.Restore/8 {
			insert(bus.Op{Verb: bus.Renumber, Branch: w.Branches[r.IntN(len(w.Branches))], FirstChange: 1})
		}
	}
	return ops
}

func (w *Workload) event(r *rand.Rand, keyed bool) bus.Op {
	w.serial++
	payload := "e" + strconv.Itoa(w.serial)
	op := bus.Op{Verb: bus.Publish, Name: "s." + strconv.Itoa(r.IntN(2)), Text: "\n" + payload}
	if !keyed && r.Float64() < w.Restore/4 {
		op.Verb, op.Branch = bus.KeepEvent, w.Branches[r.IntN(len(w.Branches))]
		op.Text = safe.IDHeader + ": " + payload + "." + op.Branch + ".1\n" + safe.TxnHeader + ": " + payload + "\n" + op.Text
	}
	return op
}

func (w *Workload) statement(r *rand.Rand) bus.Op {
	op := w.account(r, bus.History, r.Int64N(4))
	if r.IntN(4) == 0 {
		op.Text = strconv.Itoa(1 + r.IntN(12))
	}
	return op
}

// withPositions has a snapshot ask where it stands among the changes and the events.
func (w *Workload) withPositions(r *rand.Rand, ops []bus.Op) []bus.Op {
	if w.Events+w.History == 0 || r.IntN(3) == 0 {
		return ops
	}
	if w.Large == 0 && w.History > 0 {
		ops = w.Audit().Ops
	}
	for _, branch := range w.Branches {
		ops = slices.Insert(ops, r.IntN(len(ops)+1), bus.Op{Verb: bus.Position, Branch: branch})
		ops = append(ops, bus.Op{Verb: bus.ScanEvents, Branch: branch})
	}
	if r.Float64() < w.Restore/4 {
		ops = slices.Insert(ops, 0, bus.Op{Verb: bus.Restore, Branch: w.Branches[0]})
	}
	if w.History > 0 {
		ops = slices.Insert(ops, r.IntN(len(ops)+1), w.statement(r))
	}
	return ops
}
