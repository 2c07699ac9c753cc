package branch

import (
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/journal"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/store"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/pack"
)

// watchInterval is how often wounds and resolves are repeated.
const watchInterval = 250 * time.Millisecond

// participant is a branch during one tenure: its keys, its locks and its transactions.
type participant struct {
	*site
	store    *store.Store
	locks    *lock.Table[*txn]
	reserved map[store.Slot]reservation
	receipts receiptClock
	log      *journal.Writer // nil while the log is being replayed

	peers    map[string]*peer
	plain    plainTxns
	lastLink uint64
	// forgotten is the highest mark among the commits that were forgotten although their client may
	// not have heard of them. Whoever asks from before it cannot be told "no".
	forgotten uint64

	watched    []*txn // those with something to repeat
	watchTimer node.Timer
	repeats    node.Ration
	reporter   reporter

	closing   string // why no new work is taken, if the tenure is ending
	trouble   string // what the coordinators were last told
	statusSeq uint64
	undecided int // transactions that are voting or prepared

	commits, lockWaits uint64
	writer             *pack.Writer
	reader             pack.Reader
}

func newParticipant(s *site) *participant {
	p := &participant{site: s}
	p.Reset()
	return p
}

// Reset returns to the empty state. It is part of journal.State.
func (p *participant) Reset() {
	var byAge func(a, b *txn) int
	if p.cfg.Deadlock == bus.WoundWait {
		byAge = compareAge
	}
	*p = participant{
		site: p.site, store: store.New(), locks: lock.NewTable(byAge), writer: pack.NewWriter(),
		reserved: map[store.Slot]reservation{}, peers: map[string]*peer{}, plain: plainTxns{byName: map[string]*txn{}},
	}
}

// open begins the tenure. Transactions that a former owner left prepared are settled with the other
// participants, while other keys are served.
func (p *participant) open() {
	for _, c := range p.sortedPeers() {
		for _, t := range c.sorted(func(t *txn) bool { return t.state == prepared }) {
			p.startResolving(t)
		}
	}
	clock := p.log.Clock(p.now)
	p.Advance(clock)
	p.receipts.wallOffset = p.now.Wall - clock
}

// close takes no new work from now on.
func (p *participant) close(why string) {
	p.closing = why
	p.reviewTrouble()
}

func (p *participant) drained() bool { return p.undecided == 0 && p.log.Idle() }

func (p *participant) receive(env *node.Envelope, m *bus.Message) {
	if m.Kind == bus.KindForget && m.Txn.N == 0 {
		p.onForgotten(m.Pins)
		return
	}
	switch m.Kind {
	case bus.KindBeat:
		p.onBeat(env.From, m)
	case bus.KindBye:
		if c := p.peers[env.From]; c != nil {
			p.retire(c)
		}
	case bus.KindInquire:
		p.onInquire(env.From, m)
	case bus.KindCancel:
		p.onOperator(m.Txn.Coord, env.Reply)
	case bus.KindConfirm:
		p.onConfirm(env.From, m)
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
	pin, ok := m.PinOf(p.cfg.Name)
	if !ok {
		p.port.Reject(env.Reply, m.Kind.String()+" has no pin for branch "+p.cfg.Name)
		return
	}
	if !p.cfg.Durable && pin.Log != 0 {
		// That log is hidden, not lost, and its owner may be back with the vote. Only `txbus forget` gives it up.
		return
	}
	r := request{Message: m, txn: t, pin: pin, from: env.From}
	switch m.Kind {
	case bus.KindExecute:
		p.onExecute(&r)
	case bus.KindProbe:
		p.onProbe(&r)
	case bus.KindCommit:
		p.onCommit(&r, env.Subject == p.upkeep)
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
	txn  *txn
	pin  bus.Pin
	from string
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
	if c := p.peers[id.Coord]; c != nil {
		return c.txns[id.N]
	}
	return nil
}

// settle acts on what the lock table has decided: it resumes those who were granted a lock, and
// wounds those who are in the way.
func (p *participant) settle() {
	for i := 0; i < len(p.locks.Granted); i++ {
		claim := p.locks.Granted[i]
		if t := claim.Owner; t.waiting == claim {
			t.waiting = nil
			p.run(t)
		}
	}
	clear(p.locks.Granted)
	p.locks.Granted = p.locks.Granted[:0]
	for _, w := range p.locks.Wounds {
		p.wound(w)
	}
	clear(p.locks.Wounds)
	p.locks.Wounds = p.locks.Wounds[:0]
}

// wound asks the victim's coordinator to abort it. The branch cannot do that itself: a prepared victim
// may have committed already, and only its coordinator can tell.
func (p *participant) wound(w lock.Wound[*txn]) {
	t := w.Victim
	if t.wound != nil || t.peer == nil || !t.holdsLocks() || t.state == voting && t.onePhase() {
		return
	}
	t.wound = &bus.Failure{Cause: bus.Wounded, Branch: p.cfg.Name, Name: w.Name, Rival: w.Rival.id}
	p.sendWound(t)
	p.watch(t)
}

func (p *participant) sendWound(t *txn) {
	if t.peer.link != 0 {
		p.port.Send(t.peer.inbox, &bus.Message{Kind: bus.KindWound, Txn: t.id, Failure: t.wound})
	}
}

func (p *participant) watch(t *txn) {
	if len(p.watched) == 0 {
		p.watchTimer.At = p.now.Mono + watchInterval
	}
	if !t.watched {
		t.watched, p.watched = true, append(p.watched, t)
	}
}

// review repeats what may have been lost, for the transactions that still hold locks.
func (p *participant) review() {
	p.watched = slices.DeleteFunc(p.watched, func(t *txn) bool { return !t.holdsLocks() })
	p.repeats.Round(len(p.watched), func(i int) bool {
		t := p.watched[i]
		if t.wound != nil {
			p.sendWound(t)
		}
		if t.resolution != nil {
			p.keepResolving(t)
		}
		if t.doubt != nil {
			p.failWaitersOf(t)
		}
		return true
	})
}

func (p *participant) tick() {
	p.tickPeers()
	p.tickReceipts()
}

// flush runs the timers and the log, and returns when to call it again.
func (p *participant) flush() time.Duration {
	if len(p.watched) > 0 && p.watchTimer.Due(p.now, watchInterval) {
		p.review()
	}
	p.settle()
	wake := p.log.Pump(p.now)
	// In memory the log is durable at once, and what waited for it can release locks.
	for !p.log.Durable() && (len(p.locks.Granted)+len(p.locks.Wounds) > 0 || !p.log.Idle()) {
		p.settle()
		wake = p.log.Pump(p.now)
	}
	p.reviewTrouble()
	if len(p.watched) > 0 {
		wake = min(wake, p.watchTimer.At)
	}
	return min(wake, p.reportWaits())
}
