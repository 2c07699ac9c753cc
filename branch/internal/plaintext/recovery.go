package plaintext

import (
	"cmp"
	"math"
	"slices"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/recovery"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
)

// Find is part of recovery.Registry.
func (n *Names) Find(id bus.TxnID) *txn.Txn {
	if s := n.byName[id.Coord]; s != nil {
		return s.txn
	}
	return nil
}

// Recover is part of recovery.Registry.
func (n *Names) Recover(id bus.TxnID, age int64, state txn.State) *txn.Txn {
	s := n.add(id, age, state)
	s.replayed = true
	return s.txn
}

// Drop is part of recovery.Registry.
func (n *Names) Drop(t *txn.Txn) { delete(n.byName, t.ID.Coord) }

// Replay is part of recovery.Named. The operations of a transaction that has been opened went to another owner, so it is aborted
// unless its vote follows.
func (n *Names) Replay(rec *record.Record) {
	if rec.Kind == record.Overflowed {
		n.overflowed = true
		return
	}
	t := n.add(rec.Txn, math.MaxInt64, txn.Aborted).txn
	t.LogIndex, t.Failure = rec.LogIndex, n.proc.Unavailable("it has restarted since the transaction began")
}

// Inherit ends a replay.
func (n *Names) Inherit() {
	taken := n.uncommitted()
	n.taken = len(taken)
	n.inherited = slices.DeleteFunc(taken, func(s *session) bool { return s.txn.HoldsLocks() })
	slices.SortStableFunc(n.inherited, func(a, b *session) int { return cmp.Compare(a.txn.LogIndex, b.txn.LogIndex) })
	n.forgottenAt = n.proc.Now.Mono // a checkpoint does not say what it has left out
}

// Checkpoint is part of recovery.Named.
func (n *Names) Checkpoint(c *recovery.Capture) {
	if n.overflowed {
		c.AddRecord(&record.Record{Kind: record.Overflowed})
	}
	for _, s := range n.committed {
		if n.byName[s.txn.ID.Coord] == s {
			c.Add(s.txn)
		}
	}
	for _, s := range n.uncommitted() {
		if s.txn.Undecided() {
			c.Add(s.txn)
		} else {
			c.AddRecord(openingOf(s.txn))
		}
	}
}
