package ownership

import (
	"fmt"
	"time"

	"github.com/txbus/txbus/branch/internal/participant"
	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const (
	// startTime is how long a new process asks whether its branch has an owner.
	startTime = 200 * time.Millisecond
	// yieldTime is how long a process that has read the log lets a better candidate go first.
	yieldTime = 2 * time.Second
	// chaseTime is how long a candidate tries to get close behind a live owner before it asks for the branch all the same.
	chaseTime = time.Second
	// After stuckTime, a process that still cannot read its log says so.
	stuckTime = 30 * node.Tick
)

// campaign is a process's way to becoming the owner: from Starting or Standby to Loading, to Loaded if a live owner must give way
// first, and then through the append of its fence.
type campaign struct {
	roleAt     time.Duration // when it took its role
	notBefore  time.Duration // the end of startTime or of yieldTime
	chaseUntil time.Duration // the end of chaseTime, if that is after roleAt
	yielding   bool          // a better candidate was waiting for the log too
	warned     bool          // it has said that it is stuck
}

// Advance moves a process that does not own the branch towards owning it, and returns when to call it again. Ticked tells that a
// heartbeat's interval has passed.
func (e *Election) Advance(ticked bool) time.Duration {
	if ticked {
		e.tick()
	}
	return e.advance()
}

func (e *Election) tick() {
	proc := e.proc
	e.standbys.tick(proc.Patience)
	if e.serving != nil {
		return
	}
	e.silent++
	if e.silent > proc.Patience {
		if e.owner != nil {
			proc.Logger.Warn("the owner has fallen silent", "branch", proc.Name)
		}
		e.ownerGone(true)
	}
	switch trouble := proc.LogTrouble(); {
	case trouble == "" && e.campaigning():
		// This keeps the coordinators waiting for a branch that is being handed over, for as long as its log is being read.
		self := proc.Self
		if e.vacated {
			self.Stage = bus.Moving
		}
		proc.Port.Send(proc.Subjects.BranchBeats(), &bus.Message{Kind: bus.KindStatus, Nodes: []bus.Node{self}})
	case trouble != "" && proc.Self.Role == bus.Loading && !e.campaign.warned && proc.Uptime() > stuckTime:
		e.campaign.warned = true
		proc.Logger.Warn("waiting for the log", "branch", proc.Name, "cause", proc.Device.Trouble(proc.Now))
	}
}

func (e *Election) advance() time.Duration {
	switch e.proc.Self.Role {
	case bus.Starting:
		return e.start()
	case bus.Standby:
		return e.follower.follow(e.owner)
	case bus.Loading, bus.Loaded:
		if e.follower.fencing() {
			return e.awaitFence()
		}
		return e.load()
	default:
		return node.Never
	}
}

// start takes a role, once the other processes have had time to say theirs.
func (e *Election) start() time.Duration {
	switch self := &e.proc.Self; {
	case e.proc.Now.Mono < e.campaign.notBefore:
		return e.campaign.notBefore
	case !self.Durable:
		// Coordinators prefer the higher epoch, so a restart is noticed at once. Branches only compare it for equality.
		p := participant.New(e.proc, &e.cfg.Participant, e.monitor)
		p.Log().Writer = wal.Memory(e.proc.Now, uint64(max(self.Started, node.FirstMemoryEpoch))&^0xffff|self.Instance&0xffff)
		e.own(p)
	case self.Rank > 0:
		e.become(bus.Standby)
	default:
		e.become(bus.Loading)
	}
	return e.advance()
}

// load reads the log to its end, and fences it. While the branch has an owner it keeps close behind that instead.
func (e *Election) load() time.Duration {
	f, c, now := &e.follower, &e.campaign, e.proc.Now
	f.review(e.owner)
	switch err := f.loader.Err(); {
	case err != nil && f.inherited:
		f.drop()
		e.become(bus.Loading)
		return e.load()
	case err != nil:
		e.proc.Err = fmt.Errorf("branch %s cannot start: %w", e.proc.Name, err)
		return node.Never
	case !f.loader.CaughtUp():
		return f.loader.Pump(now)
	case c.yielding:
		c.yielding, c.notBefore = false, now.Mono+yieldTime
		return c.notBefore
	case now.Mono < c.notBefore:
		return c.notBefore
	case e.owner == nil:
		e.fence()
		return e.awaitFence()
	case e.proc.Self.Role == bus.Loaded: // it reads less often, the longer the owner takes to give way
		if due := f.readAt + min(successorInterval+(f.readAt-c.roleAt)/8, node.Tick); now.Mono < due {
			return due
		}
	case f.closeBehind || now.Mono > c.chaseUntil && c.chaseUntil > c.roleAt:
		e.proc.Self.Role, c.roleAt = bus.Loaded, now.Mono
		e.showPresence(0)
	case c.chaseUntil <= c.roleAt:
		c.chaseUntil = now.Mono + chaseTime
	}
	f.readOn()
	return f.loader.Pump(now)
}

// fence sends the append that fences any former owner. The process is the owner once that has succeeded.
func (e *Election) fence() {
	p, loader := e.follower.copy, e.follower.loader
	empty, renewed := loader.Empty(), loader.Renewed()
	e.monitor.Learn(loader.Info())
	p.Log().Writer = loader.Take(e.proc.Now, p.Checkpoints(e.standbys.awaits))
	p.Log().Sync(func() {
		e.own(e.follower.finish())
		// The branch may be served without all that it has had.
		switch name := node.LogName(e.proc.Self.Log); {
		case empty:
			e.proc.Logger.Warn("made a new log: the branch starts empty", "branch", e.proc.Name, "log", name)
		case renewed:
			e.proc.Logger.Warn("the register did not know the log, so what is left of it goes on as a new log", "branch", e.proc.Name, "log", name)
		}
	})
}

func (e *Election) awaitFence() time.Duration {
	switch log := e.follower.copy.Log(); {
	case log.Preempted() && e.vacated:
		e.become(bus.Loading) // the last owner's final append came late
	case log.Fenced():
		// Another candidate has won, or the owner lives. Listen briefly for which.
		e.become(bus.Standby)
		e.silent = e.proc.Patience - 1
	default:
		e.stopIfUnusable(log.Writer)
		return log.Pump(e.proc.Now)
	}
	return e.advance()
}

func (e *Election) stopIfUnusable(log *wal.Writer) {
	if err := log.Err(); err != nil {
		e.proc.Err = fmt.Errorf("branch %s cannot go on: %w", e.proc.Name, err)
	}
}
