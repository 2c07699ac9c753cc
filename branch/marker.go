package branch

import (
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// A transaction takes effect at the instant when its last vote lands. From MARK until RESUME a branch lets none land, and
// RESUME is sent only once all have their MARK. So the cut is the instant of that sending, and a transaction is part of it
// exactly if every participant had its vote before the pause.

func (p *participant) receiveForCut(from string, m *bus.Message) {
	c := p.peers.find(from)
	if token, _ := m.TokenOf(p.cfg.Name); c == nil || !p.current(c, token) {
		return // the owner of that pin may be alive, and is the one to answer
	}
	cut := p.cuts.Find(from, m.Snapshot)
	switch m.Kind {
	case bus.KindBarrier:
		p.onMark(c, cut, m)
	case bus.KindResume:
		p.onResume(c, cut, m)
	default:
		p.cuts.Drop(func(other *snapshot.Snapshot) bool { return other == cut })
	}
	// A late copy of a MARK must not freeze a later state under the same number.
	c.lastCut = max(c.lastCut, m.Snapshot)
}

func (p *participant) onMark(c *peer, cut *snapshot.Snapshot, m *bus.Message) {
	answer := bus.Message{Kind: bus.KindBarrierAck, Snapshot: m.Snapshot}
	if m.Snapshot > c.lastCut {
		// A coordinator makes one cut at a time, so it has given up any earlier one that is still paused.
		p.cuts.Drop(func(other *snapshot.Snapshot) bool { return other == p.cuts.Paused() && other.Coord == c.name })
		p.settle()
		switch {
		case p.peers.trouble != "":
			answer.Failure = p.peers.refusal()
		case p.cuts.Paused() != nil:
			// Pauses that overlapped could keep a writer waiting for ever.
			answer.Retry, answer.Failure = true, &bus.Failure{Cause: bus.Busy, Branch: p.cfg.Name, Detail: "another snapshot is being made"}
		case p.cuts.Full():
			answer.Failure = &bus.Failure{Cause: bus.Busy, Branch: p.cfg.Name, Detail: fmt.Sprintf("branch %s keeps %d snapshots already", p.cfg.Name, p.cuts.Len())}
		default:
			cut = p.makeCut(c, m.Snapshot, time.Duration(m.Age))
		}
	}
	switch {
	case cut != nil && cut == p.cuts.Paused():
		answer.Votes = cut.Votes
	case answer.Failure != nil:
	case cut == nil && m.Snapshot == c.lastCut:
		answer.Retry, answer.Failure = true, &bus.Failure{Cause: bus.Busy, Branch: p.cfg.Name, Detail: "it has refused that snapshot, or given it up"}
	default:
		return
	}
	p.port.Send(c.inbox, &answer)
}

// makeCut freezes the keys, and notes the votes that have landed and are undecided. Those still on their way count as later.
func (p *participant) makeCut(c *peer, n uint64, pause time.Duration) *snapshot.Snapshot {
	view := p.exec.View(p.log.Clock(p.now))
	cut := p.cuts.Make(p.now, c.name, n, view, pause)
	cut.Events, cut.NextChange = p.outbox.Freeze(), p.feed.Next()
	cut.Restoring = p.gate.forCut()
	p.log.Pause()
	for _, t := range p.voted.txns {
		if t.state == prepared {
			p.note(cut, view, t)
		}
	}
	return cut
}

func (p *participant) note(cut *snapshot.Snapshot, view *executor.View, t *txn) {
	writes := p.exec.Note(view, &t.writeSet)
	if writes == nil && t.eventBatch == nil {
		return
	}
	writes = cmp.Or(writes, &executor.Writes{})
	t.noted = true
	cut.Note(t.id, t, writes)
	if t.peer == nil {
		cut.Votes = append(cut.Votes, bus.Vote{Txn: t.id, Age: int64(p.plain.preparedFor(t))})
	}
	for _, token := range t.tokens {
		// One that does not decide has voted before any that does was asked to.
		if token.Branch != p.cfg.Name && node.Decides(token) {
			cut.Votes = append(cut.Votes, bus.Vote{Txn: t.id, Token: token})
		}
	}
}

func (p *participant) onResume(c *peer, cut *snapshot.Snapshot, m *bus.Message) {
	if cut == nil {
		why := cmp.Or(p.cuts.Evicted(c.name, m.Snapshot), p.unavailable("it could not wait for the other branches when the snapshot began"))
		p.port.Send(c.inbox, &bus.Message{Kind: bus.KindResumed, Snapshot: m.Snapshot, Failure: why})
		return
	}
	if cut == p.cuts.Paused() {
		cut.Votes = make([]bus.Vote, len(m.Votes))
		for i := range m.Votes {
			cut.Votes[i] = bus.Vote{Txn: m.Votes[i].Txn, Standing: p.hadVoted(&m.Votes[i], cut, time.Duration(m.Age))}
		}
		p.cuts.EndPause()
	}
	answer := func() {
		cut.Confirmed = true
		if !cut.Closed() {
			p.port.Send(c.inbox, &bus.Message{Kind: bus.KindResumed, Snapshot: cut.N, Votes: cut.Votes})
		}
	}
	if cut.Confirmed {
		answer()
	} else {
		p.prove(answer) // another owner would have gone on committing during the pause
	}
}

// hadVoted answers a question about a vote, at the end of a pause. If the transaction commits and the answer is Prepared,
// its vote here had landed before that pause. So a commit that has been forgotten needs no record. Spread is the most by
// which the branches' markers lie apart.
func (p *participant) hadVoted(q *bus.Vote, cut *snapshot.Snapshot, spread time.Duration) bus.Standing {
	if q.Txn.N == 0 {
		return p.plain.hadCommitted(q.Txn.Coord, cut.MadeAt, time.Duration(q.Age), spread)
	}
	switch t, c := p.find(q.Txn), p.peers.find(q.Txn.Coord); {
	case p.standingOfUnknown(q.Token) == bus.Lost:
		return bus.Unknown
	case t == nil && c != nil && p.current(c, q.Token) && !c.progress.Finished(q.Txn.N):
		return bus.Running
	case t != nil && (t.state < prepared || t.state == ended && t.standing == bus.Aborted):
		return bus.Running
	}
	return bus.Prepared
}

// resumeVotes ends a pause.
func (p *participant) resumeVotes() {
	p.log.Resume()
	p.plain.resume()
}

// dropCuts lets go of a coordinator's cuts that match.
func (p *participant) dropCuts(c *peer, match func(n uint64) bool) {
	p.cuts.Drop(func(cut *snapshot.Snapshot) bool { return cut.Coord == c.name && match(cut.N) })
}

// Fate is part of snapshot.Voter.
func (t *txn) Fate(cutAge time.Duration) (fate bus.Standing, doubt string) {
	switch {
	case t.state == ended:
		return bus.Aborted, ""
	case t.state == committed && t.logged:
		return bus.Committed, ""
	case t.doubt != nil:
		return bus.Prepared, "is in doubt until branch " + t.doubt.Branch + " is back"
	case t.peer == nil && t.state == prepared && cutAge >= abandonedTime:
		return bus.Prepared, "has committed elsewhere, and waits for its sender's COMMIT here"
	}
	return bus.Prepared, ""
}
