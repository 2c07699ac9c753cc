package coord

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// phase is how far an attempt has come.
type phase uint8

const (
	running    phase = iota // no PREPARE is out, so it can simply be aborted
	confirming              // it only read, and the branches confirm their locks
	voting                  // PREPARE is out, and only the participants can tell how it ends
	committing              // it has committed, and not every participant has logged that yet
	lingering               // the branches must remember it until its client has heard
	forgetting              // its client never will, and the branches are being told so
	finished
)

// freshness is how recently a branch must have been heard from to be sent a PREPARE. A PREPARE to a
// branch that has just died leaves the outcome unknown and the other participants' locks held. So after
// a longer silence, which means that there is little load, the coordinator spends a round trip on asking.
const freshness = 20 * time.Millisecond

// attempt is one try of a transaction, under an ID of its own.
type attempt struct {
	id     bus.TxnID
	txn    *txn
	phase  phase
	parts  []part
	resend node.Backoff

	parked   bool // the latest request has not gone out
	parkedAt time.Duration
	staged   bool  // the participants in memory are voting, and the durable ones have yet to be asked
	lostAt   *part // its vote is lost, and the other participants are being asked to give up

	why      *bus.Failure // the wish to abort it, while voting
	stuck    bool         // a participant whose vote is missing is down
	stuckAt  time.Duration
	operator string // where to tell an operator how it ends
}

// part is an attempt's dealings with one branch.
type part struct {
	link  *link
	pin   bus.Pin
	count uint64 // operations sent in all

	// The latest request, and what has come of it.
	ops       []bus.Op
	lines     []int // the index of each among the transaction's ops
	end       bus.End
	pending   bool
	continues bool // its PREPARE follows its operations, and the vote is to keep their values
	received  bool // so a probe will do in place of the whole request
	done      int
	values    []bus.Value
	standing  bus.Standing
	failure   *bus.Failure // or while pending, whom it waits for
}

func (m *machine) newAttempt(t *txn) *attempt {
	m.lastAttempt++
	a := &attempt{id: bus.TxnID{Coord: m.name, N: m.lastAttempt}, txn: t}
	if len(m.inOrder) == 0 {
		m.scan.At = m.now.Mono + node.ScanInterval
	}
	m.attempts[a.id.N], m.inOrder, t.attempt = a, append(m.inOrder, a), a
	return a
}

// partAt returns the attempt's part at a branch, or nil. The attempt may be nil.
func (a *attempt) partAt(branch string) *part {
	if a != nil {
		for i := range a.parts {
			if a.parts[i].pin.Branch == branch {
				return &a.parts[i]
			}
		}
	}
	return nil
}

func (a *attempt) awaitsAnswer() bool {
	for i := range a.parts {
		if a.parts[i].pending {
			return true
		}
	}
	return false
}

func (a *attempt) sparesBranch() bool {
	for i := range a.parts {
		if p := &a.parts[i]; p.pending && !p.received && a.resend.Spares(p.link.silent) {
			return true
		}
	}
	return false
}

// blocker returns whom the attempt is known to wait for, or nil.
func (a *attempt) blocker() *bus.Failure {
	for i := range a.parts {
		if p := &a.parts[i]; p.pending && p.failure != nil {
			return p.failure
		}
	}
	return nil
}

// launch sends the transaction's latest request to the branches, or parks it until that is wise.
func (m *machine) launch(a *attempt) {
	t := a.txn
	if !a.parked {
		a.parkedAt = m.now.Mono
	}
	a.parked = false
	prepare := t.end == bus.EndCommit && t.writes()
	if f := m.enlist(a, prepare); f != nil {
		m.abort(a, f)
		return
	}
	if a.parked || prepare && m.parkUntilFresh(a) {
		return
	}
	a.deal(t.ops)
	end := bus.EndOpen
	switch {
	case prepare && a.mixed():
		a.staged = true
	case prepare:
		a.phase, end = voting, bus.EndPrepare
	case t.end == bus.EndCommit && (len(t.ops) == 0 || len(a.parts) == 1):
		a.phase, end = confirming, bus.EndConfirm
	}
	for i := range a.parts {
		p := &a.parts[i]
		p.count += uint64(len(p.ops))
		p.end = end
		if a.staged && node.InMemory(p.pin) {
			p.end = bus.EndPrepare
		}
		p.pending = len(p.ops) > 0 || p.end != bus.EndOpen
	}
	m.sendRequests(a, t.size)
	m.evaluate(a)
}

