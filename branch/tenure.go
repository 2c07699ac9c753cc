package branch

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"github.com/txbus/txbus/branch/internal/journal"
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
	p      *participant    // while loading or owning
	loader *journal.Loader // while loading, until the fence goes out

	owner  *bus.Node // another process that owns the branch, while it is heard from
	silent int       // ticks since a word from an owner, or from a better claimant

	// known is the log that the branch was last known to be served from. The process takes it over with no other.
	known uint64
	// replaced counts the owner's looks in a row that have found another log in its stream.
	replaced int

	deadline time.Duration // of claiming, of a courtesy, or of giving way
	next     bus.Role      // Standby or Leaving while giving way; otherwise zero
	courtesy bool          // a better claimant was waiting for the log too, and gets a moment to go first
	stalled  bool          // loading has been reported as stuck
}

func (m *machine) showPresence(answering uint64) {
	self := m.self
	if m.p != nil {
		self.Trouble = m.logTrouble()
	}
	m.port.Send(m.upkeep, &bus.Message{Kind: bus.KindPresence, Seq: answering, Nodes: []bus.Node{self}})
}

// become takes any role but Owner, and drops all state.
func (m *machine) become(role bus.Role) {
	if m.self.Role == bus.Leaving {
		return
	}
	m.self.Role, m.p, m.loader, m.next, m.silent, m.courtesy = role, nil, nil, 0, 0, false
	if role == bus.Loading {
		m.p = newParticipant(&m.site)
		// In a cluster that is starting, a stand-in cannot tell a branch that is new from one whose data is elsewhere.
		existing := m.known != 0 || m.cfg.AwaitJetStream && m.cfg.Rank > 0
		m.loader = journal.NewLoader(m.device, &recovery{p: m.p}, journal.Claim{Writer: m.env.Rand.Uint64() | 1, Known: m.known, Existing: existing})
	}
	m.showPresence(0)
}

func (m *machine) own() {
	m.self.Role, m.self.Epoch, m.owner, m.stalled = bus.Owner, m.p.log.Epoch(), nil, false
	m.self.Log, m.known = m.p.log.Log(), m.p.log.Log()
	m.lookWanted = true
	m.env.Logger.Info("serving", "branch", m.cfg.Name, "epoch", m.self.Epoch, "keys", m.p.books.Len())
	m.p.open()
	m.eager.Start(m.now)
}

func (m *machine) giveWay(next bus.Role, why string) {
	if m.next == 0 {
		m.deadline = m.now.Mono + node.DrainTime
		m.p.close(why)
	}
	m.next = max(m.next, next)
}

// onPresence hears another process of this branch. Echo tells that it answers this very process.
func (m *machine) onPresence(n *bus.Node, echo bool) {
	switch {
	case n.Instance == m.self.Instance || m.self.Role == bus.Leaving:
	case !n.Durable || !m.cfg.Durable:
		m.onDuplicate(n, echo)
	case m.self.Role == bus.Owner && n.Role == bus.Owner && n.Log != 0 && n.Log != m.self.Log:
		m.onTwin(n, echo)
	case m.self.Role == bus.Owner:
		m.onRival(n)
	case n.Role == bus.Owner:
		m.owner, m.silent = n, 0
		m.known = cmp.Or(n.Log, m.known)
		if m.self.Rank >= n.Rank {
			m.holdBack()
		} else if m.p == nil {
			m.become(bus.Loading)
		}
	case n.Role == bus.Loading || n.Role == bus.Loaded:
		// A better claimant that cannot read the log must not hold the others back for ever.
		if better := cmp.Or(cmp.Compare(n.Rank, m.self.Rank), cmp.Compare(n.Instance, m.self.Instance)) < 0; better && n.Trouble == "" {
			m.holdBack()
		} else if n.Rank < m.self.Rank && m.loader != nil && !m.loader.CaughtUp() {
			m.courtesy = true
		}
	case m.owner != nil && m.owner.Instance == n.Instance && n.Role != bus.Claiming:
		m.ownerGone(n.Role == bus.Leaving)
	}
}

// holdBack leaves the branch to another, unless this process's fence is already on its way.
func (m *machine) holdBack() {
	m.silent = 0
	if m.self.Role == bus.Claiming || m.loader != nil {
		m.become(bus.Standby)
	}
}

func (m *machine) ownerGone(vacant bool) {
	m.owner = nil
	switch {
	case m.self.Role == bus.Loaded && m.loader != nil:
		m.loader.ReadOn()
	case m.self.Role == bus.Standby && vacant:
		m.become(bus.Loading)
	}
}

