package branch

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// chaseTime is how long a claimant tries to get close behind a live owner before it asks for the branch all the same.
const chaseTime = time.Second

// advance moves a process that does not own the branch towards owning it, and returns when to look again.
func (m *machine) advance() time.Duration {
	switch {
	case m.self.Role == bus.Owner || m.self.Role == bus.Leaving:
		return node.Never
	case m.self.Role == bus.Starting:
		return m.endClaiming()
	case m.self.Role == bus.Standby:
		return m.follow()
	case m.fencing():
		return m.awaitFence()
	}
	return m.load()
}

func (m *machine) endClaiming() time.Duration {
	switch {
	case m.now.Mono < m.deadline:
		return m.deadline
	case !m.cfg.Durable:
		// Coordinators prefer the higher epoch, so a restart is noticed at once. Branches only compare
		// it for equality.
		m.p = newParticipant(&m.site)
		m.p.log = wal.Memory(m.now, uint64(max(m.self.Started, node.FirstMemoryEpoch))&^0xffff|m.self.Instance&0xffff)
		m.own()
	case m.cfg.Rank > 0:
		m.become(bus.Standby)
	default:
		m.become(bus.Loading)
	}
	return m.advance()
}

// load reads the log for a claim. While the branch has an owner it keeps close behind that.
func (m *machine) load() time.Duration {
	m.reviewCopy()
	switch err := m.loader.Err(); {
	case err != nil && m.inherited:
		m.dropCopy()
		m.become(bus.Loading)
		return m.load()
	case err != nil:
		m.err = fmt.Errorf("branch %s cannot start: %w", m.cfg.Name, err)
		return node.Never
	case !m.loader.CaughtUp():
		return m.loader.Pump(m.now)
	case m.courtesy:
		m.courtesy, m.deadline = false, m.now.Mono+courtesyTime
		return m.deadline
	case m.now.Mono < m.deadline:
		return m.deadline
	case m.owner == nil:
		m.claim()
		return m.awaitFence()
	case m.self.Role == bus.Loaded:
		if due := m.readAt + min(heirInterval+(m.readAt-m.roleAt)/8, node.Tick); m.now.Mono < due {
			return due
		}
	case m.brisk || m.now.Mono > m.chaseUntil && m.chaseUntil > m.roleAt:
		m.self.Role, m.roleAt = bus.Loaded, m.now.Mono
		m.showPresence(0)
	case m.chaseUntil <= m.roleAt:
		m.chaseUntil = m.now.Mono + chaseTime
	}
	m.readOn()
	return m.loader.Pump(m.now)
}

// claim sends the append that fences any former owner.
func (m *machine) claim() {
	empty, renewed := m.loader.Empty(), m.loader.Renewed()
	m.learn(m.loader.Info())
	m.p.log = m.loader.Take(m.now, wal.Checkpoints{After: m.cfg.SnapshotAfter, Freeze: m.p.freeze, Awaited: m.fellows.awaits})
	m.p.log.Sync(func() {
		m.loader.Finish()
		m.loader = nil
		m.own()
		m.announceLog(empty, renewed)
	})
}

func (m *machine) awaitFence() time.Duration {
	switch log := m.p.log; {
	case log.Outrun() && m.vacated:
		m.become(bus.Loading) // the last owner's final append came late
	case log.Fenced():
		// Another claimant won, or the owner lives. Listen briefly for which.
		m.become(bus.Standby)
		m.silent = m.patience - 1
	default:
		m.checkLog()
		return log.Pump(m.now)
	}
	return m.advance()
}
