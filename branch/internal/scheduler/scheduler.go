// Package scheduler runs a coordinator's requests at a branch: it admits an EXECUTE, has its operations performed one after another,
// parks it while one must wait, and then votes or answers. What an operation does to a key is package executor's.
//
// It imports the packages that perform operations, and conflict, reply and vote.
package scheduler

import (
	"errors"
	"slices"
	"unicode/utf8"

	"github.com/txbus/txbus/branch/internal/budget"
	"github.com/txbus/txbus/branch/internal/conflict"
	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/heartbeat"
	"github.com/txbus/txbus/branch/internal/postcommit"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/reply"
	"github.com/txbus/txbus/branch/internal/restore"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/vote"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/once"
)

// maxKeyBytes holds a name and its branch.
const maxKeyBytes = bus.MaxNameBytes + 64

// Deps is what a Scheduler works on.
type Deps struct {
	Proc      *process.Process
	Txns      *txn.Table
	Exec      *executor.Executor[*txn.Txn]
	Status    *heartbeat.Status
	Snapshots *snapshot.Table
	Streams   *postcommit.Streams
	Gate      *restore.Gate
	Budget    *budget.Budget
	Conflicts *conflict.Arbiter
	Voter     *vote.Voter
	Reply     *reply.Replier
}

// Scheduler runs the requests of one term. Make one with New.
type Scheduler struct {
	Deps

	// The requests that are Suspended, but for those in the Budget's queue and those that wait for a stream.
	yielded []*txn.Txn // take turns at the time slices
	readers []reader   // wait for a vote that may be part of their snapshot

	evictions node.Timer
}

// New returns a Scheduler.
func New(deps Deps) *Scheduler { return &Scheduler{Deps: deps} }

// OnExecute handles an EXECUTE. For a copy of one that it has had, it repeats the answer.
func (x *Scheduler) OnExecute(r *reply.Request) {
	t := x.Reply.Admit(r)
	if t == nil {
		return
	}
	t.Coordinator.Silent = 0
	received := t.Request.Received
	fresh := r.OpCount() > received || r.OpCount() == received && r.End != bus.EndOpen && t.Request.End == bus.EndOpen
	if !fresh || !t.Running() {
		x.Reply.Repeat(t, t.Coordinator.Inbox)
		return
	}
	noteForVote(t, r)
	f := x.objection(t, r)
	if f == nil && r.Snapshot != 0 {
		f = x.joinSnapshot(t, r)
	}
	if f != nil {
		x.Reply.Refuse(t, f)
		return
	}
	x.begin(t, r)
	x.run(t)
}

// noteForVote keeps what a request that ends in a vote has for that.
func noteForVote(t *txn.Txn, r *reply.Request) {
	if r.End == bus.EndPrepare {
		t.Ref = r.Ref
		t.Coordinator.IndexRef(t)
	}
	if r.End == bus.EndPrepare || r.End == bus.EndDryRun {
		t.Tokens = r.Tokens
		if r.Metadata != nil {
			x := t.EnsureExtra()
			x.Memo, x.Others = r.Metadata.Memo, r.Metadata.Others
		}
	}
}

// objection returns why a fresh request cannot be run, or nil.
func (x *Scheduler) objection(t *txn.Txn, r *reply.Request) *bus.Failure {
	ofSnapshot := r.Snapshot != 0
	switch {
	case x.Status.Trouble() != "":
		return x.Status.Refusal()
	case ofSnapshot && r.End != bus.EndOpen, t.Request.Received > 0 && ofSnapshot != (t.Snapshot != nil):
		x.Proc.Port.Malformed++
		return x.Proc.Failure(bus.Invalid, "a snapshot's reader can do nothing else")
	case t.Blocked() || t.Request.End != bus.EndOpen || r.OpCount() != t.Request.Received+uint64(len(r.Ops)):
		return x.Proc.Unavailable("it has missed an operation")
	case r.End == bus.EndPrepare && t.Coordinator.Fenced(r.Ref.Session):
		return x.Proc.Unavailable("it has told the client that this will not commit")
	}
	if err := checkRequest(t, r); err != nil {
		x.Proc.Port.Malformed++
		return x.Proc.Failure(bus.Invalid, err.Error())
	}
	return nil
}

