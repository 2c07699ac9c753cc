package branch

import (
	"cmp"
	"fmt"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/safe"
)

// A transaction runs under a pin: one tenure of the branch, and one link to its coordinator. Heartbeats keep the link,
// and their end retires it.

// mixTime is how long after its start a durable branch passes on a coordinator's word that others are in memory.
const mixTime = 10 * time.Second

func (p *participant) current(c *peer, pin bus.Pin) bool {
	return c.link != 0 && pin.Link == c.link && p.ownsTenure(pin)
}

// ownsLog reports whether a pin is of this branch's log. One from a node that knows no identities is taken to be.
func (p *participant) ownsLog(pin bus.Pin) bool { return pin.Log == 0 || pin.Log == p.log.Log() }

func (p *participant) ownsTenure(pin bus.Pin) bool {
	return pin.Epoch == p.log.Epoch() && p.ownsLog(pin)
}

func (p *participant) onBeat(from string, m *bus.Message) {
	if len(m.Nodes) != 1 {
		p.port.Malformed++
		return
	}
	c, n := p.peers.get(from), &m.Nodes[0]
	c.silent, c.started = 0, n.Started
	if n.Policy != p.cfg.Deadlock {
		p.disagree(c, n)
	} else {
		p.peers.connect(c)
	}
	p.sendStatus(c.upkeep, c.link)
	if n.Trouble != "" && !p.warnedOfMix && (!p.cfg.Durable || p.age() < mixTime) {
		p.warnedOfMix = true
		p.env.Logger.Warn(safe.Text(n.Trouble), "branch", p.cfg.Name)
	}
	if m.Progress != nil && m.Seq > c.beat {
		c.beat, c.progress = m.Seq, *m.Progress
		p.sweep(c)
	}
}

// disagree stops a newcomer whose policy is not the cluster's. Nodes that meet later only keep apart.
func (p *participant) disagree(c *peer, n *bus.Node) {
	err := fmt.Errorf("branch %s runs with --deadlock %s, but coordinator %s runs with --deadlock %s: all nodes must agree",
		p.cfg.Name, p.cfg.Deadlock, c.name, n.Policy)
	if p.age() < node.Youth && n.Started < p.self.Started {
		p.err = err
	} else if !c.warned {
		c.warned = true
		p.env.Logger.Error(err.Error())
	}
}

func (p *participant) sendStatus(to string, link uint64) {
	self := p.self
	self.Link, self.Mark, self.Trouble = link, p.log.Mark(), p.trouble
	p.statusSeq++
	p.port.Send(to, &bus.Message{Kind: bus.KindStatus, Seq: p.statusSeq, Nodes: []bus.Node{self}, Pins: p.roster})
}

// announce asks every coordinator for a heartbeat.
func (p *participant) announce() { p.sendStatus(p.subjects.BranchBeats(), 0) }

// reviewTrouble tells the coordinators at once when the branch stops or resumes taking work.
func (p *participant) reviewTrouble() {
	trouble := cmp.Or(p.closing, p.logTrouble(), p.info.Hazard)
	if trouble == p.trouble {
		return
	}
	switch {
	case trouble == "":
		p.env.Logger.Warn("commits resume", "branch", p.cfg.Name)
	case p.closing == "" && p.trouble == "":
		p.env.Logger.Error("commits stop", "branch", p.cfg.Name, "cause", trouble)
	}
	p.trouble = trouble
	for _, c := range p.peers.linked() {
		p.sendStatus(c.upkeep, c.link)
	}
}

func (p *participant) tickPeers() {
	for _, c := range p.peers.sorted() {
		c.silent++
		switch {
		case c.link != 0:
			if c.silent > node.Patience {
				p.retire(c)
			}
		case len(c.txns) == 0:
			if !c.warned || c.silent > node.Patience {
				delete(p.peers.byName, c.name)
			}
		case c.silent > int(p.cfg.Retention/node.Tick):
			p.forgetOrphans(c)
		}
	}
}

// retire ends the link to a coordinator that is gone, or seems so, and frees its locks.
func (p *participant) retire(c *peer) {
	if c.link == 0 {
		return
	}
	c.link, c.barred, c.silent = 0, nil, 0
	for _, t := range c.sorted(func(t *txn) bool { return t.state != committed }) {
		switch {
		case t.hasVoted():
			p.startResolving(t)
		case t.standing != bus.Lost:
			p.refuse(t, nil)
			delete(c.txns, t.id.N)
		}
	}
}
