package cluster

import (
	"cmp"
	"maps"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// ViewNumber returns the number that View would have.
func (c *Cluster) ViewNumber() uint64 { return c.view }

// View lists the branches, and the live coordinators that reach at least as many as this one.
func (c *Cluster) View() bus.Message {
	nodes := make([]bus.Node, 0, len(c.links)+len(c.peers))
	for _, l := range c.links {
		nodes = append(nodes, bus.Node{FencingToken: l.FencingToken, Role: bus.Owner, Durable: l.Durable, Trouble: l.Down()})
		if l.Suspected() {
			nodes[len(nodes)-1].Via = c.via(l.Branch)
		}
	}
	for _, name := range c.unheardOf() {
		nodes = append(nodes, bus.Node{FencingToken: bus.FencingToken{Branch: name}, Role: bus.Owner, Durable: true, Trouble: node.NotHeard, Via: c.via(name)})
	}
	reachable := uint64(len(c.reachable()))
	for name, p := range c.peers {
		if p.branches >= reachable && p.fresh() {
			nodes = append(nodes, bus.CoordinatorNamed(name))
		}
	}
	slices.SortFunc(nodes, func(a, b bus.Node) int { return cmp.Or(cmp.Compare(b.Role, a.Role), cmp.Compare(a.Name(), b.Name())) })
	view := bus.Message{Kind: bus.KindView, View: c.view, Nodes: nodes, Failure: c.incomplete(), Stage: c.self().Stage}
	if c.cfg.Patience != node.Patience {
		view.Patience = uint64(c.cfg.Patience)
	}
	return view
}

// Describe says which branches the coordinator can use, and what is amiss with the others.
func (c *Cluster) Describe(r *nodereport.Report) {
	r.Up, r.Down, r.Silent = c.reachable(), c.unheardOf(), c.silent.describe()
	for _, name := range slices.Sorted(maps.Keys(c.links)) {
		l := c.links[name]
		if l.Down() != "" {
			r.Down = append(r.Down, name)
		}
		if l.Down() == hidesItsLog(name) {
			r.Problems = append(r.Problems, "it refuses branch "+name+": "+l.Trouble)
		}
		if l.dataLoss != "" {
			r.Warnings = append(r.Warnings, l.dataLoss)
		}
	}
	slices.Sort(r.Down)
	r.DownLogs = map[string]string{}
	for _, name := range r.Down {
		_, member := c.members[name]
		switch l := c.links[name]; {
		case l != nil && l.Durable:
			r.DownLogs[name] = node.LogName(l.Log)
		case member:
			r.DownLogs[name] = node.LogName(0)
		}
	}
	switch {
	case c.unread != nil:
		r.Unsure = true
		r.Problems = append(r.Problems, "it cannot tell which durable branches exist: "+c.unread.Error())
	case c.denied != nil && len(c.members) == 0:
		r.Warnings = append(r.Warnings, "it cannot tell whether there are durable branches: "+c.denied.Error())
	}
}
