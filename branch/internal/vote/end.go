package vote

import (
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/invariant"
)

// Commit applies a transaction that has voted YES, and releases its locks. Nobody need wait for the commit record: whatever
// depends on it follows it in the log, and without it the vote would be resolved again.
func (v *Voter) Commit(t *txn.Txn) {
	if t.State() == txn.Voting {
		t.Retain() // the queue of votes that are on their way into the log still points to it
	}
	if v.Log.Limited() && v.Exec.Growth(&t.WriteSet) < 0 {
		v.Log.Shrank()
	}
	clock, needsRecord, restores := v.Log.Clock(v.Proc.Now), t.NeedsCommitRecord(), t.Restores()
	v.Streams.Changes.Feed.Tick()
	wrote, setExpiry := v.Apply(t, clock)
	switch {
	case needsRecord && setExpiry:
		v.Log.Write(&record.Record{Kind: record.Commit, Txn: t.ID, Clock: clock})
	case needsRecord:
		v.Log.Write(&record.Record{Kind: record.Commit, Txn: t.ID})
	case setExpiry:
		v.Log.Eventually(v.Proc.Now, func() {}) // a replay dates the commit by the next entry, so that must come soon
	}
	if restores || v.Gate.Closed() != "" {
		v.Gate.Review()
	}
	v.commits++
	if t.Noted { // a snapshot has met its vote, and may show its writes only once no crash can take them back
		v.Log.Sync(t.CommitDurable)
	}
	if wrote && v.OnCommit != nil {
		v.OnCommit(v.Proc.Name, v.Exec.Accounts())
	}
}

// Apply is the part of a commit that a replay does too. It reports whether that wrote, and whether it gave a key an expiry.
func (v *Voter) Apply(t *txn.Txn, clock int64) (wrote, setExpiry bool) {
	invariant.Check(t.Undecided(), "only an undecided vote commits")
	v.Streams.Changes.BeforeCommit(t)
	wrote, setExpiry = v.Exec.Commit(&t.WriteSet, clock)
	v.Streams.Changes.AfterCommit(t)
	v.end(t, txn.Committed)
	return wrote, setExpiry
}

// Abort rolls back a transaction that has voted YES. The caller knows that it can never commit. Final is Aborted or Lost.
func (v *Voter) Abort(t *txn.Txn, final txn.State) {
	invariant.Check(t.Undecided(), "an abort is logged only for an undecided vote")
	v.Log.Write(&record.Record{Kind: record.Abort, Txn: t.ID})
	v.end(t, final)
	v.Budget.Free(t)
	t.NeedReadBarrier()
}

// Refuse rolls back a transaction that has not voted YES, for good, unless it has ended already. An operation's own failure
// outranks why, which may be nil.
func (v *Voter) Refuse(t *txn.Txn, why *bus.Failure) {
	invariant.Check(!t.Undecided() && !t.HasCommitted(), "a branch does not take back its YES")
	if t.Running() {
		t.Failure, t.Request.Done = why, 0
		v.Budget.Free(t)
	}
	if t.HoldsLocks() {
		v.end(t, txn.Aborted)
	}
}

// Confirm ends a transaction that has nothing to commit. All its reads have returned, so its locks have done their work.
func (v *Voter) Confirm(t *txn.Txn) {
	v.end(t, txn.Confirmed)
	t.NeedReadBarrier()
}

// end releases all that a transaction holds.
func (v *Voter) end(t *txn.Txn, final txn.State) {
	switch {
	case t.Undecided():
		v.Txns.RemoveUndecided(t)
		v.Streams.Events.Decided(t, final == txn.Committed)
	case t.State() == txn.Waiting:
		v.Contention.EndWait(t)
	}
	v.count(t, final)
	v.Exec.Release(&t.WriteSet)
	t.End(final, v.Proc.Now.Mono)
	t.Driver.Ended(t)
}

// count adds a transaction that is about to end to the process's statistics, unless a former owner began it.
func (v *Voter) count(t *txn.Txn, final txn.State) {
	if t.ArrivedAt == 0 {
		return
	}
	effort := &v.Proc.Port.Effort
	effort.Transactions++
	effort.Time += v.Proc.Now.Mono - t.ArrivedAt
	readSnapshot := t.Snapshot != nil && t.Failure == nil // that ends in the same way as an abort
	if (final == txn.Aborted || final == txn.Lost) && !readSnapshot {
		effort.Aborted++
	}
}
