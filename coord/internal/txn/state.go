package txn

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/internal/invariant"
)

// AttemptState is how far an attempt has come.
type AttemptState uint8

// The states of an attempt. The package's comment has the transitions.
const (
	Ready AttemptState = iota // no request is out, and its parts keep nothing of one: it is new, between two, or being launched

	AwaitingRoom     // its request is held back until there is room for its results
	AwaitingBranch   // until a branch has been heard from
	AwaitingSnapshot // until it has a snapshot

	Executing  // the branches are performing its operations
	Gathering  // likewise, and when all are done it votes, or confirms a dry run
	Confirming // it only read, or is a dry run, and the branches confirm that they still hold its locks

	Voting    // PREPARE is out, so only the participants can tell how it ends
	Resolving // somebody wants it aborted, so each participant must say that it has voted, or else refuse for good
	GivingUp  // a participant has lost its vote, and those that voted YES are asked to give up

	Committing     // it has committed, and not every participant has logged that yet
	AwaitingClient // all have, and must remember it until its client has heard
	Forgetting     // no client is left to hear the outcome, and the branches are told to stop keeping it for one
	Aborting       // it can never commit, and the branches are about to be told

	Finished // the branches may forget it
)

// Waits reports whether the attempt's request is held back.
func (s AttemptState) Waits() bool { return s >= AwaitingRoom && s <= AwaitingSnapshot }

// BeforePrepare reports whether no PREPARE has gone out, so that the coordinator alone may abort the attempt.
func (s AttemptState) BeforePrepare() bool { return s <= Confirming }

// Votes reports whether PREPARE is out, and the attempt is undecided.
func (s AttemptState) Votes() bool { return s >= Voting && s <= GivingUp }

// Undecided reports whether the attempt may yet either commit or abort.
func (s AttemptState) Undecided() bool { return s <= GivingUp }

// State returns how far the attempt has come.
func (a *Attempt) State() AttemptState { return a.state }

// Launch makes the attempt Ready for its request to be tried, which may end in another wait. The waits for branches and snapshots
// are timed as one.
func (a *Attempt) Launch(now time.Duration) {
	invariant.Check(a.state == Ready || a.state.Waits(), "a request goes out once")
	if a.state == Ready || a.state == AwaitingRoom {
		a.wait.since = now
	}
	a.state = Ready
}

// AwaitRoom holds the request back until there is room for its results.
func (a *Attempt) AwaitRoom(now time.Duration) {
	a.await(AwaitingRoom)
	a.wait.since = now
}

// AwaitLink holds the request back until there is news of a link.
func (a *Attempt) AwaitLink(l *cluster.Link) {
	a.await(AwaitingBranch)
	a.wait.link, a.wait.handover = l, a.wait.handover || l.Moving()
}

// AwaitUnknownBranch holds the request back for a branch that has never answered.
func (a *Attempt) AwaitUnknownBranch() { a.await(AwaitingBranch) }

// AwaitSnapshot holds the request back until the attempt's Reader has its snapshot.
func (a *Attempt) AwaitSnapshot() { a.await(AwaitingSnapshot) }

func (a *Attempt) await(state AttemptState) {
	invariant.Check(a.state == Ready, "a request waits for one thing at a time, and only before it goes out")
	a.state = state
}

// Execute starts a round that only performs the operations that have been assigned.
func (a *Attempt) Execute() { a.firstRound(Executing, bus.EndOpen) }

// Gather is Execute for a request that ends its transaction, with a round of its own to follow.
func (a *Attempt) Gather() { a.firstRound(Gathering, bus.EndOpen) }

// Confirm starts the last round of an attempt that logs nothing. End is bus.EndConfirm or bus.EndDryRun.
func (a *Attempt) Confirm(now time.Duration, end bus.End) {
	invariant.Check(!a.Txn.Prepares(), "a commit that writes needs a vote")
	a.lastRound(now, Confirming, end)
}

// Vote starts the round of PREPARE.
func (a *Attempt) Vote(now time.Duration) {
	invariant.Check(a.Txn.Prepares() && a.state != Executing, "only a commit that writes is voted on")
	a.lastRound(now, Voting, bus.EndPrepare)
}

func (a *Attempt) firstRound(state AttemptState, end bus.End) {
	invariant.Check(a.state == Ready && a.Txn.state == Working, "only a request that is ready goes out")
	a.state = state
	for i := range a.Parts {
		a.Parts[i].request(end)
	}
}