// mixed reports whether some participants are durable, and some in memory. A vote in memory can be lost, and the
// outcome must not depend on one. So those vote first, while the attempt can still simply be aborted. The durable ones
// are asked only when all have said YES, and their votes alone decide.
func (a *attempt) mixed() bool {
	for i := 1; i < len(a.parts); i++ {
		if node.InMemory(a.parts[i].pin) != node.InMemory(a.parts[0].pin) {
			return true
		}
	}
	return false
}

// followUp ends a request whose operations are all done, at the participants that it has left open.
func (m *machine) followUp(a *attempt, next phase, end bus.End) {
	for i := range a.parts {
		if p := &a.parts[i]; p.end == bus.EndOpen {
			p.continues = end == bus.EndPrepare && len(p.ops) > 0
			p.ops, p.end = nil, end
			p.pending, p.received = true, false
		}
	}
	a.phase, a.staged = next, false
	m.sendRequests(a, 0)
}

// deal gives each part its operations of a new request. The parts share two lists, in a run for each.
func (a *attempt) deal(ops []bus.Op) {
	dealt, lines := make([]bus.Op, 0, len(ops)), make([]int, 0, len(ops))
	for i := range a.parts {
		p, from := &a.parts[i], len(dealt)
		for line := range ops {
			if ops[line].Branch == p.pin.Branch {
				dealt, lines = append(dealt, ops[line]), append(lines, line)
				dealt[len(dealt)-1].Branch = ""
			}
		}
		p.reset()
		p.ops, p.lines = dealt[from:], lines[from:]
	}
}

func (p *part) reset() { *p = part{link: p.link, pin: p.pin, count: p.count} }

// enlist pins the attempt to each branch that the request names. It may park the attempt instead.
func (m *machine) enlist(a *attempt, prepare bool) *bus.Failure {
	t := a.txn
	for i := range t.ops {
		name := t.ops[i].Branch
		if a.partAt(name) != nil {
			continue
		}
		switch l := m.links[name]; {
		case l == nil && a.parkedAt < m.changedAt+node.Youth && m.now.Mono < a.parkedAt+node.Youth:
			// The cluster is still forming.
			a.parked, m.early = true, append(m.early, a)
			return nil
		case l == nil && m.knowsOf(name):
			return node.Unavailable(name, node.NotHeard)
		case l == nil:
			return &bus.Failure{Cause: bus.UnknownBranch, Branch: name}
		case l.down() != "":
			return node.Unavailable(name, l.down())
		default:
			a.parts = append(a.parts, part{link: l, pin: l.Pin})
		}
	}
	for i := range a.parts {
		// A client that loses this coordinator asks the branches by the pins that it knows. It can get a
		// true answer only if no attempt uses a newer one.
		if prepare && !t.plain && a.parts[i].link.since > t.view {
			return &bus.Failure{Cause: bus.StaleView}
		}
	}
	return nil
}

// parkUntilFresh asks the participants that have been silent for a sign of life, and reports whether
// there are any.
func (m *machine) parkUntilFresh(a *attempt) bool {
	for i := range a.parts {
		l := a.parts[i].link
		if l.heardAt >= a.parkedAt-freshness {
			continue
		}
		if m.ask(l); !a.parked {
			a.parked, l.parked = true, append(l.parked, a)
		}
	}
	return a.parked
}

