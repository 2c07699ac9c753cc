// Package barrier is a branch's side of making a snapshot of the whole cluster.
//
// A transaction takes effect at the instant when its last vote becomes durable. From BARRIER until RESUME a branch lets no vote
// count as durable, and RESUME is sent only once every branch has its BARRIER. So the snapshot is the instant of that sending, and a
// transaction is part of it exactly if every participant had its vote before the pause.
//
// It imports conflict, executor, heartbeat, postcommit, process, restore, snapshot, term and txn.
package barrier

import (
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/conflict"
	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/heartbeat"
	"github.com/txbus/txbus/branch/internal/postcommit"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/restore"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
)

// Handler makes the snapshots of one term. The caller sets the fields.
type Handler struct {
	Proc      *process.Process
	Log       *term.Log
	Txns      *txn.Table
	Exec      *executor.Executor[*txn.Txn]
	Status    *heartbeat.Status
	Snapshots *snapshot.Table
	Streams   *postcommit.Streams
	Gate      *restore.Gate
	Conflicts *conflict.Arbiter
	// AnswerForName is hadVoted for a transaction that has a name in place of a coordinator's number.
	AnswerForName func(question *bus.Vote, pausedAt, spread time.Duration) bus.TxnState
}

// Receive handles a BARRIER, a RESUME or a DROP.
func (h *Handler) Receive(from string, m *bus.Message) {
	c := h.Txns.Coordinators.Find(from)
	if token, _ := m.TokenOf(h.Proc.Name); !h.Txns.Current(c, token) {
		return // the owner that gave out the token may be alive, and is the one to answer
	}
	s := h.Snapshots.Find(from, m.Snapshot)
	switch m.Kind {
	case bus.KindBarrier:
		h.onBarrier(c, s, m)
	case bus.KindResume:
		h.onResume(c, s, m)
	default:
		h.Snapshots.Drop(s)
	}
	// A late copy of a BARRIER must not freeze a later state under the same number.
	c.LastSnapshot = max(c.LastSnapshot, m.Snapshot)
}

// onBarrier makes the snapshot, unless it has. Then s is that, or nil if it is gone.
func (h *Handler) onBarrier(c *txn.Coordinator, s *snapshot.Snapshot, m *bus.Message) {
	answer := bus.Message{Kind: bus.KindBarrierAck, Snapshot: m.Snapshot}
	if m.Snapshot > c.LastSnapshot {
		// A coordinator makes one snapshot at a time, so it has given up any earlier one that is still paused.
		if paused := h.Snapshots.Paused(); paused != nil && paused.Coord == c.Name {
			h.Snapshots.Drop(paused)
		}
		h.Conflicts.Settle()
		switch {
		case h.Status.Trouble() != "":
			answer.Failure = h.Status.Refusal()
		case h.Snapshots.Paused() != nil:
			// Pauses that overlapped could keep a writer waiting for ever.
			answer.SetCollided()
			answer.Failure = h.Proc.Failure(bus.Busy, "another snapshot is being made")
		case h.Snapshots.Full():
			answer.Failure = h.Proc.Failure(bus.Busy, fmt.Sprintf("branch %s keeps %d snapshots already", h.Proc.Name, h.Snapshots.Len()))
		default:
			s = h.freeze(c, m.Snapshot, m.MaxPause())
		}
	}
	switch {
	case s != nil && s == h.Snapshots.Paused():
		answer.Votes = s.Votes
	case answer.Failure != nil:
	case s == nil && m.Snapshot == c.LastSnapshot:
		answer.SetCollided()
		answer.Failure = h.Proc.Failure(bus.Busy, "it has refused that snapshot, or given it up")
	default:
		return
	}
	h.Proc.Port.Send(c.Inbox, &answer)
}

// freeze makes a snapshot of the keys, pauses the votes, and notes those that are durable and undecided. Those that are still on their
// way into the log count as later.
func (h *Handler) freeze(c *txn.Coordinator, n uint64, pause time.Duration) *snapshot.Snapshot {
	view := h.Exec.View(h.Log.Clock(h.Proc.Now))
	s := h.Snapshots.Make(h.Proc.Now, c.Name, n, view, pause)
	s.Events, s.NextChange = h.Streams.Events.Outbox.Freeze(), h.Streams.Changes.Feed.Next()
	s.Restoring = h.Gate.ClosedToSnapshot(h.Txns.Undecided())
	h.Log.Pause()
	for _, t := range h.Txns.Undecided() {
		if t.DurablyUndecided() {
			h.note(s, view, t)
		}
	}
	return s
}

func (h *Handler) note(s *snapshot.Snapshot, view *executor.View, t *txn.Txn) {
	writes := h.Exec.Note(view, &t.WriteSet)
	if writes == nil && t.Events == nil {
		return
	}
	t.Noted = true
	t.Retain()
	s.Note(t.ID, t, cmp.Or(writes, &executor.Writes{}))
	s.Votes = t.Driver.AppendQuestions(s.Votes, t)
}

// onResume ends the pause, and answers the other branches' questions.
func (h *Handler) onResume(c *txn.Coordinator, s *snapshot.Snapshot, m *bus.Message) {
	if s == nil {
		why := cmp.Or(h.Snapshots.Evicted(c.Name, m.Snapshot), h.Proc.Unavailable("it could not wait for the other branches when the snapshot began"))
		h.Proc.Port.Send(c.Inbox, &bus.Message{Kind: bus.KindResumed, Snapshot: m.Snapshot, Failure: why})
		return
	}
	if s == h.Snapshots.Paused() {
		s.Votes = make([]bus.Vote, len(m.Votes))
		for i := range m.Votes {
			s.Votes[i] = bus.Vote{Txn: m.Votes[i].Txn, State: h.hadVoted(&m.Votes[i], s.MadeAt, m.BarrierSpread())}
		}
		h.Snapshots.EndPause()
	}
	answer := func() {
		s.Confirmed = true
		if !s.Closed() {
			h.Proc.Port.Send(c.Inbox, &bus.Message{Kind: bus.KindResumed, Snapshot: s.N, Votes: s.Votes})
		}
	}
	if s.Confirmed {
		answer()
	} else {
		h.Log.ReadBarrier(answer) // another owner would have gone on committing during the pause
	}
}

// hadVoted answers a question about a vote, at the end of a pause. If the transaction commits and the answer is Prepared, its vote
// here was durable before that pause. So a commit that has been forgotten needs no record. Spread is the most by which the branches'
// pauses have begun apart.
func (h *Handler) hadVoted(q *bus.Vote, pausedAt, spread time.Duration) bus.TxnState {
	if q.Txn.N == 0 {
		return h.AnswerForName(q, pausedAt, spread)
	}
	switch t, c := h.Txns.Find(q.Txn), h.Txns.Coordinators.Find(q.Txn.Coord); {
	case h.Log.Lacks(q.Token):
		return bus.Unknown
	case t == nil && h.Txns.Current(c, q.Token) && !c.Progress.Finished(q.Txn.N):
		return bus.Running
	case t != nil && (t.Abortable() || t.State() == txn.Voting || t.State() == txn.Aborted):
		return bus.Running
	}
	return bus.Prepared
}