// onRival is how an owner of a durable branch hears another process.
func (m *machine) onRival(n *bus.Node) {
	switch {
	case n.Role == bus.Owner && n.Epoch > m.self.Epoch:
		m.deposed()
	case n.Role == bus.Loaded && n.Rank < m.self.Rank:
		m.env.Logger.Info("handing the branch back", "branch", m.cfg.Name)
		m.giveWay(bus.Standby, "it is moving to another server")
	case n.Role != bus.Standby && n.Role != bus.Leaving:
		m.showPresence(0) // an echo would pass for a proof of ownership: see onTwin
	}
}

func (m *machine) deposed() {
	m.env.Logger.Warn("another process has taken the branch; standing by", "branch", m.cfg.Name)
	m.become(max(m.next, bus.Standby))
}

// onDuplicate settles a meeting in which one side has no log, so that only one can stay. The one that
// must go does so only on an echo: a dead predecessor's last words may still be on their way.
func (m *machine) onDuplicate(n *bus.Node, echo bool) {
	if n.Role == bus.Leaving {
		return
	}
	seniority := func(n *bus.Node) int64 {
		if n.Role == bus.Claiming {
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
	if m.self.Role == bus.Owner {
		return
	}
	m.silent++
	if m.silent > node.Patience {
		m.ownerGone(true)
	}
	if why := m.logTrouble(); m.p != nil && why != "" && !m.stalled && m.age() > node.Tick*30 {
		m.stalled = true
		m.env.Logger.Warn("waiting for the log", "branch", m.cfg.Name, "cause", m.device.Trouble(m.now))
	}
}

// advance moves a process that does not own the branch towards owning it, and returns when to look again.
func (m *machine) advance() time.Duration {
	if m.self.Role == bus.Claiming {
		switch {
		case m.now.Mono < m.deadline:
			return m.deadline
		case !m.cfg.Durable:
			// Coordinators prefer the higher epoch, so a restart is noticed at once. Branches only compare
			// it for equality.
			m.p = newParticipant(&m.site)
			m.p.log = journal.Memory(m.now, uint64(max(m.self.Started, node.FirstMemoryEpoch))&^0xffff|m.self.Instance&0xffff)
			m.own()
		case m.cfg.Rank > 0:
			m.become(bus.Standby)
		default:
			m.become(bus.Loading)
		}
	}
	if m.loader != nil {
		switch {
		case m.loader.Err() != nil:
			m.err = fmt.Errorf("branch %s cannot start: %w", m.cfg.Name, m.loader.Err())
			return node.Never
		case !m.loader.CaughtUp():
			return m.loader.Pump(m.now)
		case m.courtesy:
			m.courtesy, m.deadline = false, m.now.Mono+courtesyTime
			return m.deadline
		case m.now.Mono < m.deadline:
			return m.deadline
		case m.owner != nil:
			if m.self.Role != bus.Loaded {
				m.self.Role = bus.Loaded
				m.showPresence(0)
			}
			return node.Never
		}
		m.claim()
	}
	if m.p == nil || m.self.Role == bus.Owner {
		return node.Never
	}
	if m.p.log.Fenced() {
		// Another claimant won, or the last owner's final append came late. Listen briefly for which.
		m.become(bus.Standby)
		m.silent = node.Patience - 1
		return node.Never
	}
	m.checkLog()
	return m.p.log.Pump(m.now)
}

// claim sends the append that fences any former owner.
func (m *machine) claim() {
	empty, renewed := m.loader.Empty(), m.loader.Renewed()
	m.learn(m.loader.Info())
	if m.feedEnd = m.info.Feed; m.feedEnd != nil && m.loader.Grown() {
		m.feedEnd.End = math.MaxUint64 // the last owner has gone on, and its stream with it
	}
	m.p.log = m.loader.Take(m.now, journal.Checkpoints{After: m.cfg.SnapshotAfter, Freeze: m.p.freeze})
	m.p.log.Sync(func() {
		m.own()
		m.announceLog(empty, renewed)
	})
	m.loader = nil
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

// reviewOwnership ends a tenure that is over, and returns when to look again.
func (m *machine) reviewOwnership() time.Duration {
	m.checkLog()
	switch {
	case m.p.log.Fenced():
		m.deposed()
	case m.next == 0:
	case m.now.Mono < m.deadline && !m.p.drained():
		return m.deadline
	default:
		m.become(m.next)
	}
	return node.Never
}
