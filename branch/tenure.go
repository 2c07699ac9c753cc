package branch

import (
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const (
	// claimTime is how long a new process asks whether its branch has an owner.
	claimTime = 200 * time.Millisecond
	// courtesyTime is how long a process that has read the log lets a better claimant go first.
	courtesyTime = 2 * time.Second
)

// tenure is who owns the branch, as far as this process knows.
//
// For a durable branch all this is only good manners: it keeps processes from taking the branch from
// each other for no reason. Safety rests on the log, where a conditional append fences a former owner.
type tenure struct {
	p      *participant // while owning, or with a copy: see standby.go
	loader *wal.Loader  // with a copy

	owner  *bus.Node // another process that owns the branch, while it is heard from
	silent int       // ticks since a word from an owner, or from a better claimant
	// vacated tells that the last owner has said that it has left.
	vacated   bool
	former    bus.Node // the last that has said so
	appointed bool     // it has named this process, which is still at it
	fellows   fellows
	shown     bus.Stage // as the others were last told
	// known is the log that the branch was last known to be served from. The process takes it over with no other.
	known uint64
	// replaced counts the owner's looks in a row that have found another log in its stream.
	replaced int

	deadline   time.Duration // of claiming, or of a courtesy
	chaseUntil time.Duration // see chaseTime
	roleAt     time.Duration // when it took its role
	courtesy   bool          // a better claimant was waiting for the log too, and gets a moment to go first
	stalled    bool          // loading has been reported as stuck
}

func (m *machine) presence(answering uint64) *bus.Message {
	self := m.self
	switch {
	case m.self.Role == bus.Owner:
		self.LogIndex = m.p.log.Index()
	case m.cfg.Durable:
		self.Stage = m.stage()
	}
	if m.loader != nil {
		self.LogIndex = m.loader.Index()
	}
	if m.p != nil {
		self.Trouble = m.logTrouble()
	}
	return &bus.Message{Kind: bus.KindPresence, Seq: answering, Nodes: []bus.Node{self}, Successor: m.successor}
}

func (m *machine) showPresence(answering uint64) {
	presence := m.presence(answering)
	m.shown = presence.Nodes[0].Stage
	m.port.Send(m.control, presence)
}

// become takes any role but Owner. An owner drops its state, and any other keeps its copy.
func (m *machine) become(role bus.Role) {
	if m.self.Role == bus.Leaving {
		return
	}
	if m.self.Role == bus.Owner || role == bus.Leaving {
		m.dropCopy()
	}
	m.self.Role, m.roleAt, m.silent, m.courtesy = role, m.now.Mono, 0, false
	m.appointed = m.appointed && role == bus.Loading
	switch {
	case role == bus.Loading:
		if m.inherited = m.loader != nil; !m.inherited {
			m.newCopy()
		}
		// In a cluster that is starting, a stand-in cannot tell a branch that is new from one whose data is elsewhere.
		existing := m.known != 0 || m.cfg.AwaitJetStream && m.cfg.Rank > 0
		m.loader.Campaign(wal.Campaign{Writer: m.env.Rand.Uint64() | 1, Known: m.known, Existing: existing})
	case m.loader != nil:
		m.loader.Follow()
	}
	if m.loader != nil {
		m.p.log = nil
		m.readOn()
	}
	m.showPresence(0)
	m.handover = handover{}
}

// fencing reports whether this process's fence is on its way.
func (m *machine) fencing() bool { return m.loader != nil && m.p.log != nil }

func (m *machine) own() {
	m.self.Role, m.self.Epoch, m.owner, m.stalled = bus.Owner, m.p.log.Epoch(), nil, false
	m.self.Log, m.known = m.p.log.Log(), m.p.log.Log()
	m.lookWanted, m.vacated = true, false
	m.env.Logger.Info("serving", "branch", m.cfg.Name, "epoch", m.self.Epoch, "keys", m.p.exec.Len())
	m.p.contended.Start(m.now.Mono, m.env.Thresholds)
	m.p.open()
	m.eager.Start(m.now)
}

// onPresence hears another process of this branch.
func (m *machine) onPresence(n *bus.Node, msg *bus.Message) {
	echo := msg.Seq == m.self.Instance // it answers this very process
	switch {
	case n.Instance == m.self.Instance || m.self.Role == bus.Leaving:
		return
	case !n.Durable || !m.cfg.Durable:
		m.onDuplicate(n, echo)
		return
	}
	m.fellows.hear(n, m.env.Thresholds)
	switch {
	case m.self.Role == bus.Owner && n.Role == bus.Owner && n.Log != 0 && n.Log != m.self.Log:
		m.onTwin(n, echo)
	case m.self.Role == bus.Owner:
		m.onRival(n)
	case n.Role == bus.Owner && n.Instance == m.former.Instance && n.Epoch == m.former.Epoch:
		// Its farewell has overtaken this.
	case n.Role == bus.Owner:
		m.onOwner(n, msg.Successor)
	case n.Role == bus.Loading || n.Role == bus.Loaded:
		m.onClaimant(n)
	case m.owner != nil && m.owner.Instance == n.Instance && m.owner.Epoch == n.Epoch:
		m.onFarewell(n, msg.Successor)
	default:
		m.noteStandby(n)
	}
}

func (m *machine) onOwner(n *bus.Node, successor uint64) {
	m.owner, m.ownerMark, m.silent, m.vacated = n, n.LogIndex, 0, false
	m.appointed = false
	m.deadline = 0 // there is no more to find out, and nobody to let go first
	m.absence.Clear()
	m.known = cmp.Or(n.Log, m.known)
	switch {
	case m.self.Rank >= n.Rank && successor != m.self.Instance:
		m.holdBack()
	case m.self.Role == bus.Starting || m.self.Role == bus.Standby:
		m.become(bus.Loading)
	case m.self.Role == bus.Loaded && successor == m.self.Instance:
		m.showPresence(0) // the owner has yet to hear that
	}
}

func (m *machine) onClaimant(n *bus.Node) {
	self := m.self
	self.Stage = m.stage()
	switch {
	case (m.owner != nil || m.appointed) && m.self.Role != bus.Standby && m.self.Role != bus.Starting:
		// The owner chooses between them.
	case compareClaims(n, &self) < 0 && n.Trouble == "": // one that cannot read the log must not hold the others back for ever
		m.holdBack()
	case n.Rank < self.Rank && !m.current && !m.succeeding() && self.Role == bus.Loading && !m.loader.CaughtUp():
		m.courtesy = true
	}
}

// onFarewell hears that the owner has given the branch up.
func (m *machine) onFarewell(n *bus.Node, successor uint64) {
	mine := successor == m.self.Instance || successor == 0 && n.Role == bus.Leaving
	m.vacated, m.former, m.appointed = true, *m.owner, successor == m.self.Instance
	if m.ownerGone(mine); !mine && successor != 0 {
		m.holdBack()
		m.silent = m.patience - 1 // the heir needs only a moment
	}
}

// holdBack leaves the branch to another, unless this process's fence is already on its way.
func (m *machine) holdBack() {
	m.silent = 0
	if m.self.Role != bus.Standby && !m.fencing() {
		m.become(bus.Standby)
	}
}

func (m *machine) ownerGone(vacant bool) {
	had := m.owner != nil
	m.owner = nil
	m.absence.Clear()
	switch {
	case m.self.Role == bus.Standby && vacant:
		m.become(bus.Loading)
	case had && m.loader != nil && !m.fencing():
		m.readOn()
	}
}

// onRival is how an owner of a durable branch hears another process.
func (m *machine) onRival(n *bus.Node) {
	switch {
	case n.Role == bus.Owner && n.Epoch > m.self.Epoch:
		m.deposed()
	case n.Role == bus.Loaded && n.Rank < m.self.Rank && n.Trouble == "":
		m.giveWay(bus.Standby, n, "it is moving to another server")
	case n.Role != bus.Standby && n.Role != bus.Leaving && (n.Role != bus.Loaded || n.Instance != m.successor):
		m.showPresence(0) // an echo would pass for a proof of ownership: see onTwin
	}
}

// onDuplicate settles a meeting in which one side has no log, so that only one can stay. The one that
// must go does so only on an echo: a dead predecessor's last words may still be on their way.
func (m *machine) onDuplicate(n *bus.Node, echo bool) {
	if n.Role == bus.Leaving {
		return
	}
	seniority := func(n *bus.Node) int64 {
		if n.Role == bus.Starting {
			return 1
		}
		return 0
	}
	junior := cmp.Or(cmp.Compare(seniority(&m.self), seniority(n)), cmp.Compare(m.self.Started, n.Started),
		cmp.Compare(m.self.Instance, n.Instance)) > 0
	switch {
	case junior && echo:
		m.err = errServed(m.cfg.Name)
	case junior:
		m.showPresence(0)
	default:
		m.showPresence(n.Instance)
	}
}

func (m *machine) tenureTick() {
	m.fellows.tick(m.patience)
	if m.self.Role == bus.Owner {
		return
	}
	m.silent++
	if m.silent > m.patience {
		if m.owner != nil {
			m.env.Logger.Warn("the owner has fallen silent", "branch", m.cfg.Name)
		}
		m.ownerGone(true)
	}
	m.announceLoading()
	if why := m.logTrouble(); m.self.Role == bus.Loading && why != "" && !m.stalled && m.age() > node.Tick*30 {
		m.stalled = true
		m.env.Logger.Warn("waiting for the log", "branch", m.cfg.Name, "cause", m.device.Trouble(m.now))
	}
}

func (m *machine) checkLog() {
	if err := m.p.log.Err(); err != nil {
		m.err = fmt.Errorf("branch %s cannot go on: %w", m.cfg.Name, err)
	}
}

// checkReplaced takes a look's result, and stops an owner whose stream has been made anew for another log. No append
// would ever fence it, and no other process takes over from an owner with another log. If the new log has grown exactly as
// long as the old, its appends even succeed, into a stream that nobody can replay.
func (m *machine) checkReplaced(r *node.LogResult) {
	if m.self.Role != bus.Owner || r.Err != nil {
		return
	}
	if r.Info.Log == 0 || r.Info.Log == m.self.Log || r.Info.Unclaimed && r.Last >= m.lookedMark {
		m.replaced = 0
		return
	}
	m.replaced++
	if m.replaced >= strangeLooks {
		m.err = fmt.Errorf("branch %s cannot go on: its log %s is gone, and its stream is now that of log %s: restore it, or start again to serve the new one",
			m.cfg.Name, node.LogName(m.self.Log), node.LogName(r.Info.Log))
	}
}
