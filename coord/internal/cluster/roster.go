package cluster

import (
	"errors"
	"maps"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// maxRoster bounds the branches, and the forgotten logs, that a coordinator keeps in mind.
var maxRoster = threshold.New("cluster.maxRoster", 1<<12, 2, 3)

// roster is which branches exist, whether or not they answer. A coordinator reads the register, and hears what each
// durable branch has read in its own, which may be one that the coordinator cannot reach.
type roster struct {
	// members has each branch that must exist, and tells whether it is known to have a log.
	members    map[string]bool
	registered node.Roster // all that has been heard, of which Forgotten only grows
	// starting has the branches that say that they are reading their logs, with the ticks since each said so. They may be in no
	// register that the coordinator has heard of.
	starting map[string]int

	unread error // why no register has been heard of, or nil
	denied error // why this coordinator may not read one, or nil
}

var errUnread = errors.New("it has yet to read the register")

// OnRegister takes a reading of the register. A coordinator that is denied one does without.
func (c *Cluster) OnRegister(r node.RegisterResult) {
	switch {
	case r.Err == nil || r.Denied:
		c.denied = r.Err
		c.takeRoster(r.Roster)
	case c.unread != nil:
		c.unread = r.Err
	}
}

// takeRoster adds what a register says. One that lacks a branch may just be another domain's, so only an operator's
// word removes one.
func (c *Cluster) takeRoster(r node.Roster) {
	changed := c.unread != nil
	c.unread = nil
	for _, gone := range r.Forgotten {
		known := slices.Contains(c.registered.Forgotten, gone)
		if !known && len(c.registered.Forgotten) < c.env.Thresholds.Of(maxRoster) {
			c.registered.Forgotten = append(c.registered.Forgotten, gone)
		}
		if _, member := c.members[gone.Branch]; member && !slices.Contains(r.Members, gone.Branch) {
			delete(c.members, gone.Branch)
			changed = true
		}
	}
	for _, name := range r.Members {
		if !c.members[name] && len(c.members) < c.env.Thresholds.Of(maxRoster) {
			c.members[name] = true
			changed = true
		}
	}
	if changed {
		c.registered.Members = slices.Sorted(maps.Keys(c.members))
		c.view++
	}
}

// noteOwner takes the roster in the status of a link's owner or its successor, and notices if the branch has lost some of its log.
func (c *Cluster) noteOwner(now node.Now, l *Link, n *bus.Node, roster []bus.FencingToken) {
	var how string
	switch {
	case l.Log == 0 || n.Log == 0 || node.SameOwner(l.FencingToken, n.FencingToken) && l.Instance == n.Instance:
	case l.Log != n.Log && !c.registered.Lost(l.FencingToken):
		how = "a new log"
	case l.Log == n.Log && n.LogIndex < l.LogIndex && (n.Epoch >= l.Epoch || n.Started > now.Wall-int64(now.Mono-l.heardAt)):
		// A former owner is behind too, but it has a lower epoch, and had started before its successor fell silent.
		how = "an earlier copy of its log"
	}
	if how != "" {
		l.dataLoss = "branch " + n.Branch + " has come back with " + how + ", and may lack commits that it had acknowledged"
		c.env.Logger.Error(l.dataLoss)
	}
	if n.Durable && len(roster) > 0 {
		c.takeRoster(node.RosterOf(roster))
	}
}

func hidesItsLog(branch string) string {
	return "it has a log, but runs in memory: start it as a durable branch, or stop it and run txbus forget " + branch
}

func (c *Cluster) noteStarting(branch string) {
	switch _, known := c.starting[branch]; {
	case known:
	case len(c.starting) >= c.env.Thresholds.Of(maxRoster):
		return
	default:
		c.view++
	}
	c.starting[branch] = 0
}

func (c *Cluster) tickStarting() {
	for branch := range c.starting {
		c.starting[branch]++
		if c.starting[branch] > c.cfg.Patience {
			delete(c.starting, branch)
			c.view++
		}
	}
}

// MayExist reports whether a branch may exist, although it has not answered this coordinator. Until a register has been read, any may.
func (c *Cluster) MayExist(branch string) bool {
	_, member := c.members[branch]
	_, starting := c.starting[branch]
	return member || starting || c.unread != nil || c.via(branch) != ""
}

// Lacks reports whether any branch is known to exist, and has not answered this coordinator.
func (c *Cluster) Lacks() bool { return len(c.unheardOf()) > 0 }

// unheardOf returns the branches that Lacks speaks of, in order.
func (c *Cluster) unheardOf() []string {
	names := slices.AppendSeq(slices.Collect(maps.Keys(c.members)), maps.Keys(c.starting))
	for _, p := range c.peers {
		if p.fresh() {
			names = append(names, p.reached...)
		}
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == "" || c.links[name] != nil })
	slices.Sort(names)
	return slices.Compact(names)
}

// incomplete returns why there may be durable branches that the coordinator does not know of, or nil.
func (c *Cluster) incomplete() *bus.Failure {
	if c.unread == nil {
		return nil
	}
	return &bus.Failure{Cause: bus.Unavailable, Detail: "coordinator " + c.cfg.Name + " cannot tell which durable branches exist: " + c.unread.Error()}
}

// onForgotten is `txbus forget`, which has seen that nobody serves the branches and has put tombstones for their logs in the register.
func (c *Cluster) onForgotten(now node.Now, gone []bus.FencingToken) {
	r := node.Roster{Forgotten: slices.DeleteFunc(slices.Clone(gone), node.InMemory)}
	unread := c.unread
	c.takeRoster(r)
	c.unread = unread
	for _, token := range gone {
		if l := c.links[token.Branch]; l != nil && l.silent > 1 && (!l.Durable || r.Lost(l.FencingToken)) {
			c.drop(now, l)
		}
	}
	if c.env.ReadRegister != nil {
		c.env.ReadRegister()
	}
}
