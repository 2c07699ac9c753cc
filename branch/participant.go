package branch

import (
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/feed"
	"github.com/txbus/txbus/branch/internal/hot"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/outbox"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/pack"
	"github.com/txbus/txbus/internal/freelist"
	"github.com/txbus/txbus/internal/node"
)

// clockStep is how far the wall clock may move against the branch's before the log is told.
const clockStep = time.Second

// participant is a branch's side of two-phase commit, during one tenure. The books perform the operations; it decides
// when, and what becomes of them. A transaction passes through execute.go and vote.go, and ends in forget.go. If its
// coordinator or another participant falls silent on the way, resolve.go settles it. Snapshots begin in marker.go,
// and keys expire in expiry.go. What comes after a commit is in publish.go and history.go.
type participant struct {
	*site
	exec  *executor.Executor[*txn]
	locks *lock.Table[*txn] // the books take and release them
	log   *wal.Writer       // nil while the log is being replayed

	peers     peers
	plain     plainDesk
	watched   watchlist
	reporter  reporter
	contended hot.Tracker
	voted     voted
	suspended suspended
	results   results
	cuts      snapshot.Table
	expirer   expirer
	gate      gate
	outbox    *outbox.Outbox
	feed      *feed.Feed
	asked     map[uint64]func(*node.StreamResult) // the requests to their streams that are under way

	// forgotten is the highest mark among the commits that were forgotten although their client may
	// not have heard of them. Whoever asks from before it cannot be told "no".
	forgotten uint64

	wallOffset int64 // of the wall clock from the branch's, when the log was last told

	commits, lockWaits uint64

	// These spare the usual transaction its allocations.
	spare   freelist.List[txn]
	landing *wal.Queue[*txn]
	acks    *wal.Queue[ack]
	changes [4]executor.Change // of the vote that is being written
	writer  *pack.Writer
}

func newParticipant(s *site) *participant {
	p := &participant{site: s}
	p.reset()
	return p
}

// reset returns to the empty state.
func (p *participant) reset() {
	var byAge func(a, b *txn) int
	if p.cfg.Deadlock == bus.WoundWait {
		byAge = compareAge
	}
	thresholds := p.env.Thresholds
	locks := lock.NewTable(byAge, thresholds)
	*p = participant{
		site: p.site, exec: executor.New(p.cfg.Name, locks, executor.KeyLimits{Lifetime: p.cfg.KeyLifetime, MaxBytes: p.cfg.MaxKeyMemory}, thresholds),
		locks: locks, writer: pack.NewWriter(), expirer: expirer{p: p, byLock: map[string]*txn{}}, results: results{p: p},
		peers: peers{site: p.site, byName: map[string]*peer{}}, plain: plainDesk{p: p, byName: map[string]*txn{}, lastCommit: map[string]*txn{}},
		cuts:  snapshot.Table{Branch: p.cfg.Name, MaxAge: p.cfg.MaxSnapshotAge, MaxBytes: p.cfg.MaxSnapshotMemory, Resume: p.resumeVotes, Thresholds: thresholds},
		spare: freelist.List[txn]{Thresholds: thresholds}, gate: gate{p: p},
	}
	p.landing, p.acks = wal.NewQueue(p.voteLanded, thresholds), wal.NewQueue(p.sendAck, thresholds)
	p.landing.Preview = p.prefetchVotes
	p.resetRelays()
}

// open begins the tenure. Transactions that a former owner left prepared are settled with the other
// participants, while other keys are served.
func (p *participant) open() {
	p.plain.inherit()
	p.gate.review()
	clock := p.log.Clock(p.now)
	p.exec.Advance(clock)
	p.wallOffset = p.now.Wall - clock
	p.outbox.Open(p.cfg.NoEventsReason == "" && (p.cfg.EventsAge != 0 || p.cfg.EventsMaxBytes != 0))
	p.openFeed() // before anything commits, since it takes all changes so far for logged
	for _, c := range p.peers.sorted() {
		for _, t := range c.sorted(func(t *txn) bool { return t.state == prepared }) {
			p.startResolving(t)
		}
	}
}

// close takes no new work from now on. Moving tells that another process is there to take over.
func (p *participant) close(why string, moving bool) {
	p.peers.closing, p.peers.moving = why, moving
	p.peers.reviewTrouble(p.log.Index())
}

// drained reports whether the tenure can end. An heir stores the changes sooner than waiting for them would.
func (p *participant) drained(successor bool) bool {
	return len(p.voted.txns) == 0 && p.cuts.Paused() == nil && p.log.Idle() && p.outbox.Drained() && (successor || p.feed.Drained())
}