// lastRound asks the branches to end the attempt: along with the operations, or after all of those are done.
func (a *Attempt) lastRound(now time.Duration, state AttemptState, end bus.End) {
	if a.state == Ready {
		a.firstRound(state, end)
		return
	}
	invariant.Check((a.state == Executing || a.state == Gathering) && !a.AwaitsAnswer(), "a second round follows all the operations")
	a.endRound(now)
	a.state = state
	for i := range a.Parts {
		a.Parts[i].followUp(end)
	}
}

// rest ends a request that leaves the transaction open.
func (a *Attempt) rest(now time.Duration) {
	invariant.Check(a.state == Executing && !a.AwaitsAnswer(), "a request is answered when all its operations are done")
	a.endRound(now)
	a.state = Ready
	for i := range a.Parts {
		a.Parts[i].reset()
	}
	if a.Reader != nil {
		a.shelveParts()
	}
}

// Resolve notes the first wish to abort an attempt whose PREPARE is out. One that is GivingUp asks its participants to resolve
// already, and stays in that state.
func (a *Attempt) Resolve(why *bus.Failure) {
	invariant.Check(a.state.Votes() && a.interruption == nil, "only an undecided vote is resolved, and only once")
	a.interruption = why
	if a.state == Voting {
		a.state = Resolving
	}
}

// Interruption returns what Resolve was given, or nil.
func (a *Attempt) Interruption() *bus.Failure { return a.interruption }

// GiveUp starts a round to the participants that have voted YES, if there are any. It returns the first participant that was
// found to have lost its vote.
func (a *Attempt) GiveUp() *Part {
	invariant.Check(a.state.Votes() && !a.AwaitsAnswer(), "an attempt gives up only when all its participants have answered")
	a.state = GivingUp
	for i := range a.Parts {
		switch p := &a.Parts[i]; {
		case p.Reported == bus.Lost && a.firstLost == nil:
			a.firstLost = p
		case p.Reported == bus.Prepared:
			p.ask()
		}
	}
	invariant.Check(a.firstLost != nil, "an attempt gives up only for a lost vote")
	return a.firstLost
}

// Commit starts the round of COMMIT. A sole participant needs none, since its vote was its commit.
func (a *Attempt) Commit(now time.Duration) {
	invariant.Check(a.state.Votes(), "only an attempt whose PREPARE is out commits")
	invariant.Check(!a.AwaitsAnswer() || a.anyAnswered(bus.Committed), "a commit rests on every vote, or on a participant's commit")
	a.endRound(now)
	a.state, a.doubt = Committing, doubt{}
	for i := range a.Parts {
		a.Parts[i].reset()
		if len(a.Parts) > 1 {
			a.Parts[i].ask()
		}
	}
}

// AwaitClient keeps a commit unfinished, and so remembered by its participants, for a client that has not heard of it.
func (a *Attempt) AwaitClient() {
	invariant.Check(a.state == Committing && !a.AwaitsAnswer(), "only a commit that every participant has logged awaits its client")
	a.state = AwaitingClient
}

// Forget starts the round of FORGET.
func (a *Attempt) Forget() {
	invariant.Check((a.state == AwaitingClient || a.state.Votes()) && !a.AwaitsAnswer(), "an attempt is forgotten only when no participant has more to say")
	a.state, a.doubt = Forgetting, doubt{}
	for i := range a.Parts {
		a.Parts[i].reset()
		a.Parts[i].ask()
	}
}

// Abort decides against the attempt. Parts then has every branch that it has enlisted, and Table.Finish must follow.
func (a *Attempt) Abort(now time.Duration) {
	invariant.Check(a.state.BeforePrepare() || a.state.Votes() && a.anyAnswered(bus.Aborted), "after PREPARE, only a participant's refusal aborts")
	if a.state.Waits() {
		a.NoteWait(now)
	}
	a.endRound(now)
	a.RecallParts()
	a.state = Aborting
}

func (a *Attempt) finish() {
	switch a.state {
	case Aborting:
	case Executing, Confirming:
		invariant.Check(!a.Txn.Prepares() && !a.AwaitsAnswer(), "a commit without a vote writes nothing, and has all its answers")
	case Committing, AwaitingClient:
		invariant.Check(!a.Txn.MayBeAskedFor() && !a.AwaitsAnswer(), "a commit is remembered until all have logged it, and its client has heard")
	default:
		invariant.Check(a.state == Forgetting && !a.AwaitsAnswer(), "only an attempt that is decided finishes, and only once")
	}
	a.state, a.Parts = Finished, nil
	for i := range a.firstParts {
		a.firstParts[i].Ops, a.firstParts[i].Values = nil, nil // its client may be slow to let the transaction go
	}
}
