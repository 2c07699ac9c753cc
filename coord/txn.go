package coord

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/limits"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/once"
)

// txn is a client's transaction. A whole one may take several attempts.
type txn struct {
	session   *session // nil once detached, and for a plain one
	ref       bus.Ref
	plain     bool             // it came to coord.any.run, as text or as JSON
	reply     string           // for a plain one
	json      *jsontxn.Request // until it is answered
	batch     *jsontxn.Batch   // or nil; until it is answered
	snapshot  *kept            // or nil; likewise
	about     bus.Ref          // see jsontxn.RefOf
	age       int64
	retry     bool
	persists  bool // its client runs it again after a wound
	retries   uint64
	beganAt   time.Duration // when its first request came, through whichever coordinator
	askedAt   time.Duration // when its latest request came
	delays    *delays       // or nil
	whole     bool
	usage     limits.Usage
	once      bool // it claims an idempotency key
	stores    bool // by OnceAt, so its result is kept with that
	result    string
	publishes bool
	reads     bool
	annex     *annex // or nil

	// The latest request.
	step    uint64
	view    uint64
	ops     bus.Ops
	end     bus.End
	size    int // of its message, and then of its answer's
	working bool

	charged     int  // towards maxOpenBytes
	kept        int  // of that, what the branches keep of its earlier requests
	resultBytes int  // towards maxResultBytes
	evicted     bool // the values of the latest request have been dropped, after they were sent

	attempt  *attempt
	canceled bool
	// held is a failure that is reported only if the idempotency key turns out not to have committed: see once.go.
	held *bus.Failure

	// What has been done of the latest request, and the outcome once there is one.
	done    int
	values  []bus.Value
	outcome *outcome
	idleAt  time.Duration // when the latest request got its answer
	toldAt  time.Duration // when the client was last answered, or went away
	heard   bool

	// What attempt and outcome first point to, so that the usual transaction is one piece of memory.
	ending outcome
	first  attempt
}

type outcome struct {
	standing bus.Standing
	failure  *bus.Failure
	id       bus.TxnID
}

func (t *txn) writes() bool { return t.once || t.usage.Writes() }

// dryRunEnd returns how a dry run ends at the branches. If it only reads its commit would need no vote, nor pass a vote's checks.
func (t *txn) dryRunEnd() bus.End {
	if t.writes() {
		return bus.EndDryRun
	}
	return bus.EndConfirm
}

// runAlone starts a whole transaction that came to coord.any.run, or returns why the coordinator is too busy. Its sender has no
// session and sends no heartbeats, so it runs to its end whether or not anybody still listens.
func (m *machine) runAlone(t *txn, request *bus.Message) *bus.Failure {
	if m.full(sizeOf(request.Ops)) {
		m.aborts[bus.Busy.String()]++
		return m.busy()
	}
	m.load.open++
	t.plain, t.heard = true, true
	m.begin(t, request)
	return nil
}

// begin starts on the client's next request.
func (m *machine) begin(t *txn, msg *bus.Message) {
	if t.step == 0 {
		t.age, t.retry, t.whole = msg.Age, msg.Age != 0, msg.End != bus.EndOpen
		t.usage.ReadOnly = msg.ReadOnly
		if !t.retry {
			m.lastAge = max(m.now.Wall, m.lastAge+1)
			t.age = m.lastAge
		}
		t.beganAt, t.persists = m.now.Mono, msg.Retry
		if earlier := min(time.Duration(msg.Spent.Earlier), longestTries); earlier > 0 {
			t.beganAt, t.delay().retries = t.beganAt-earlier, earlier
		}
		m.attempts.open(m.now, t)
	} else if m.cfg.Slow != 0 {
		t.delay().client += m.now.Mono - t.idleAt
	}
	t.step, t.view, t.ops, t.end, t.working = msg.Seq, msg.View, msg.Ops, msg.End, true
	t.done, t.values, t.result, t.askedAt = 0, nil, msg.Result, m.now.Mono
	t.evicted = false
	m.results.charge(t, 0)
	t.size = sizeOf(msg.Ops) + len(msg.Result)
	m.load.charge(t, t.kept+t.size)
	f := m.objection(t)
	if f == nil {
		f = m.place(t, msg)
	}
	if f != nil {
		t.once = false // its key was not looked at, and need not be
		m.abort(t.attempt, f)
		return
	}
	m.results.launch(t.attempt)
	if t.working && node.Large(t.size, m.env.Thresholds) {
		m.tell(t) // so that the client need not send it again
	}
}