func (p *participant) receive(env *node.Envelope, m *bus.Message) {
	if m.Kind == bus.KindForget && m.Txn.N == 0 {
		p.onForgotten(m.Tokens)
		return
	}
	switch m.Kind {
	case bus.KindBeat:
		if c := p.peers.onBeat(env.From, m, p.log.Index()); c != nil {
			p.sweep(c)
			if m.Snapshots != nil {
				p.dropCuts(c, m.Snapshots.Finished)
			}
		}
	case bus.KindBye:
		if c := p.peers.find(env.From); c != nil {
			p.retire(c)
		}
	case bus.KindInquire:
		p.onInquire(env.From, m)
	case bus.KindCancel:
		p.plain.onOperator(m.Txn.Coord, env.Reply)
	case bus.KindConfirm:
		p.onConfirm(env.From, m)
	case bus.KindGrant:
		p.outbox.OnGrant(m)
	case bus.KindBarrier, bus.KindResume, bus.KindDrop:
		p.receiveForCut(env.From, m)
	default:
		p.receiveForTxn(env, m)
	}
	p.settle()
}

func (p *participant) receiveForTxn(env *node.Envelope, m *bus.Message) {
	if m.Txn.N == 0 || m.Txn.Coord == "" {
		p.port.Reject(env.Reply, "a branch takes no "+m.Kind.String()+" without a transaction")
		return
	}
	t := p.find(m.Txn)
	switch m.Kind {
	case bus.KindResult:
		p.onAnswer(t, env.From, m)
		return
	case bus.KindDone:
		p.onLoggedElsewhere(t, env.From)
		return
	default:
	}
	token, ok := m.TokenOf(p.cfg.Name)
	if !ok {
		p.port.Reject(env.Reply, m.Kind.String()+" has no fencing token for branch "+p.cfg.Name)
		return
	}
	if !p.cfg.Durable && token.Log != 0 {
		// That log is hidden, not lost, and its owner may be back with the vote. Only `txbus forget` gives it up.
		return
	}
	r := request{Message: m, txn: t, token: token, from: env.From}
	switch m.Kind {
	case bus.KindExecute:
		p.onExecute(&r)
	case bus.KindProbe:
		p.onProbe(&r)
	case bus.KindCommit:
		p.onCommit(&r, env.Subject == p.control)
	case bus.KindAbort:
		p.onAbort(&r)
	case bus.KindResolve:
		p.onResolve(&r)
	case bus.KindDoubt:
		p.onDoubt(&r)
	case bus.KindForget:
		p.onForget(&r)
	default:
		p.port.Reject(env.Reply, "a branch takes no "+m.Kind.String())
	}
}

// request is a message about one transaction. Its txn is nil if the branch has no record of it.
type request struct {
	*bus.Message
	txn   *txn
	token bus.FencingToken
	from  string
}

// replyTo returns where the answer goes: to the transaction's coordinator, or to another participant.
func (p *participant) replyTo(r *request) string {
	switch {
	case r.from != r.Txn.Coord:
		return p.subjects.Ops(r.from)
	case r.txn != nil:
		return r.txn.peer.inbox
	}
	return p.subjects.Inbox(r.from)
}

func (p *participant) find(id bus.TxnID) *txn {
	if id.N == 0 {
		return p.plain.byName[id.Coord]
	}
	if c := p.peers.find(id.Coord); c != nil {
		return c.txns.Get(id.N)
	}
	return nil
}

// remind repeats what may have been lost.
func (p *participant) remind(t *txn) {
	if t.wound != nil {
		p.sendWound(t)
	}
	if t.resolution != nil {
		p.keepResolving(t)
	}
	if t.doubt != nil {
		p.failWaitersOf(t)
	}
}

func (p *participant) tick() {
	p.tickPeers()
	p.tickClock()
	p.feed.Limit(p.info.Capacity)
}

func (p *participant) readClock() { p.exec.Advance(p.log.Clock(p.now)) }

// tickClock makes an append after a step of the wall clock, since the next owner reckons
// the time that has passed from the last entry, and would count the step.
func (p *participant) tickClock() {
	offset := p.now.Wall - p.log.Clock(p.now)
	if step := time.Duration(offset - p.wallOffset); step.Abs() > clockStep {
		p.wallOffset = offset
		p.prove(func() {})
	}
}

// flush runs the timers and the log, and returns when to call it again.
func (p *participant) flush() time.Duration {
	pauseEnd := p.cuts.Review(p.now)
	p.watched.review(p.now, p.env.Thresholds, p.remind)
	p.readClock()
	p.runSlice()
	p.results.flush()
	p.expirer.flush()
	p.outbox.Flush()
	p.feed.Flush()
	p.settle()
	wake := p.log.Pump(p.now)
	// In memory the log is durable at once, and what waited for it can release locks.
	for !p.log.Durable() && (len(p.locks.Granted)+len(p.locks.Wounds) > 0 || !p.log.Idle()) {
		p.settle()
		wake = p.log.Pump(p.now)
	}
	p.reviewReaders()
	p.peers.reviewTrouble(p.log.Index())
	return min(wake, pauseEnd, p.expirer.wake(), p.suspended.wake(p.now), p.results.wake(), p.watched.wake(), p.reportWaits(), p.outbox.Wake(), p.feed.Wake())
}
