package branch

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// A transaction runs under a pin: one tenure of the branch, and one link to its coordinator. Heartbeats keep the link,
// and their end retires it.

func (p *participant) current(c *peer, token bus.FencingToken) bool {
	return c.link != 0 && token.Link == c.link && p.ownsTenure(token)
}

// ownsLog reports whether a pin is of this branch's log. One in memory, or stored in log format 1, has no identity, and is taken to be.
func (p *participant) ownsLog(token bus.FencingToken) bool {
	return token.Log == 0 || token.Log == p.log.Log()
}

func (p *participant) ownsTenure(token bus.FencingToken) bool {
	return token.Epoch == p.log.Epoch() && p.ownsLog(token)
}

// succeeds reports whether a pin is of an earlier owner of this log.
func (p *participant) succeeds(token bus.FencingToken) bool {
	return p.cfg.Durable && p.ownsLog(token) && token.Epoch < p.log.Epoch()
}

func (p *participant) lostTouch() *bus.Failure {
	return p.unavailable("it lost touch with the coordinator")
}

func (p *participant) tickPeers() {
	for _, c := range p.peers.sorted() {
		c.silent++
		c.byRef = nil
		switch {
		case c.link != 0:
			if c.silent > p.patience {
				p.retire(c)
			}
		case c.txns.Len() == 0:
			if !c.warned || c.silent > p.patience {
				p.peers.drop(c.name)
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
	p.dropCuts(c, func(uint64) bool { return true })
	for _, t := range c.sorted(func(t *txn) bool { return t.state != committed }) {
		switch {
		case t.hasVoted():
			p.startResolving(t)
		case t.standing != bus.Lost:
			p.refuse(t, nil)
			c.txns.Delete(t.id.N)
		}
	}
}
