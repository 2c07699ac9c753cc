package branch

import (
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// A transaction is committed exactly when every participant has durably voted YES. So once PREPARE is
// out, nobody may simply abort it. They ask each participant to resolve: to say that it has voted, or
// else to refuse for good. One refusal means abort, and YES from all means commit.

// doubtAfter is how many rounds of asking go unanswered before waiters are told "unavailable".
const doubtAfter = 4

// resolution is a prepared participant's own asking of the others.
type resolution struct {
	voters []voter
	rounds int
	why    *bus.Failure // for a participant that has not voted to give its coordinator, or nil
}

// voter is another participant whose vote counts, and what it has answered: nothing yet, Prepared or Lost.
type voter struct {
	token  bus.FencingToken
	answer bus.Standing
}

// awaited returns a voter without whose answer the transaction cannot be settled, or nil.
func (t *txn) awaited() *voter {
	for i := range t.resolution.voters {
		if v := &t.resolution.voters[i]; v.answer == bus.Running || t.givenUp && v.answer != bus.Lost {
			return v
		}
	}
	return nil
}

func (p *participant) onResolve(r *request) {
	t, to := r.txn, p.replyTo(r)
	if t == nil {
		t = p.admit(r)
	}
	if t == nil {
		return
	}
	t.asked = true
	switch t.state {
	case running, failed:
		p.refuse(t, r.Failure)
		if r.Failure != nil && to != t.peer.inbox {
			p.answer(t, t.peer.inbox)
		}
	case voting:
		p.prove(func() { p.answer(t, to) })
		return
	case committed:
		if r.Standing == bus.Lost {
			p.prove(func() { p.port.Send(to, &bus.Message{Kind: bus.KindResult, Txn: t.id, Standing: bus.Committed}) })
			return
		}
	default:
	}
	p.answer(t, to)
}

// answerStale answers for a transaction that has no record here, and whose pin is not current. It can
// never prepare; the question is whether it once did.
func (p *participant) answerStale(r *request) {
	m := &bus.Message{Kind: bus.KindResult, Txn: r.Txn, Standing: p.standingOfUnknown(r.token)}
	m.Failure = p.unavailable("it has restarted")
	m.Failure.Handover = p.succeeds(r.token)
	if p.ownsTenure(r.token) {
		m.Failure = p.lostTouch()
	}
	to := p.replyTo(r)
	p.prove(func() { p.port.Send(to, m) })
}

// standingOfUnknown holds only with a proof of ownership. A pin from a later epoch then shows that the log has lost
// its end. Without one it may show that this owner has been replaced, and the append that is tried for it fences it.
func (p *participant) standingOfUnknown(token bus.FencingToken) bus.Standing {
	switch {
	case !p.cfg.Durable && token.Epoch != p.log.Epoch(), !p.ownsLog(token), token.Epoch > p.log.Epoch(), token.LogIndex > p.log.Index():
		return bus.Lost
	case p.forgotten > token.LogIndex:
		return bus.TooOld
	}
	return bus.Aborted
}

// startResolving settles a transaction that has voted, without its coordinator.
func (p *participant) startResolving(t *txn) {
	if t.resolution != nil || t.onePhase() {
		return
	}
	t.resolution = &resolution{}
	if token, _ := (&bus.Message{Tokens: t.tokens}).TokenOf(p.cfg.Name); p.succeeds(token) {
		t.resolution.why = node.Handover(p.cfg.Name, "it has restarted")
	}
	for _, token := range p.others(t) {
		if node.Decides(token) {
			t.resolution.voters = append(t.resolution.voters, voter{token: token})
		}
	}
	p.keepResolving(t)
	p.watched.add(p.now, t)
}

func (p *participant) others(t *txn) []bus.FencingToken {
	return slices.DeleteFunc(slices.Clone(t.tokens), func(token bus.FencingToken) bool { return token.Branch == p.cfg.Name })
}

func (p *participant) keepResolving(t *txn) {
	if t.state != prepared {
		return // its own vote must be durable before it can count
	}
	r := t.resolution
	for i := range r.voters {
		if v := &r.voters[i]; p.lost(t, v.token) {
			v.answer = bus.Lost
			p.giveUp(t)
		}
	}
	if p.conclude(t) {
		return
	}
	// One that has answered is asked again: it may have heard since from a participant that this one cannot reach.
	for _, v := range r.voters {
		to, tokens := p.subjects.Ops(v.token.Branch), []bus.FencingToken{v.token}
		if t.givenUp && v.answer != bus.Lost {
			p.port.Request(to, &bus.Message{Kind: bus.KindAbort, Txn: t.id, Standing: bus.Lost, Tokens: tokens})
		}
		question := bus.Message{Kind: bus.KindResolve, Txn: t.id, Tokens: tokens, Failure: r.why}
		if t.givenUp {
			question.Standing = bus.Lost
		}
		p.port.Request(to, &question)
	}
	r.rounds++
	if r.rounds > doubtAfter {
		p.markInDoubt(t, &bus.Failure{Branch: t.awaited().token.Branch})
	}
}

// conclude settles a transaction if no answer is awaited, and reports whether it did.
func (p *participant) conclude(t *txn) bool {
	switch {
	case t.awaited() != nil:
		return false
	case t.givenUp:
		p.abort(t, bus.Lost)
	default:
		p.commit(t)
	}
	return true
}

func (p *participant) onAnswer(t *txn, from string, m *bus.Message) {
	if t == nil || t.resolution == nil || t.state != prepared || t.givenUp && m.Retry {
		return
	}
	at := slices.IndexFunc(t.resolution.voters, func(v voter) bool { return v.token.Branch == from })
	if at < 0 || p.lost(t, t.resolution.voters[at].token) {
		return // a forgotten branch may not know it yet, and the others go on without its word
	}
	switch v := &t.resolution.voters[at]; m.Standing {
	case bus.Committed:
		p.commit(t)
	case bus.Aborted, bus.TooOld:
		// A commit is forgotten only after every participant has logged it, and this one has not.
		p.abort(t, bus.Aborted)
	case bus.Prepared, bus.Lost:
		v.answer = max(v.answer, m.Standing)
		if m.Standing == bus.Lost {
			p.giveUp(t)
		}
		p.conclude(t)
	default:
	}
}

// onDoubt hears that the coordinator cannot reach a participant. This branch may, and then knows more than it does.
func (p *participant) onDoubt(r *request) {
	switch t := r.txn; {
	case t == nil:
	case t.hasVoted():
		p.startResolving(t)
		p.markInDoubt(t, r.Failure)
	case !t.holdsLocks():
		p.answer(t, t.peer.inbox)
	}
}
