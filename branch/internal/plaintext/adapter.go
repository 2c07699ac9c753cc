// Package plaintext is the adapter for transactions that are sent to a branch as text, such as "tx42 DEPOSIT foo 10". It turns each
// line into the steps that any transaction takes. The rest of the branch knows it only as a txn.Driver, a recovery.Named, and the
// hooks that package participant sets.
//
// The sender is the coordinator of such a transaction. It sends no heartbeats, so until it has prepared it may get in nobody's way:
// it never waits, and any other transaction preempts it. Nor has it a fencing token, and a former owner hears its requests too. So
// every answer waits for a read barrier.
//
// It imports script, and the packages that a transaction passes through, but for those of coordinators.
package plaintext

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/txbus/txbus/branch/internal/conflict"
	"github.com/txbus/txbus/branch/internal/contention"
	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/heartbeat"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/postcommit"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/restore"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/vote"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/script"
)

var maxOpenBytes = threshold.New("plaintext.maxOpenBytes", 64<<20, 600)

// noSuchName is the answer about a transaction that may have committed long ago, and so is no ABORTED.
const noSuchName = "ERROR there is no transaction "

// Deps is what an Adapter works on.
type Deps struct {
	Proc       *process.Process
	Log        *term.Log
	Monitor    *logmonitor.Monitor
	Txns       *txn.Table
	Exec       *executor.Executor[*txn.Txn]
	Locks      *lock.Table[*txn.Txn]
	Status     *heartbeat.Status
	Snapshots  *snapshot.Table
	Streams    *postcommit.Streams
	Gate       *restore.Gate
	Conflicts  *conflict.Arbiter
	Contention *contention.Counter
	Voter      *vote.Voter
}

// Adapter serves the plain text of one term. Make one with New.
type Adapter struct {
	Deps
	Names *Names

	// The requests that wait for the end of a snapshot's pause.
	deferred      []deferred
	deferredBytes int
}

// New returns an Adapter.
func New(deps Deps) *Adapter {
	return &Adapter{Deps: deps, Names: newNames(deps.Proc, deps.Log, deps.Monitor, deps.Txns)}
}

// Receive handles one line, and answers it on the reply subject.
func (a *Adapter) Receive(reply string, text []byte) {
	defer a.Conflicts.Settle()
	if a.Snapshots.Paused() != nil {
		a.postpone(reply, text)
		return
	}
	req, err := script.ParseBranchRequest(text)
	s := a.Names.byName[req.Txn]
	trouble := cmp.Or(a.Proc.LogTrouble(), a.Status.Trouble())
	switch {
	case err != nil && !abortedByBadLine(s, req.Action):
		a.Proc.Port.Reject(reply, err.Error())
	case trouble != "":
		a.Proc.Port.Answer(reply, "ERROR "+a.Proc.Unavailable(trouble).String())
	case err != nil:
		a.Proc.Port.Malformed++
		a.answer(reply, a.operate(s, &req, limits.Refusal(err)))
	case req.Action == script.Operate:
		a.answer(reply, a.operate(s, &req, nil))
	case req.Action == script.Abort:
		a.answer(reply, a.abort(s, req.Txn))
	default:
		a.answer(reply, a.finish(s, &req))
	}
}

// answer sends a text once the records so far are durable, which is a read barrier too.
func (a *Adapter) answer(reply, text string) {
	a.Log.Sync(func() {
		if !a.Proc.Port.Answer(reply, text) {
			a.Proc.Port.Answer(reply, "ERROR the answer is larger than the NATS server's max_payload")
		}
	})
}

// abortedByBadLine reports whether a bad line aborts the transaction of its name, where s is what the name stands for so far, or
// nil. Only an operation opens one: a bad COMMIT may be about a commit that has been forgotten.
func abortedByBadLine(s *session, action script.Action) bool {
	if s == nil || s.txn.HasCommitted() {
		return action == script.Operate
	}
	return !s.txn.Undecided()
}

// operate performs a request's operation. With a failure it aborts instead: a bad line is never skipped.
func (a *Adapter) operate(s *session, req *script.BranchRequest, f *bus.Failure) (answer string) {
	switch {
	case s == nil && !a.Names.makeRoom():
		return fmt.Sprintf("ERROR busy: %d plain-text transactions are open or aborted; end some with ABORT", a.Names.room())
	case s == nil || s.txn.HasCommitted():
		s = a.Names.begin(req.Txn)
	case s.txn.Undecided():
		return "ERROR " + req.Txn + " has prepared: it takes only COMMIT or ABORT"
	case !s.txn.Running():
		return s.aborted()
	}
	var reads executor.Reads
	if f == nil {
		f = a.perform(s, &req.Op, &reads)
	}
	switch {
	case f != nil:
		a.Voter.Refuse(s.txn, f)
		return s.aborted()
	case len(reads.Values) > 0:
		return "OK " + script.FormatValue(&reads.Values[0], "")
	}
	return "OK"
}

