// Package outcome is how a participant that has voted YES learns whether to commit.
//
// A transaction is committed exactly when every participant has durably voted YES. Usually its coordinator sees that, and sends
// COMMIT or ABORT (outcome.go). If that falls silent, the participants ask each other (resolve.go), and agree even if one of them
// has lost its vote (loss.go).
//
// It imports conflict, logmonitor, process, reply, term, txn and vote.
package outcome

import (
	"github.com/txbus/txbus/branch/internal/conflict"
	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/reply"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/vote"
	"github.com/txbus/txbus/bus"
)

// Resolver learns the outcomes of one term's votes. The caller sets the fields.
type Resolver struct {
	Proc      *process.Process
	Log       *term.Log
	Monitor   *logmonitor.Monitor
	Txns      *txn.Table
	Conflicts *conflict.Arbiter
	Voter     *vote.Voter
	Reply     *reply.Replier
}

// OnCommit hears that every participant has voted YES. The acknowledgement says that this branch will never ask about the
// transaction again, so it waits for the log.
//
// OnControl tells that the COMMIT has come on the control subject, as another participant sends it once the coordinator is long gone.
// The answer then takes the same way, which taps do not show.
func (s *Resolver) OnCommit(r *reply.Request, onControl bool) {
	switch t := r.Record; {
	case r.Snapshot != 0: // it has read a snapshot, and nobody waits to hear of its end
		if t != nil && t.Snapshot != nil {
			s.Voter.Refuse(t, nil)
		}
		return
	case t == nil || !t.Undecided() || t.OnePhase():
	case t.State() == txn.GivenUp:
		s.Resolve(t) // only another participant's answer can still make it commit
		return
	default:
		s.Voter.Commit(t)
	}
	to := s.Reply.Sender(r)
	if onControl {
		to = s.Proc.Subjects.BranchControl(r.From)
	}
	s.Reply.Acknowledge(r, to)
}

// OnAbort hears that the transaction can never commit. It needs no answer: if it is lost, the coordinator's next heartbeat says the
// same. One that overtakes its operations leaves a record. With the state Lost it says only that a participant's vote is lost.
func (s *Resolver) OnAbort(r *reply.Request) {
	switch t := s.Reply.Admit(r); {
	case t == nil:
	case t.Abortable():
		s.Voter.Refuse(t, r.Failure)
	case !t.Undecided() || t.OnePhase():
	case r.State == bus.Lost:
		s.Voter.GiveUp(t)
		s.Resolve(t)
	default:
		s.Voter.Abort(t, txn.Aborted)
	}
}

// OnDoubt hears that the coordinator cannot reach a participant. This branch may, and then knows more than it does.
func (s *Resolver) OnDoubt(r *reply.Request) {
	switch t := r.Record; {
	case t == nil:
	case t.Undecided():
		s.Resolve(t)
		if r.Failure != nil {
			s.Conflicts.MarkInDoubt(t, r.Failure.Branch)
		}
	case !t.HoldsLocks():
		s.Reply.Answer(t)
	}
}