func checkRequest(t *txn.Txn, r *reply.Request) error {
	if t.Request.Whole && len(r.Ops) > 0 {
		return errors.New("a whole transaction has had all its operations")
	}
	if r.KeepsValues() && len(r.Ops) > 0 {
		return errors.New("a request that keeps the values of the last has no operations of its own")
	}
	for i := range r.Ops {
		if err := r.Ops[i].Check(); err != nil {
			return err
		}
	}
	if r.Metadata != nil {
		if err := checkMetadata(r.Metadata); err != nil {
			return err
		}
	}
	return once.CheckResult(r.Result)
}

func checkMetadata(m *bus.Metadata) error {
	malformed := func(key string) bool { return len(key) > maxKeyBytes || !utf8.ValidString(key) }
	if len(m.Others) > limits.MaxCounterparties || slices.ContainsFunc(m.Others, malformed) {
		return errors.New("the transaction's other accounts are malformed")
	}
	return (&bus.Op{Verb: bus.Memo, Text: m.Memo}).Check()
}

// joinSnapshot has a transaction read a snapshot, or returns why it cannot.
func (x *Scheduler) joinSnapshot(t *txn.Txn, r *reply.Request) *bus.Failure {
	s := x.Snapshots.Find(t.ID.Coord, r.Snapshot)
	if s == nil || !s.Confirmed {
		return x.Snapshots.Gone(t.ID.Coord, r.Snapshot)
	}
	t.Snapshot = s
	s.Exclude(r.Votes)
	return nil
}

// begin makes a request the transaction's latest.
func (x *Scheduler) begin(t *txn.Txn, r *reply.Request) {
	q, first := &t.Request, t.Request.Received == 0
	whole := first && (r.End == bus.EndPrepare || r.Whole)
	if first {
		q.Whole, q.Keyed = whole, r.Ops.IdempotencyKey() != nil
	}
	q.Received, q.Ops, q.Done, q.End, q.Result = r.OpCount(), r.Ops, 0, r.End, r.Result
	t.Timing = txn.Timing{}
	if !r.KeepsValues() {
		x.Budget.Free(t)
	}
	t.WriteSet.Grow(len(q.Ops))
	if whole {
		x.Exec.Plan(&t.WriteSet, q.Ops)
	}
}

// run performs the request's remaining operations, until one must wait, and then ends the request as it has asked.
func (x *Scheduler) run(t *txn.Txn) {
	q := &t.Request
	for ; q.Done < len(q.Ops); q.Done++ {
		switch progress, f := x.performWithinBudget(t); progress {
		case executor.Done:
		case executor.Failed:
			x.fail(t, f)
			return
		default:
			invariant.Check(t.Blocked(), "an operation that is not done has parked its transaction")
			return
		}
	}
	x.Exec.AddExpected(&t.WriteSet, q.Ops)
	if q.End == bus.EndOpen && q.Ops.IdempotencyKey() != nil {
		t.NeedReadBarrier() // "the key is new" lets another branch's failure stand
	}
	q.Ops = nil
	switch q.End {
	case bus.EndPrepare:
		x.prepare(t)
		return
	case bus.EndDryRun:
		x.Voter.DryRun(t)
	case bus.EndConfirm:
		x.Voter.Confirm(t)
	default:
	}
	x.Reply.Answer(t)
}

// prepare votes. A NO is answered at once, and a YES when it is durable.
func (x *Scheduler) prepare(t *txn.Txn) {
	if events := &x.Streams.Events; events.NeedsLimits(t) {
		t.Suspend()
		events.AwaitLimits(func() { x.resume(t) })
		return
	}
	x.Voter.Prepare(t)
	if t.State() == txn.Failed {
		x.Reply.Answer(t)
	}
}

func (x *Scheduler) fail(t *txn.Txn, f *bus.Failure) {
	t.Fail(f)
	if t.Snapshot == nil { // a snapshot has had its read barrier
		t.NeedReadBarrier()
	}
	x.Reply.Answer(t)
}

// OnProbe repeats an answer. That a request still waits is said off the subjects that people tap.
func (x *Scheduler) OnProbe(r *reply.Request) {
	switch t := r.Record; {
	case t == nil:
		if !x.Txns.Current(x.Txns.Coordinators.Find(r.Txn.Coord), r.Token) {
			x.Reply.AnswerStale(r)
		}
	case t.Blocked():
		x.Reply.Repeat(t, t.Coordinator.Control)
	default:
		x.Reply.Repeat(t, t.Coordinator.Inbox)
	}
}
