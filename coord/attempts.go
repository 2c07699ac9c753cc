package coord

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// attempts numbers a coordinator's attempts, and keeps those that are unfinished.
type attempts struct {
	coord    string
	last     uint64
	byNumber map[uint64]*attempt
	// inOrder has them too, ascending, among finished ones that the next sweep drops.
	inOrder []*attempt
	scan    node.Timer
}

// open makes the transaction's next attempt.
func (all *attempts) open(now node.Now, t *txn) *attempt {
	all.last++
	a := &attempt{id: bus.TxnID{Coord: all.coord, N: all.last}, txn: t}
	if len(all.inOrder) == 0 {
		all.scan.At = now.Mono + node.ScanInterval
	}
	all.byNumber[a.id.N] = a
	all.inOrder = append(all.inOrder, a)
	t.attempt = a
	return a
}

// find returns an unfinished attempt, or nil.
func (all *attempts) find(id bus.TxnID) *attempt {
	if id.Coord != all.coord {
		return nil
	}
	return all.byNumber[id.N]
}

// finish lets the branches forget the attempt, from the next heartbeat on.
func (all *attempts) finish(a *attempt) {
	a.phase, a.parts = finished, nil
	delete(all.byNumber, a.id.N)
}

func (all *attempts) sweep() {
	all.inOrder = slices.DeleteFunc(all.inOrder, func(a *attempt) bool { return a.phase == finished })
}

// soFar returns a copy of inOrder, finished attempts included, to walk while more are opened.
func (all *attempts) soFar() []*attempt { return slices.Clone(all.inOrder) }

func (all *attempts) progress() *bus.Progress {
	p := &bus.Progress{High: all.last}
	for _, a := range all.inOrder {
		if a.phase != finished {
			p.Keep(a.id.N)
		}
	}
	return p
}

// any reports whether an unfinished attempt matches.
func (all *attempts) any(match func(*attempt) bool) bool {
	return slices.ContainsFunc(all.inOrder, func(a *attempt) bool { return a.phase != finished && match(a) })
}

// scanDue reports whether it is time to look for what has been lost.
func (all *attempts) scanDue(now node.Now) bool {
	return len(all.inOrder) > 0 && all.scan.Due(now, node.ScanInterval)
}

// wake returns when scanDue will next be true.
func (all *attempts) wake() time.Duration {
	if len(all.inOrder) == 0 {
		return node.Never
	}
	return all.scan.At
}
