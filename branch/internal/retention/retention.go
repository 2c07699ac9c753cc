// Package retention decides how long a branch keeps a coordinator's transactions. A commit is remembered for as long as another
// participant, or its client, may ask how it ended. The package drops those that a live coordinator has finished with, cleans up
// after one that has gone, and answers that one's clients.
//
// It imports budget, outcome, process, record, reply, snapshot, term, txn and vote.
package retention

import (
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/budget"
	"github.com/txbus/txbus/branch/internal/outcome"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/reply"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/vote"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Keeper keeps the transactions of one term. The caller sets the fields.
type Keeper struct {
	// Retention is how long it keeps what a coordinator has left, after that has gone.
	Retention time.Duration

	Proc      *process.Process
	Log       *term.Log
	Txns      *txn.Table
	Snapshots *snapshot.Table
	Budget    *budget.Budget
	Voter     *vote.Voter
	Reply     *reply.Replier
	Resolver  *outcome.Resolver
}

// Sweep drops the transactions that their coordinator has finished with. It finishes with a commit only when every participant has
// logged it and the client has heard.
func (k *Keeper) Sweep(c *txn.Coordinator) {
	var commits []uint64
	var unended []*txn.Txn
	for n, t := range c.Txns.Finished(&c.Progress) {
		k.Budget.Free(t)
		if t.HoldsLocks() {
			unended = append(unended, t)
			continue
		}
		k.Txns.Remove(t)
		if t.HasCommitted() {
			commits = append(commits, n)
		}
		k.Txns.Recycle(t)
	}
	// One that still holds locks has missed its ABORT.
	for _, t := range unended {
		if t.Undecided() {
			k.Resolver.Resolve(t)
		} else {
			k.Voter.Refuse(t, nil)
			k.Txns.Remove(t)
		}
	}
	if len(commits) > 0 {
		k.Log.Write(&record.Record{Kind: record.Forget, Txn: bus.TxnID{Coord: c.Name}, Numbers: commits})
	}
}

// Tick counts a heartbeat's interval, and acts on the coordinators that have been silent for too long.
func (k *Keeper) Tick() {
	for _, c := range k.Txns.Coordinators.Sorted() {
		c.Tick()
		switch {
		case c.Link != 0:
			if c.Silent > k.Proc.Patience {
				k.Retire(c)
			}
		case c.Txns.Len() == 0:
			if !c.WrongPolicy || c.Silent > k.Proc.Patience {
				k.Txns.Coordinators.Drop(c)
			}
		case c.Silent > int(k.Retention/node.Tick):
			k.forgetOrphans(c)
		}
	}
}

// Retire ends the link to a coordinator that is gone, or seems so, and frees its locks.
func (k *Keeper) Retire(c *txn.Coordinator) {
	if c.Link == 0 {
		return
	}
	c.Unlink()
	k.Snapshots.DropOf(c.Name, func(uint64) bool { return true })
	for _, t := range c.Matching(func(t *txn.Txn) bool { return !t.HasCommitted() }) {
		switch {
		case t.Undecided():
			k.Resolver.Resolve(t)
		case t.State() != txn.Lost:
			k.discard(t)
		}
	}
}

// discard ends a transaction that has not voted YES, and keeps nothing of it.
func (k *Keeper) discard(t *txn.Txn) {
	k.Voter.Refuse(t, nil)
	if len(t.Reads.Values) > 0 { // an answer that waits for the log would lack them
		t.Retract(k.Reply.LostTouch())
	}
	k.Budget.Free(t)
	k.Txns.Remove(t)
}

// forgetOrphans drops what a long-dead coordinator has left. A commit goes only when every other participant has said that it has
// logged it, however long that takes.
func (k *Keeper) forgetOrphans(c *txn.Coordinator) {
	for _, t := range c.Matching(func(t *txn.Txn) bool { return !t.HoldsLocks() }) {
		unlogged := slices.DeleteFunc(slices.Clone(t.Tokens), func(token bus.FencingToken) bool {
			return !t.HasCommitted() || token.Branch == k.Proc.Name || slices.Contains(t.LoggedAt, token.Branch) || k.Resolver.Abandoned(t, token)
		})
		for i, token := range unlogged {
			k.Proc.Port.Send(k.Proc.Subjects.BranchControl(token.Branch), &bus.Message{Kind: bus.KindCommit, Txn: t.ID, Tokens: unlogged[i : i+1]})
		}
		if len(unlogged) == 0 {
			k.forgetUnheard(t)
		}
	}
}

// OnLoggedElsewhere hears another participant's answer to that COMMIT. The transaction may be nil.
func (k *Keeper) OnLoggedElsewhere(t *txn.Txn, branch string) {
	if t != nil && t.HasCommitted() && !slices.Contains(t.LoggedAt, branch) {
		t.LoggedAt = append(t.LoggedAt, branch)
	}
}

// OnForget hears from a coordinator that every participant has logged a commit, but that its client is gone. Of a transaction that
// has been given up, it says that all have given it up, so that it can never commit.
func (k *Keeper) OnForget(r *reply.Request) {
	switch t := r.Record; {
	case t == nil:
	case t.State() == txn.GivenUp:
		k.Voter.Abort(t, txn.Lost)
	case t.HasCommitted():
		k.forgetUnheard(t)
		// A late copy of its request must still find that it has ended.
		if k.Txns.Current(t.Coordinator, r.Token) {
			k.Txns.Add(t.Coordinator, t.ID.N, t.Age, txn.Forgotten)
		}
	}
	k.Reply.Acknowledge(r, k.Proc.Subjects.CoordControl(r.From))
}

// forgetUnheard drops a transaction whose client may never have heard the outcome, and logs how far the branch has forgotten.
func (k *Keeper) forgetUnheard(t *txn.Txn) {
	k.Txns.Remove(t)
	k.Budget.Free(t)
	if t.HasCommitted() || t.State() == txn.Lost {
		k.Txns.ForgottenUpTo = max(k.Txns.ForgottenUpTo, t.LogIndex)
		k.Log.Write(&record.Record{Kind: record.Forget, Txn: bus.TxnID{Coord: t.ID.Coord}, LogIndex: t.LogIndex, Numbers: []uint64{t.ID.N}})
	}
}
