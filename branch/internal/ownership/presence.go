package ownership

import (
	"cmp"
	"fmt"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// OnPresence hears another process of this branch.
func (e *Election) OnPresence(env *node.Envelope, msg *bus.Message) {
	n := &msg.Nodes[0]
	e.hear(n, msg.Addressee() == e.proc.Self.Instance, msg.Successor)
	switch {
	case env.Subject != e.prober.subject:
	case env.Reply != "": // it is a probe
		e.proc.Port.Send(e.proc.Subjects.Process(e.proc.Name, n.Instance), e.presence(0))
	default:
		e.prober.onAnswer(n)
	}
}

// hear takes what a process says of itself. Echo tells that it answers this very process, and successor is whom it names as its own.
func (e *Election) hear(n *bus.Node, echo bool, successor uint64) {
	self := &e.proc.Self
	switch {
	case n.Instance == self.Instance || self.Role == bus.Leaving:
		return
	case !n.Durable || !self.Durable:
		e.onDuplicate(n, echo)
		return
	}
	e.standbys.hear(n, e.proc.Thresholds)
	switch {
	case self.Role == bus.Owner && n.Role == bus.Owner && n.Log != 0 && n.Log != self.Log:
		e.onSecondOwner(n, echo)
	case self.Role == bus.Owner:
		e.onRival(n)
	case n.Role == bus.Owner && n.Instance == e.former.Instance && n.Epoch == e.former.Epoch:
		// Its word that it has left has overtaken this.
	case n.Role == bus.Owner:
		e.onOwner(n, successor)
	case n.Role == bus.Loading || n.Role == bus.Loaded:
		e.onCandidate(n)
	case e.owner != nil && e.owner.Instance == n.Instance && e.owner.Epoch == n.Epoch:
		e.onOwnerLeft(n, successor)
	default:
		e.follower.noteStandby(n, e.stage())
	}
}

func (e *Election) onOwner(n *bus.Node, successor uint64) {
	self := &e.proc.Self
	e.owner, e.silent, e.vacated, e.appointed = n, 0, false, false
	e.follower.ownerIndex = n.LogIndex
	e.campaign.notBefore = 0 // there is no more to find out, and nobody to let go first
	e.prober.hint.Clear()
	e.knownLog = cmp.Or(n.Log, e.knownLog)
	switch named := successor == self.Instance; {
	case self.Rank >= n.Rank && !named:
		e.holdBack()
	case self.Role == bus.Starting || self.Role == bus.Standby:
		e.become(bus.Loading)
	case self.Role == bus.Loaded && named:
		e.showPresence(0) // the owner has yet to hear that
	}
}

// onCandidate hears a process that is reading the log in order to own the branch.
func (e *Election) onCandidate(n *bus.Node) {
	self := e.proc.Self
	self.Stage = e.stage()
	switch {
	case (e.owner != nil || e.appointed) && self.Role != bus.Standby && self.Role != bus.Starting:
		// The owner chooses between them.
	case compareCandidates(n, &self) < 0 && n.Trouble == "": // one that cannot read the log must not hold the others back for ever
		e.holdBack()
	case n.Rank < self.Rank && !e.follower.current && !e.succeeding() && self.Role == bus.Loading && !e.follower.loader.CaughtUp():
		e.campaign.yielding = true
	}
}

// onOwnerLeft hears that the owner has given the branch up.
func (e *Election) onOwnerLeft(n *bus.Node, successor uint64) {
	named := successor == e.proc.Self.Instance
	mine := named || successor == 0 && n.Role == bus.Leaving
	e.vacated, e.former, e.appointed = true, *e.owner, named
	e.ownerGone(mine)
	if !mine && successor != 0 {
		e.holdBack()
		e.silent = e.proc.Patience - 1 // the successor needs only a moment
	}
}

// OnNoResponders hears that NATS has had no subscriber for the request with this reply subject.
func (e *Election) OnNoResponders(reply string) {
	if e.owner != nil && e.prober.showsGone(e.owner, reply) {
		e.proc.Logger.Warn("the owner has left NATS", "branch", e.proc.Name)
		e.ownerGone(true)
	}
}

// holdBack leaves the branch to another, unless this process's fence is already on its way.
func (e *Election) holdBack() {
	e.silent = 0
	if e.proc.Self.Role != bus.Standby && !e.follower.fencing() {
		e.become(bus.Standby)
	}
}

// ownerGone forgets the owner. Vacant tells that no other process is expected to take its place.
func (e *Election) ownerGone(vacant bool) {
	had := e.owner != nil
	e.owner = nil
	e.prober.hint.Clear()
	switch {
	case e.proc.Self.Role == bus.Standby && vacant:
		e.become(bus.Loading)
	case had && e.follower.exists() && !e.follower.fencing():
		e.follower.readOn()
	}
}

// onRival is how the owner of a durable branch hears another process of the same log.
func (e *Election) onRival(n *bus.Node) {
	switch self := &e.proc.Self; {
	case n.Role == bus.Owner && n.Epoch > self.Epoch:
		e.deposed()
	case n.Role == bus.Loaded && n.Rank < self.Rank && n.Trouble == "":
		e.giveWay(bus.Standby, n, "it is moving to another server")
	case n.Role != bus.Standby && n.Role != bus.Leaving && (n.Role != bus.Loaded || n.Instance != e.handover.successor):
		e.showPresence(0) // an echo would say that a read barrier has passed: see onSecondOwner
	}
}

// onDuplicate hears another process where one of the two has no log, so that only one can stay. The one that must go does so only on
// an echo: a dead predecessor's last words may still be on their way.
func (e *Election) onDuplicate(n *bus.Node, echo bool) {
	if n.Role == bus.Leaving {
		return
	}
	starting := func(n *bus.Node) int {
		if n.Role == bus.Starting {
			return 1
		}
		return 0
	}
	self := &e.proc.Self
	junior := cmp.Or(cmp.Compare(starting(self), starting(n)), cmp.Compare(self.Started, n.Started), cmp.Compare(self.Instance, n.Instance)) > 0
	switch {
	case junior && echo:
		e.proc.Err = ErrServed(e.proc.Name)
	case junior:
		e.showPresence(0)
	default:
		e.showPresence(n.Instance)
	}
}

// ErrServed returns the error of a process that must not serve a branch, since another does.
func ErrServed(branch string) error {
	return fmt.Errorf("branch %s is already being served by another process", branch)
}
