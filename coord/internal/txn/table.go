package txn

import (
	"iter"

	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/txntable"
)

var (
	// reportAfter is how many attempts must finish, for each branch that will answer, to be worth a heartbeat of their own.
	reportAfter = threshold.New("coord.reportAfter", 256, 0, 1)
	// reportBytes of their results are worth one too, since those take up the branches' budgets.
	reportBytes = threshold.New("coord.reportBytes", 2<<20, 0)
)

// Table numbers a coordinator's attempts, and keeps those that are unfinished. Make one with NewTable.
type Table struct {
	coord      string
	last       uint64
	unfinished txntable.Table[Attempt]
	scan       node.Timer

	// The attempts that have finished since the last Report, and what the branches keep of their results.
	unreported, unreportedBytes int
}

// NewTable returns the empty Table of a coordinator.
func NewTable(coord string, thresholds threshold.Set) *Table {
	return &Table{coord: coord, unfinished: txntable.Table[Attempt]{Thresholds: thresholds}}
}

// Open makes a transaction's next attempt, which is Ready.
func (all *Table) Open(now time.Duration, t *Txn) *Attempt {
	invariant.Check(t.state == Working, "only a request has an attempt made for it")
	a := &t.first
	if t.Attempt != nil {
		invariant.Check(t.Whole && t.Attempt.state == Finished, "only a whole transaction is run again, and only after its last attempt")
		a = &Attempt{}
	}
	all.last++
	a.ID, a.Txn, a.Parts = bus.TxnID{Coord: all.coord, N: all.last}, t, a.firstParts[:0]
	if all.unfinished.Len() == 0 && all.scan.At <= now {
		all.scan.At = now + node.ScanInterval
	}
	all.unfinished.Set(a.ID.N, a)
	t.Attempt = a
	return a
}

// Finish lets the branches forget an attempt, from the next Report on.
func (all *Table) Finish(a *Attempt) {
	a.finish()
	all.unfinished.Delete(a.ID.N)
	all.unreported++
	all.unreportedBytes += a.ResultBytes
}

// Find returns an unfinished attempt, or nil.
func (all *Table) Find(id bus.TxnID) *Attempt {
	if id.Coord != all.coord {
		return nil
	}
	return all.unfinished.Get(id.N)
}

// Len returns the number of unfinished attempts.
func (all *Table) Len() int { return all.unfinished.Len() }

// All yields the unfinished attempts in order, with their numbers.
func (all *Table) All() iter.Seq2[uint64, *Attempt] { return all.unfinished.All() }

// List returns the attempts that are unfinished now, in order, to walk while others are opened or finish.
func (all *Table) List() []*Attempt { return all.unfinished.List() }

// Any reports whether an unfinished attempt matches.
func (all *Table) Any(match func(*Attempt) bool) bool {
	for _, a := range all.unfinished.All() {
		if match(a) {
			return true
		}
	}
	return false
}

// Report returns which attempts have finished, for a heartbeat.
func (all *Table) Report() *bus.Progress {
	all.unreported, all.unreportedBytes = 0, 0
	return all.unfinished.Progress(all.last)
}

// ReportDue reports whether so many have finished that the branches should not have to remember them until the next tick.
func (all *Table) ReportDue(branches int) bool {
	thresholds := all.unfinished.Thresholds
	return all.unreported > max(thresholds.Of(reportAfter)*(branches+1), all.unfinished.Len()/4) ||
		all.unreportedBytes > thresholds.Of(reportBytes)
}

// ScanDue reports whether it is time to go over the attempts, for messages that have been lost and waits that have run out.
func (all *Table) ScanDue(now node.Now) bool {
	return all.unfinished.Len() > 0 && all.scan.Due(now, node.ScanInterval)
}

// NextScan returns when ScanDue will next be true.
func (all *Table) NextScan() time.Duration {
	if all.unfinished.Len() == 0 {
		return node.Never
	}
	return all.scan.At
}