// objection returns why the request cannot be run at all, or nil.
func (m *machine) objection(t *txn) *bus.Failure {
	switch {
	case !m.takes(t):
		return m.stopping()
	case t.size > 0 && m.load.bytes > bytesAllowed(t.charged, m.env.Thresholds):
		return m.busy()
	case t.end > bus.EndAbort && t.end != bus.EndDryRun:
		return &bus.Failure{Cause: bus.Invalid, Detail: "a request must stay open, commit, abort or be a dry run"}
	}
	for i := range t.ops {
		op := &t.ops[i]
		if err := t.usage.Add(op); err != nil {
			return limits.Refusal(err)
		}
		t.publishes = t.publishes || op.Verb == bus.Publish
		t.reads = t.reads || op.Verb.Reads()
		if !op.Verb.Reserves() {
			continue
		}
		t.once, t.stores = true, op.Verb == bus.OnceAt
		switch {
		case op.Verb == bus.Once && (i > 0 || !t.whole):
			return &bus.Failure{Cause: bus.Invalid, Detail: "an idempotency key must come first in a whole transaction"}
		case t.stores == (op.Branch == ""):
			return &bus.Failure{Cause: bus.Invalid, Detail: "ONCE-AT names a branch, and ONCE does not"}
		case i > 0 || len(t.attempt.parts) > 0 || t.annex != nil && len(t.annex.early) > 0:
			return &bus.Failure{Cause: bus.Invalid, Detail: "an idempotency key must come first in its transaction"}
		}
	}
	if err := once.CheckResult(t.result); err != nil {
		return limits.Refusal(err)
	}
	return nil
}

// settleRequest notes that the latest request has its answer, which is kept in case it must be repeated.
func (m *machine) settleRequest(t *txn) {
	var values []bus.Value
	held := 0
	switch o := t.outcome; {
	case o == nil:
		if !t.usage.ReadOnly {
			t.kept += t.size
		}
		values, held = t.values, t.kept
	case t.session == nil:
	case o.failure != nil:
		values, held = t.values, len(o.failure.Result)
	default:
		values = t.values
	}
	m.load.charge(t, held)
	m.results.charge(t, limits.Memory(values))
	t.size = 0
	if t.outcome != nil {
		t.size = held
	}
	for i := range values {
		t.size += values[i].Size()
	}
	if t.working {
		m.port.Effort.Time += m.now.Mono - t.askedAt
	}
	t.working, t.idleAt = false, m.now.Mono
}

// proceed answers a step that leaves the transaction open.
func (m *machine) proceed(t *txn) {
	m.endRound(t.attempt)
	m.settleRequest(t)
	t.annex.noteAccounts(t.ops)
	t.ops = nil
	t.attempt.rest()
	m.tell(t)
}

