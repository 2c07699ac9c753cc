package outcome

import (
	"slices"

	"github.com/txbus/txbus/branch/internal/reply"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/node"
)

// Once PREPARE is out, nobody may simply abort a transaction. They ask each participant to RESOLVE: to say that it has voted, or
// else to refuse for good. One refusal means abort, and YES from all means commit.

// doubtAfter is how many rounds of asking go unanswered before those who wait for the transaction are told "unavailable".
const doubtAfter = 4

// OnResolve answers that question.
func (s *Resolver) OnResolve(r *reply.Request) {
	to := s.Reply.Sender(r)
	t := s.Reply.Admit(r)
	if t == nil {
		return
	}
	t.Retain() // the answer may wait for the log
	switch {
	case t.Abortable():
		s.Voter.Refuse(t, r.Failure)
		if r.Failure != nil && to != t.Coordinator.Inbox {
			s.Reply.Answer(t)
		}
	case t.State() == txn.Voting:
		s.Log.ReadBarrier(func() { s.Reply.AnswerTo(t, to) })
		return
	case t.HasCommitted() && r.State == bus.Lost: // see loss.go
		s.Log.ReadBarrier(func() { s.Proc.Port.Send(to, &bus.Message{Kind: bus.KindResult, Txn: t.ID, State: bus.Committed}) })
		return
	}
	s.Reply.AnswerTo(t, to)
}

// Resolve begins to ask the other participants about an undecided vote, unless it has begun or there are none.
func (s *Resolver) Resolve(t *txn.Txn) {
	invariant.Check(t.Undecided(), "only an undecided vote is resolved")
	if t.Resolution != nil || t.OnePhase() {
		return
	}
	t.Resolution = &txn.Resolution{}
	if own, _ := (&bus.Message{Tokens: t.Tokens}).TokenOf(s.Proc.Name); s.Log.OfEarlierTerm(own) {
		t.Resolution.Why = node.Handover(s.Proc.Name, "it has restarted")
	}
	for _, token := range t.Tokens {
		if token.Branch != s.Proc.Name && node.Decides(token) {
			t.Resolution.Voters = append(t.Resolution.Voters, txn.Voter{Token: token})
		}
	}
	s.AskAgain(t)
	s.Txns.Watchlist.Add(s.Proc.Now, t)
}

// AskAgain makes the next round of asking, if the transaction is being resolved. Its own vote must be durable before that can count.
func (s *Resolver) AskAgain(t *txn.Txn) {
	r := t.Resolution
	if r == nil || !t.DurablyUndecided() {
		return
	}
	for i := range r.Voters {
		if v := &r.Voters[i]; s.Abandoned(t, v.Token) {
			v.Answer = bus.Lost
			s.Voter.GiveUp(t)
		}
	}
	if s.conclude(t) {
		return
	}
	// One that has answered is asked again: it may have heard since from a participant that this one cannot reach.
	for _, v := range r.Voters {
		s.ask(t, v)
	}
	r.Rounds++
	if r.Rounds > doubtAfter {
		s.Conflicts.MarkInDoubt(t, awaited(t).Token.Branch)
	}
}

func (s *Resolver) ask(t *txn.Txn, v txn.Voter) {
	to, tokens := s.Proc.Subjects.Ops(v.Token.Branch), []bus.FencingToken{v.Token}
	question := bus.Message{Kind: bus.KindResolve, Txn: t.ID, Tokens: tokens, Failure: t.Resolution.Why}
	if t.State() == txn.GivenUp {
		question.State = bus.Lost
		if v.Answer != bus.Lost {
			s.Proc.Port.Request(to, &bus.Message{Kind: bus.KindAbort, Txn: t.ID, State: bus.Lost, Tokens: tokens})
		}
	}
	s.Proc.Port.Request(to, &question)
}

// awaited returns a voter without whose answer the transaction cannot be decided, or nil.
func awaited(t *txn.Txn) *txn.Voter {
	for i := range t.Resolution.Voters {
		if v := &t.Resolution.Voters[i]; v.Answer == bus.Running || t.State() == txn.GivenUp && v.Answer != bus.Lost {
			return v
		}
	}
	return nil
}

// conclude ends a transaction if no answer is awaited, and reports whether it did.
func (s *Resolver) conclude(t *txn.Txn) bool {
	switch {
	case awaited(t) != nil:
		return false
	case t.State() == txn.GivenUp:
		s.Voter.Abort(t, txn.Lost)
	default:
		s.Voter.Commit(t)
	}
	return true
}

// OnAnswer hears another participant's answer to a RESOLVE. The transaction may be nil.
func (s *Resolver) OnAnswer(t *txn.Txn, from string, m *bus.Message) {
	if t == nil || t.Resolution == nil || !t.DurablyUndecided() {
		return
	}
	if t.State() == txn.GivenUp && m.Provisional() {
		return // it answers a question from before the giving up: see loss.go
	}
	at := slices.IndexFunc(t.Resolution.Voters, func(v txn.Voter) bool { return v.Token.Branch == from })
	if at < 0 || s.Abandoned(t, t.Resolution.Voters[at].Token) {
		return // a branch that has been forgotten may not know it yet, and the others go on without its word
	}
	switch v := &t.Resolution.Voters[at]; m.State {
	case bus.Committed:
		s.Voter.Commit(t)
	case bus.Aborted, bus.TooOld:
		// A commit is forgotten only after every participant has logged it, and this one has not.
		s.Voter.Abort(t, txn.Aborted)
	case bus.Prepared, bus.Lost:
		v.Answer = max(v.Answer, m.State)
		if m.State == bus.Lost {
			s.Voter.GiveUp(t)
		}
		s.conclude(t)
	default:
	}
}
