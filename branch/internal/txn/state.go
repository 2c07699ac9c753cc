package txn

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/invariant"
)

// State is where a transaction stands at this branch. A transfer passes through Active, Voting, Prepared and Committed.
type State uint8

// The states. Up to GivenUp a transaction holds its locks. In the later ones only its record is kept: for those who may ask how it
// has ended, and so that a late copy of a request cannot begin it again.
const (
	Active    State = iota // it performs operations, or awaits its next request
	Waiting                // an operation waits for a lock
	Suspended              // an operation waits for something else: a time slice, memory, a stream, or a vote in its snapshot
	Failed                 // an operation has failed, or it has voted NO; it keeps its locks until it is told to abort

	Voting   // its YES is on the way into the log
	Prepared // its YES is durable, and this branch may no longer abort it by itself
	GivenUp  // as Prepared, but another participant's vote is lost, so it will not commit on its coordinator's word

	Committed    // its writes have been applied
	CommitLogged // and no crash can take that back. Only a vote that a snapshot has noted is followed this far

	Confirmed // it has only read, or was a dry run, and has been told YES
	Aborted   // it can never commit
	Lost      // it was given up, and so were all its other participants
	Forgotten // it has committed, and all but that it has ended has been forgotten
)

var stateNames = [...]string{
	"Active", "Waiting", "Suspended", "Failed", "Voting", "Prepared", "GivenUp", "Committed", "CommitLogged", "Confirmed", "Aborted", "Lost", "Forgotten",
}

func (s State) String() string { return stateNames[s] }

// successors has a bit for each state that a state may lead to.
var successors = [len(stateNames)]uint16{
	Active:    1<<Waiting | 1<<Suspended | 1<<Failed | 1<<Voting | 1<<Confirmed | 1<<Aborted,
	Waiting:   1<<Active | 1<<Aborted,
	Suspended: 1<<Active | 1<<Aborted,
	Failed:    1 << Aborted,
	Voting:    1<<Prepared | 1<<Committed | 1<<Aborted,
	Prepared:  1<<GivenUp | 1<<Committed | 1<<Aborted,
	GivenUp:   1<<Committed | 1<<Aborted | 1<<Lost,
	Committed: 1 << CommitLogged,
	Confirmed: 1 << Aborted, // by Retract
	Aborted:   1 << Aborted, // likewise
}

func (t *Txn) become(next State) {
	if successors[t.state]&(1<<next) == 0 {
		invariant.Broken(fmt.Sprintf("%s is %s, and cannot become %s", t.ID, t.state, next))
	}
	t.state = next
}

// State returns where the transaction stands.
func (t *Txn) State() State { return t.state }

// Running reports whether it may still perform operations.
func (t *Txn) Running() bool { return t.state <= Suspended }

// Blocked reports whether an operation is waiting, for a lock or for anything else.
func (t *Txn) Blocked() bool { return t.state == Waiting || t.state == Suspended }

// Abortable reports whether the branch may still abort it by itself: it holds locks, and has not voted YES.
func (t *Txn) Abortable() bool { return t.state <= Failed }

// Undecided reports whether it has voted YES, and awaits the outcome.
func (t *Txn) Undecided() bool { return t.state >= Voting && t.state <= GivenUp }

// DurablyUndecided is Undecided for a vote that is in the log.
func (t *Txn) DurablyUndecided() bool { return t.state == Prepared || t.state == GivenUp }

// HoldsLocks reports whether it has yet to end.
func (t *Txn) HoldsLocks() bool { return t.state <= GivenUp }

// HasCommitted reports whether it has committed, and is remembered.
func (t *Txn) HasCommitted() bool { return t.state == Committed || t.state == CommitLogged }

// Reported is what the branch answers of the transaction.
func (t *Txn) Reported() bus.TxnState {
	switch t.state {
	case Prepared, Confirmed:
		return bus.Prepared
	case Committed, CommitLogged:
		return bus.Committed
	case Failed, Aborted:
		return bus.Aborted
	case GivenUp, Lost:
		return bus.Lost
	case Forgotten:
		return bus.TooOld
	default:
		return bus.Running
	}
}

// BeginWait parks the transaction behind a lock.
func (t *Txn) BeginWait(wait Wait) {
	invariant.Check(wait.Request != nil && wait.Request.Owner == t, "a transaction waits for a lock request of its own")
	t.become(Waiting)
	t.wait = wait
}

// Wait returns its wait for a lock, which is zero unless it is Waiting.
func (t *Txn) Wait() Wait { return t.wait }

// EndWait follows the grant of that lock.
func (t *Txn) EndWait(now time.Duration) {
	invariant.Check(t.state == Waiting, "only a transaction that waits is granted a lock")
	t.closeWait(now)
	t.become(Active)
}

func (t *Txn) closeWait(now time.Duration) {
	t.Timing.locks += now - t.wait.Since
	t.wait = Wait{}
}

// Suspend parks the transaction for anything but a lock.
func (t *Txn) Suspend() { t.become(Suspended) }

// Resume is the reverse of Suspend. It reports false if the transaction has been aborted meanwhile.
func (t *Txn) Resume() bool {
	if t.state == Aborted {
		return false
	}
	invariant.Check(t.state == Suspended, "only a suspended transaction is resumed")
	t.become(Active)
	return true
}

// Fail ends the latest request with an operation's own answer, or with a NO. The locks stay, so that what the transaction reads at
// other branches is consistent with that answer.
func (t *Txn) Fail(why *bus.Failure) {
	invariant.Check(why != nil, "a failure has a cause")
	t.become(Failed)
	t.Failure, t.Request.Ops = why, nil
}

// BeginVote follows the adding of its YES to the log.
func (t *Txn) BeginVote() {
	invariant.Check(len(t.Request.Ops) == 0 && t.Snapshot == nil, "a transaction votes after all its operations, and never on a snapshot")
	t.become(Voting)
}

// VoteDurable follows the append of that YES.
func (t *Txn) VoteDurable() { t.become(Prepared) }

// GiveUp promises not to commit on the coordinator's word. That must be in the log before anybody is told.
func (t *Txn) GiveUp() {
	t.become(GivenUp)
	t.NeedReadBarrier()
}

// MarkInDoubt notes that the outcome cannot be learned until a branch is back.
func (t *Txn) MarkInDoubt(branch string) {
	invariant.Check(t.Undecided(), "only an undecided vote is in doubt")
	t.Doubt = &Doubt{Branch: branch}
}

// End follows the release of its locks. Final is Committed, Confirmed, Aborted or Lost.
func (t *Txn) End(final State, now time.Duration) {
	invariant.Check(t.HoldsLocks() && final > GivenUp, "a transaction ends once")
	if t.state == Waiting {
		t.closeWait(now)
	}
	t.become(final)
	t.Request.Ops, t.Resolution, t.Doubt, t.Extra = nil, nil, nil, nil
}

// CommitDurable follows the append of its commit.
func (t *Txn) CommitDurable() { t.become(CommitLogged) }

// Retract replaces the answer of a transaction that has ended without a vote, when the values of that answer are gone.
func (t *Txn) Retract(why *bus.Failure) {
	invariant.Check(!t.HoldsLocks(), "a transaction ends before its answer is retracted")
	t.become(Aborted)
	t.Failure, t.Request.Done = why, 0
}