// failed decides what becomes of a transaction whose attempt has aborted.
func (m *machine) failed(t *txn, f *bus.Failure) {
	again := t.whole && !t.canceled && m.finishes(t)
	lostFight := f.Cause == bus.Wounded || f.Cause == bus.Deadlock
	if t.whole && (lostFight || f.Handover) && !again {
		// Its client is promised a retry, so the cause is whatever stands in the way of that.
		f = m.stopping()
		if t.canceled {
			f = &bus.Failure{Cause: bus.Canceled}
		}
	}
	unproved := f == m.results.excess && t.claims() // the key's branch may not have answered
	if unproved && !again {
		f = m.results.refusal
	}
	switch {
	case again && lostFight:
		// The client has seen nothing yet. At its original age it gets older than all its rivals in the end.
		m.aborts[f.Cause.String()]++
		t.retry = true
		t.retries++
	case again && f.Handover && f.Branch != "" && !t.continues():
		// It waits for the next owner, and holds no lock meanwhile.
		t.retry = true
	case t.held != nil:
		t.done, t.values = 0, nil
		m.conclude(t, bus.Aborted, t.afterLookup(f))
		return
	case again && f == m.results.refusal && !m.results.overdue(t):
		t.retry = true
		t.noteRetry(m.now, f)
		m.results.park(m.attempts.open(m.now, t))
		return
	case again && (unproved || t.needsLookup(f)):
		t.held, t.ops, t.end = f, t.ops[:1], bus.EndAbort
	default:
		m.conclude(t, bus.Aborted, f)
		return
	}
	t.noteRetry(m.now, f)
	m.launch(m.attempts.open(m.now, t))
}

// conclude gives the client the outcome. Only the first counts: an attempt may go on after Unknown.
func (m *machine) conclude(t *txn, standing bus.Standing, f *bus.Failure) {
	if t.outcome != nil {
		return
	}
	t.ending = outcome{standing: standing, failure: f}
	t.outcome = &t.ending
	if t.attempt != nil {
		t.outcome.id = t.attempt.id
	}
	m.load.open--
	if t.step == 0 {
		t.beganAt = m.now.Mono // it was canceled before it came
	} else if !t.working && m.cfg.Slow != 0 {
		t.delay().client += m.now.Mono - t.idleAt
	}
	m.reviewTime(t)
	m.settleRequest(t)
	switch standing {
	case bus.Committed:
		m.commits++
		m.latency.Add(m.now.Mono - t.askedAt)
	case bus.Aborted:
		m.aborts[f.Cause.String()]++
	default:
		m.aborts["unknown"]++
	}
	switch {
	case t.session != nil:
		m.load.unheard++
		m.tell(t)
	case t.json != nil:
		m.answerJSON(t)
	case t.plain:
		m.answerText(t)
	}
	t.ops, t.result, t.json = nil, "", nil
	if t.session == nil {
		t.values = nil
	}
	if t.annex != nil {
		t.annex.early = nil
	}
}

// repeat answers a client that asks again.
func (m *machine) repeat(t *txn) {
	switch {
	case t.evicted && t.outcome == nil:
		m.abort(t.attempt, m.results.refusal)
	case t.working || !node.InTransit(m.now, t.toldAt, t.size, m.env.Thresholds):
		m.tell(t)
	}
}

// tell tells the client where its transaction stands.
func (m *machine) tell(t *txn) {
	if t.session == nil {
		return
	}
	t.toldAt = m.now.Mono
	msg := bus.Message{Kind: bus.KindReply, Ref: t.ref, Seq: t.step, Done: uint64(t.done), Values: t.values}
	if t.annex != nil {
		msg.Done = uint64(max(t.done-t.annex.carried, 0))
	}
	switch {
	case t.outcome != nil:
		msg.Kind, msg.Txn, msg.Standing, msg.Failure = bus.KindOutcome, t.outcome.id, t.outcome.standing, t.outcome.failure
		msg.Retries = t.retries
		if msg.Failure != nil && msg.Failure.Cause == bus.StaleView {
			m.sendView(t.session, m.cluster.View())
		}
	case t.working:
		msg = bus.Message{Kind: bus.KindWaiting, Ref: t.ref, Txn: t.attempt.id, Seq: t.step, Failure: t.attempt.blocker()}
	default:
		msg.Txn = t.attempt.id
	}
	if t.step == 1 && msg.Standing != bus.Committed {
		msg.Age = t.age
	}
	m.port.Send(t.session.Reply, &msg)
}
