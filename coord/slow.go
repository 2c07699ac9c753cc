package coord

import (
	"cmp"
	"log/slog"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// slowLines is how many slow transactions are logged in a second. Under overload all are slow, and the log would add to it.
var slowLines = threshold.New("coord.slowLines", 10, 1)

// longestTries bounds what a client says of its earlier tries.
const longestTries = 1000 * time.Hour

// delays is where a transaction's time has gone. Most have none to speak of, and get none.
type delays struct {
	// locks and log add up what the slowest branch of each round has said. round is that for the round under way.
	locks, log time.Duration
	round      bus.Spent
	logBranch  string
	// blocker is whom it has waited for longest, and that wait.
	blocker *bus.Failure
	blocked time.Duration

	retries time.Duration // the rest of the attempts that were run again, those of its client included
	lost    *bus.Failure  // why the last of those ended
	parked  time.Duration // before a request could go out
	awaited string        // what that was for
	client  time.Duration // between an answer and the next request
}

func (t *txn) delay() *delays {
	if t.delays == nil {
		t.delays = &delays{}
	}
	return t.delays
}

func (d *delays) explained() time.Duration {
	return d.locks + d.log + time.Duration(d.round.Locks+d.round.Log) + d.retries + d.parked + d.client
}

// noteWait ends a part's wait for the holder that it was last told of.
func (d *delays) noteWait(now node.Now, p *part) {
	if waited := now.Mono - p.blockedAt; waited >= d.blocked {
		d.blocker, d.blocked = p.failure, waited
	}
}

// noteSpent takes a branch's account of a request.
func (d *delays) noteSpent(branch string, spent bus.Spent) {
	if spent.Locks+spent.Log <= d.round.Locks+d.round.Log {
		return
	}
	if d.round = spent; spent.Log > 0 {
		d.logBranch = branch
	}
}

// noteAnswer comes before a part takes in a RESULT or a WAITING.
func (m *machine) noteAnswer(a *attempt, p *part, msg *bus.Message) {
	was, is := p.failure, msg.Failure
	if msg.Kind != bus.KindWaiting {
		is = nil
	}
	if was != nil && (is == nil || is.Rival != was.Rival || is.Name != was.Name) {
		a.txn.delay().noteWait(m.now, p)
		was = nil
	}
	if was == nil && is != nil {
		a.txn.delay() // so that endRound looks
		p.queuedAt, p.blockedAt = cmp.Or(p.queuedAt, m.now.Mono), m.now.Mono
	}
	if msg.Spent != (bus.Spent{}) {
		a.txn.delay().noteSpent(p.token.Branch, msg.Spent)
	}
}

// endRound also counts the waits that no branch will give an account of.
func (m *machine) endRound(a *attempt) {
	d := a.txn.delays
	if d == nil {
		return
	}
	for i := range a.parts {
		if p := &a.parts[i]; p.pending && p.failure != nil && p.queuedAt != 0 {
			d.noteWait(m.now, p)
			d.noteSpent(p.token.Branch, bus.Spent{Locks: int64(m.now.Mono - p.queuedAt)})
		}
	}
	d.locks += time.Duration(d.round.Locks)
	d.log += time.Duration(d.round.Log)
	d.round = bus.Spent{}
}

// noteRetry puts all the time so far that nothing else explains down to the attempt that has failed.
func (t *txn) noteRetry(now node.Now, why *bus.Failure) {
	d := t.delay()
	d.retries, d.lost = d.retries+max(now.Mono-t.beganAt-d.explained(), 0), why
}

// slowLog is the coordinator's count of slow transactions, and its ration of lines.
type slowLog struct {
	count           uint64
	second          node.Timer
	lines, unlogged int
}

// reviewTime logs a transaction that has ended, if it has kept its client waiting for too long.
func (m *machine) reviewTime(t *txn) {
	took, f := m.now.Mono-t.beganAt, t.outcome.failure
	if m.cfg.Slow == 0 || took < m.cfg.Slow {
		return
	}
	d := t.delay()
	// Its client will come again, and the attempt that it ends with accounts for this one.
	again := t.session != nil && f != nil &&
		(f.Handover || f.Cause == bus.StaleView || t.persists && (f.Cause == bus.Wounded || f.Cause == bus.Deadlock))
	if took-d.client < m.cfg.Slow || again {
		return
	}
	s := &m.slow
	s.count++
	if s.second.Due(m.now, time.Second) {
		s.lines = 0
	}
	if s.lines++; s.lines > m.env.Thresholds.Of(slowLines) {
		s.unlogged++
		return
	}
	outcome := t.outcome.standing.String()
	if f != nil {
		outcome += " " + f.String()
	}
	attrs := append([]any{"txn", t.outcome.id.String(), "took", rounded(took), "outcome", outcome}, d.attrs(took, t.retries)...)
	if s.unlogged > 0 {
		attrs = append(attrs, "unlogged", s.unlogged)
	}
	s.unlogged = 0
	m.env.Logger.Warn("slow transaction", attrs...)
}

func rounded(d time.Duration) time.Duration { return d.Round(time.Millisecond) }

func (d *delays) attrs(took time.Duration, retries uint64) (attrs []any) {
	add := func(name string, spent time.Duration, details ...slog.Attr) {
		if rounded(spent) <= 0 && (name != "retries" || d.lost == nil) {
			return
		}
		attrs = append(attrs, slog.Duration(name, rounded(spent)))
		for _, detail := range details {
			if text := detail.Value.String(); text != "" && text != "0" {
				attrs = append(attrs, detail)
			}
		}
	}
	var key, holder, lost string
	if d.blocker != nil {
		key, holder = d.blocker.Key(), d.blocker.Rival.String()
	}
	if d.lost != nil {
		lost = d.lost.String()
	}
	add("locks", d.locks+time.Duration(d.round.Locks), slog.String("key", key), slog.String("holder", holder))
	add("log", d.log+time.Duration(d.round.Log), slog.String("log_of", d.logBranch))
	add("retries", d.retries, slog.Uint64("retried", retries), slog.String("after", lost))
	add("waiting", d.parked, slog.String("for", d.awaited))
	add("client", d.client)
	add("other", took-d.explained())
	return attrs
}

// noteParked counts the time that an attempt's request has been held back.
func (m *machine) noteParked(a *attempt) {
	waited := m.now.Mono - a.parkedAt
	if waited < node.Noticeable {
		return
	}
	d := a.txn.delay()
	d.parked += waited
	switch l := a.awaits; {
	case a.crowded:
		d.awaited = "room for its results"
	case l == nil && a.reader != nil:
		d.awaited = "a snapshot"
	case l == nil:
		d.awaited = "a branch that had not been heard of"
	case a.handover:
		d.awaited = "the handover of branch " + l.Branch
	default:
		d.awaited = "a word from branch " + l.Branch
	}
}

// noteOutage puts the time that nothing else explains down to a branch whose owner has left a request unanswered.
func (m *machine) noteOutage(a *attempt, p *part) {
	t, gone := a.txn, p.link.Suspected() || !node.SameOwner(p.token, p.link.FencingToken)
	if !gone || !p.pending || p.failure != nil || t.outcome != nil || a.parked { // its failure is whom it waits for, which is accounted for
		return
	}
	d := t.delay()
	if waited := m.now.Mono - t.beganAt - d.explained(); waited >= node.Noticeable {
		d.parked, d.awaited = d.parked+waited, "the owner of branch "+p.token.Branch
	}
}
