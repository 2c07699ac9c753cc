// Package vote is the steps of two-phase commit at a participant: it votes, commits and aborts, with the records that each needs
// in the log. Every transaction ends here, whoever drives it. Its callers decide when, and send the answers.
//
// It imports the packages that a vote or a commit has an effect on, and none that handles a message.
package vote

import (
	"cmp"
	"fmt"
	"iter"

	"github.com/txbus/txbus/branch/internal/budget"
	"github.com/txbus/txbus/branch/internal/contention"
	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/postcommit"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/restore"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// Deps is what a Voter works on.
type Deps struct {
	Proc       *process.Process
	Log        *term.Log
	Monitor    *logmonitor.Monitor
	Txns       *txn.Table
	Exec       *executor.Executor[*txn.Txn]
	Streams    *postcommit.Streams
	Gate       *restore.Gate
	Budget     *budget.Budget
	Contention *contention.Counter
	// OnCommit is that of branch.Config. It may be nil.
	OnCommit func(branch string, accounts iter.Seq2[string, int64])
}

// Voter votes and ends the transactions of one term. Make one with New.
type Voter struct {
	Deps

	commits uint64
	// These spare the usual transaction its allocations.
	logging *wal.Queue[*txn.Txn] // the votes that are on their way into the log
	changes [4]executor.Change   // of the vote that is being written
}

// New returns a Voter.
func New(deps Deps) *Voter {
	v := &Voter{Deps: deps}
	v.logging = wal.NewQueue(v.voteDurable, deps.Proc.Thresholds)
	v.logging.Preview = v.prefetchVotes
	return v
}

// Prepare votes on a transaction that has performed all its operations. A NO leaves it Failed. A YES goes into the log with its
// locks and writes, and its driver is told once that is durable.
func (v *Voter) Prepare(t *txn.Txn) {
	yes, ok := v.decide(t)
	if !ok {
		return
	}
	if v.Log.Durable() {
		v.Log.Add(v.Proc.Now, yes)
	}
	t.BeginVote()
	t.Timing.AwaitLog(v.Proc.Now.Mono)
	v.AddVote(t)
	v.Log.Sync(v.logging.Then(t))
}

// DryRun finds whatever Prepare would. It leaves the transaction Failed, or else Confirmed.
func (v *Voter) DryRun(t *txn.Txn) {
	if _, ok := v.decide(t); ok {
		v.Confirm(t)
	}
}

// decide returns the record of a YES, which is nil in memory. For a NO it fails the transaction.
func (v *Voter) decide(t *txn.Txn) (yes []byte, ok bool) {
	yes, no := v.check(t)
	if no != nil {
		t.Fail(no)
		t.NeedReadBarrier()
	}
	return yes, no == nil
}

// check returns the record of a YES, or the reason for a NO. A dry run goes no further, so every such reason belongs here.
func (v *Voter) check(t *txn.Txn) ([]byte, *bus.Failure) {
	if no := cmp.Or(v.Gate.Check(t), v.selfCheck(t), v.Exec.Check(&t.WriteSet)); no != nil {
		return nil, no
	}
	if no := v.Streams.Admit(t); no != nil {
		return nil, no
	}
	if t.Request.Keyed {
		t.WriteSet.Sign(t.ID, t.Request.Result)
		t.Request.Result = ""
	}
	t.LogIndex = v.Log.Index() + 1
	if !v.Log.Durable() {
		return nil, nil
	}
	yes := v.Log.Encode(new(v.Record(t, v.changes[:0])))
	if v.Log.Limited() && !v.hasRoom(t, len(yes)) {
		return nil, v.Monitor.NoRoom(t.Restores())
	}
	return yes, nil
}

func (v *Voter) hasRoom(t *txn.Txn, voteBytes int) bool {
	grows := !t.Restores() && (v.Exec.Growth(&t.WriteSet) > 0 || t.Publishes())
	return v.Log.Admits(v.Proc.Now, voteBytes+v.Streams.Changes.CheckpointBytes(t), grows)
}

// selfCheck refuses a transaction whose writes are not what its operations ask for.
func (v *Voter) selfCheck(t *txn.Txn) *bus.Failure {
	err := v.Exec.Audit(&t.WriteSet)
	if err == nil {
		return nil
	}
	v.Proc.SelfCheckFailures++
	v.Proc.Logger.Error("a transaction has failed the self-check, and is refused: this is a fault in txbus", "branch", v.Proc.Name, "txn", t.ID.String(), "cause", err)
	return v.Proc.Unavailable(node.SelfCheck)
}

// Record returns the record of a transaction's YES. It appends that record's changes to room.
func (v *Voter) Record(t *txn.Txn, room []executor.Change) record.Record {
	return record.Record{
		Kind: record.Vote, Txn: t.ID, Ref: t.Ref, Age: t.Age, LogIndex: t.LogIndex, Tokens: t.Tokens, Values: t.Reads.Values,
		Changes: v.Exec.AppendChanges(room, &t.WriteSet), Extra: t.Extra,
	}
}

// AddVote is the part of a vote that a replay does too.
func (v *Voter) AddVote(t *txn.Txn) {
	v.Txns.AddUndecided(t)
	v.Streams.Events.Voted(t)
}

// voteDurable is called when the append of a YES has succeeded. The transaction may have been decided meanwhile.
func (v *Voter) voteDurable(t *txn.Txn) {
	if t.State() == txn.Voting {
		t.VoteDurable()
		if t.OnePhase() {
			v.Commit(t)
		}
	}
	t.Driver.VoteDurable(t)
}

// GiveUp logs that a Prepared transaction will not commit on its coordinator's word. It does nothing in any other state.
func (v *Voter) GiveUp(t *txn.Txn) {
	if t.State() == txn.Prepared {
		t.GiveUp()
		v.Log.Write(&record.Record{Kind: record.GiveUp, Txn: t.ID})
	}
}

// Describe adds the commits and the failed self-checks to a report. It names no key, since the health probes show it to anyone.
func (v *Voter) Describe(r *nodereport.Report) {
	r.Commits = v.commits
	if n := v.Proc.SelfCheckFailures; n > 0 {
		r.Problems = append(r.Problems, fmt.Sprintf("%s (transactions refused for that: %d): see its log, and report the fault", node.SelfCheck, n))
	}
}
