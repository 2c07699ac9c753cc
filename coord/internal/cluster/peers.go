package cluster

import (
	"cmp"
	"maps"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// peer is another coordinator, to which clients can move.
type peer struct {
	branches uint64   // how many it can reach
	reached  []string // which
	process  string
	silent   int
}

// fresh reports whether it has missed no heartbeat.
func (p *peer) fresh() bool { return p.silent < 2 }

// OnPeer hears what is sent to every node: another coordinator's heartbeat or BYE, or an operator's FORGET.
func (c *Cluster) OnPeer(now node.Now, from string, msg *bus.Message) {
	switch {
	case from == c.cfg.Name:
	case msg.Kind == bus.KindBye, len(msg.Nodes) == 1 && msg.Nodes[0].Stage == bus.Moving:
		delete(c.peers, from)
		c.silent.remove(from)
	case msg.Kind == bus.KindBeat && len(msg.Nodes) == 1:
		p := &peer{branches: msg.Nodes[0].BranchesReached(), process: msg.Nodes[0].Process}
		for _, token := range msg.Tokens {
			p.reached = append(p.reached, token.Branch)
		}
		c.peers[from] = p
		c.silent.remove(from)
	case msg.Kind == bus.KindForget:
		c.onForgotten(now, msg.Tokens)
	}
}

// tickPeers counts a tick of silence against every other coordinator.
func (c *Cluster) tickPeers() {
	for _, name := range slices.Sorted(maps.Keys(c.peers)) {
		p := c.peers[name]
		p.silent++
		if p.silent > c.cfg.Patience {
			delete(c.peers, name)
			c.silent.add(name, p, c.env.Thresholds.Of(maxSilent))
		}
	}
	c.silent.tick()
}

// via returns another coordinator that reaches a branch, and as many others as any does, or "".
func (c *Cluster) via(branch string) (best string) {
	for name, p := range c.peers {
		if !p.fresh() || !slices.Contains(p.reached, branch) {
			continue
		}
		if best == "" || cmp.Or(cmp.Compare(c.peers[best].branches, p.branches), cmp.Compare(name, best)) < 0 {
			best = name
		}
	}
	return best
}
