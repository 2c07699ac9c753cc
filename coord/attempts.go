package coord

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/txntable"
)

// reportAfter is how many attempts must finish, for each branch that will answer, to be worth a heartbeat of their own.
var reportAfter = threshold.New("coord.reportAfter", 256, 0, 1)

// reportBytes of their results are worth one too, since those take up the branches' budgets.
var reportBytes = threshold.New("coord.reportBytes", 2<<20, 0)

// attempts numbers a coordinator's attempts, and keeps those that are unfinished.
type attempts struct {
	coord      string
	last       uint64
	unfinished txntable.Table[attempt]
	unreported int // how many have finished since the last report
	keptBytes  int // the results of those
	scan       node.Timer
}

// open makes the transaction's next attempt.
func (all *attempts) open(now node.Now, t *txn) *attempt {
	a := &t.first
	if t.attempt != nil {
		a = &attempt{}
	}
	all.last++
	a.id, a.txn, a.parts = bus.TxnID{Coord: all.coord, N: all.last}, t, a.room[:0]
	if all.unfinished.Len() == 0 && all.scan.At <= now.Mono {
		all.scan.At = now.Mono + node.ScanInterval
	}
	all.unfinished.Set(a.id.N, a)
	t.attempt = a
	return a
}

// find returns an unfinished attempt, or nil.
func (all *attempts) find(id bus.TxnID) *attempt {
	if id.Coord != all.coord {
		return nil
	}
	return all.unfinished.Get(id.N)
}

// finish lets the branches forget the attempt, from the next heartbeat on.
func (all *attempts) finish(a *attempt) {
	a.phase, a.parts = finished, nil
	for i := range a.room {
		a.room[i].ops, a.room[i].values = nil, nil // its client may be slow to let the transaction go
	}
	all.unfinished.Delete(a.id.N)
	all.unreported++
	all.keptBytes += a.resultBytes
}

// soFar returns the unfinished attempts, in order, to walk while others are opened or finish.
func (all *attempts) soFar() []*attempt { return all.unfinished.List() }

// report returns the progress for a heartbeat.
func (all *attempts) report() *bus.Progress {
	all.unreported, all.keptBytes = 0, 0
	return all.unfinished.Progress(all.last)
}

// pileUp reports whether so many have finished that the branches should not have to remember them until the next tick.
func (all *attempts) pileUp(branches int) bool {
	thresholds := all.unfinished.Thresholds
	return all.unreported > max(thresholds.Of(reportAfter)*(branches+1), all.unfinished.Len()/4) || all.keptBytes > thresholds.Of(reportBytes)
}

// any reports whether an unfinished attempt matches.
func (all *attempts) any(match func(*attempt) bool) bool {
	for _, a := range all.unfinished.All() {
		if match(a) {
			return true
		}
	}
	return false
}

// scanDue reports whether it is time to look for what has been lost.
func (all *attempts) scanDue(now node.Now) bool {
	return all.unfinished.Len() > 0 && all.scan.Due(now, node.ScanInterval)
}

// wake returns when scanDue will next be true.
func (all *attempts) wake() time.Duration {
	if all.unfinished.Len() == 0 {
		return node.Never
	}
	return all.scan.At
}