func (m *machine) ask(l *link) {
	if l.askedAt <= l.heardAt || m.now.Mono-l.askedAt >= node.ScanInterval {
		l.askedAt = max(m.now.Mono, l.heardAt+1)
		m.beat(l.upkeep, nil)
	}
}

func (m *machine) unpark() {
	for len(m.awakened) > 0 {
		l := m.awakened[0]
		m.awakened = m.awakened[1:]
		m.relaunch(&l.parked)
	}
}

func (m *machine) relaunch(parked *[]*attempt) {
	attempts := *parked
	*parked = nil
	for _, a := range attempts {
		if a.phase == running && a.parked {
			m.launch(a)
		}
	}
}

func (m *machine) sendRequests(a *attempt, size int) {
	a.resend.Start(m.now, size)
	m.sendPending(a)
}

// sendPending sends, or sends again, whatever the attempt awaits an answer to.
func (m *machine) sendPending(a *attempt) {
	var all []bus.Pin
	for i := range a.parts {
		p := &a.parts[i]
		if !p.pending || p.link.suspected() {
			continue
		}
		subject, msg := p.link.ops, bus.Message{Txn: a.id, Pins: []bus.Pin{p.pin}}
		switch {
		case a.phase == forgetting:
			subject, msg.Kind = p.link.upkeep, bus.KindForget
		case a.phase == committing:
			msg.Kind = bus.KindCommit
		case a.lostAt != nil:
			m.port.Request(subject, &bus.Message{Kind: bus.KindAbort, Txn: a.id, Standing: bus.Lost, Pins: msg.Pins})
			msg.Kind = bus.KindResolve
		case a.why != nil:
			msg.Kind = bus.KindResolve
		case p.received:
			subject, msg.Kind = p.link.upkeep, bus.KindProbe
		default:
			msg.Kind, msg.Seq, msg.Ops, msg.End = bus.KindExecute, p.count, p.ops, p.end
			if p.count == uint64(len(p.ops)) {
				msg.Age, msg.Retry = a.txn.age, a.txn.retry
			}
			if p.end == bus.EndPrepare {
				if all == nil || a.staged {
					all = a.pinsFor(p)
				}
				msg.Ref, msg.Pins = a.txn.ref, all
			}
			if p.continues {
				msg.Done = p.count
			}
		}
		m.port.Request(subject, &msg)
	}
}

// pinsFor returns the participants as a PREPARE names them to one: see node.Decides.
func (a *attempt) pinsFor(to *part) []bus.Pin {
	pins, mixed := make([]bus.Pin, len(a.parts)), a.mixed()
	for i := range a.parts {
		pins[i] = a.parts[i].pin
		if mixed && node.InMemory(pins[i]) && &a.parts[i] != to {
			pins[i].Link = 0
		}
	}
	return pins
}

// scanAttempts repeats what may have been lost, and drops the finished attempts from the list.
func (m *machine) scanAttempts() {
	for i := 0; i < len(m.inOrder); i++ {
		switch a := m.inOrder[i]; {
		case a.phase == finished:
		case a.parked:
			for j := range a.parts {
				if l := a.parts[j].link; len(l.parked) > 0 {
					m.ask(l)
				}
			}
		case a.phase == lingering:
			if t := a.txn; t.session == nil && m.now.Mono-t.toldAt >= m.cfg.Retention {
				m.startRound(a, forgetting)
			}
		case a.phase == voting:
			m.reviewStuck(a)
		}
	}
	m.inOrder = slices.DeleteFunc(m.inOrder, func(a *attempt) bool { return a.phase == finished })
	m.resends.Round(len(m.inOrder), func(i int) bool {
		a := m.inOrder[i]
		due := !a.parked && a.awaitsAnswer() && !a.sparesBranch() && a.resend.Due(m.now)
		if due {
			m.sendPending(a)
			m.sendDoubts(a)
		}
		return due
	})
}

// finish lets the branches forget the attempt, from the next heartbeat on.
func (m *machine) finish(a *attempt) {
	a.phase, a.parts = finished, nil
	delete(m.attempts, a.id.N)
}