func (a *Adapter) perform(s *session, op *bus.Op, reads *executor.Reads) *bus.Failure {
	t := s.txn
	if err := s.usage.Add(op); err != nil { // no coordinator has checked the limits
		return limits.Refusal(err)
	}
	if f := a.Gate.CheckOp(t, op); f != nil {
		return f
	}
	t.Request.Received++
	if s.charge(op) > a.Proc.Thresholds.Of(maxOpenBytes) {
		return &bus.Failure{Cause: bus.Busy, Detail: "open plain-text transactions may hold 64 MiB in all"}
	}
	if target := op.Verb.Spec().Target; target == bus.TargetSubject || target == bus.TargetTransaction {
		return a.Streams.Carry(t, op)
	}
	r := a.Exec.Perform(&t.WriteSet, op, a.Proc.Now.Wall, reads)
	invariant.Check(r.Progress != executor.Yielded, "plain text has no operation that yields")
	switch r.Progress {
	case executor.Done:
		a.Exec.AddExpected(&t.WriteSet, []bus.Op{*op})
	case executor.Waiting:
		a.Contention.Refused(r.Awaited.Name)
		return &bus.Failure{Cause: bus.Busy, Branch: a.Proc.Name, Name: r.Awaited.Name, Detail: "another transaction has locked it"}
	default:
	}
	return r.Failure
}

// finish handles PREPARE and COMMIT. A COMMIT without a PREPARE does both.
func (a *Adapter) finish(s *session, req *script.BranchRequest) (answer string) {
	commit := req.Action == script.Commit
	switch {
	case s == nil && (commit || a.Names.overflowed):
		return noSuchName + req.Txn
	case s == nil:
		return "NO"
	case s.txn.State() == txn.Aborted:
		return s.aborted()
	case s.txn.Running():
		a.prepare(s, req.Count)
	}
	switch t := s.txn; {
	case t.State() == txn.Aborted && commit:
		return s.aborted()
	case t.State() == txn.Aborted:
		return "NO"
	case !commit:
		return "YES"
	case t.Undecided():
		a.Voter.Commit(t)
	}
	return "OK"
}

// prepare leaves a transaction Voting or Aborted. Count, unless it is zero, is how many operations its sender has sent.
func (a *Adapter) prepare(s *session, count uint64) {
	t := s.txn
	if seen := t.Request.Received; count != 0 && count != seen {
		a.Voter.Refuse(t, &bus.Failure{Cause: bus.Invalid, Detail: "the branch has seen " + strconv.FormatUint(seen, 10) + " operations"})
		return
	}
	s.stopRunning()
	s.votedAt = a.Proc.Now.Mono
	a.Voter.Prepare(t)
	if t.State() == txn.Failed {
		a.Voter.Refuse(t, nil)
	}
}

func (a *Adapter) abort(s *session, name string) (answer string) {
	switch {
	case s == nil && a.Names.overflowed:
		return noSuchName + name
	case s == nil:
	case s.txn.HasCommitted():
		return "ERROR " + name + " has committed"
	case s.txn.Undecided():
		a.Voter.Abort(s.txn, txn.Aborted)
		a.Names.free(s) // the abort's record frees the name in a replay
	default:
		a.Voter.Refuse(s.txn, nil)
		a.Names.freeAndLog(s)
	}
	return "ABORTED"
}

// OnOperatorAbort is `txbus abort`. Unlike the sender's own ABORT it leaves the name aborted, so that the sender finds out. A
// transaction that has voted is its sender's to decide.
func (a *Adapter) OnOperatorAbort(name, reply string) {
	answer := bus.Aborted.String()
	switch s := a.Names.byName[name]; {
	case s == nil || !s.txn.HoldsLocks():
		answer = node.NotOpen
	case s.txn.Undecided():
		answer = bus.Prepared.String()
	default:
		a.Voter.Refuse(s.txn, &bus.Failure{Cause: bus.Canceled, Detail: node.ByOperator})
	}
	a.Log.ReadBarrier(func() { a.Proc.Port.Answer(reply, answer) })
}

// Preempt aborts the plain-text transactions that a lock request waits for, if they have not voted.
func (a *Adapter) Preempt(waiting *lock.Request[*txn.Txn]) {
	if a.Names.running == 0 {
		return
	}
	for _, held := range a.Locks.Holders(waiting.Name) {
		if s, ours := held.Owner.Driver.(*session); ours && s.running && a.Locks.Blocks(held, waiting) {
			a.Contention.Wounded(s.txn, waiting.Name)
			a.Voter.Refuse(s.txn, &bus.Failure{Cause: bus.Wounded, Branch: a.Proc.Name, Name: waiting.Name, Rival: waiting.Owner.ID})
		}
	}
}
