package branch

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/safe"
)

// mixTime is how long after its start a durable branch passes on a coordinator's word that others are in memory.
const mixTime = 10 * time.Second

// peer is a coordinator that is alive, or that has left something to remember.
type peer struct {
	name          string
	inbox, upkeep string
	started       int64
	txns          map[uint64]*txn

	// link numbers the present connection to it, and is zero once that is retired. Numbers are not
	// reused, so a retired link refuses its transactions for good at no cost in memory.
	link     uint64
	barred   map[uint64]bool // sessions that may not prepare on this link
	silent   int             // ticks since it was heard, or since the link was retired
	beat     uint64
	progress bus.Progress
	warned   bool
}

func (p *participant) peer(name string) *peer {
	c := p.peers[name]
	if c == nil {
		c = &peer{name: name, inbox: p.subjects.Inbox(name), upkeep: p.subjects.CoordUpkeep(name), txns: map[uint64]*txn{}}
		p.peers[name] = c
	}
	return c
}

func (p *participant) sortedPeers() []*peer {
	return slices.SortedFunc(maps.Values(p.peers), func(a, b *peer) int { return cmp.Compare(a.name, b.name) })
}

// sorted returns the transactions that match, in the order of their numbers.
func (c *peer) sorted(match func(*txn) bool) []*txn {
	var txns []*txn
	for _, t := range c.txns {
		if match(t) {
			txns = append(txns, t)
		}
	}
	slices.SortFunc(txns, func(a, b *txn) int { return cmp.Compare(a.id.N, b.id.N) })
	return txns
}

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
	c, n := p.peer(from), &m.Nodes[0]
	c.silent, c.started = 0, n.Started
	if n.Policy != p.cfg.Deadlock {
		p.disagree(c, n)
	} else if c.link == 0 {
		p.lastLink++
		c.link = p.lastLink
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
	for _, c := range p.sortedPeers() {
		if c.link != 0 {
			p.sendStatus(c.upkeep, c.link)
		}
	}
}

// sweep drops the transactions that their coordinator has finished with. It finishes with a commit only
// when every participant has logged it and the client has heard.
func (p *participant) sweep(c *peer) {
	var commits []uint64
	for n, t := range c.txns {
		if !t.holdsLocks() && c.progress.Finished(n) {
			if delete(c.txns, n); t.state == committed {
				commits = append(commits, n)
			}
		}
	}
	// One that still holds locks has missed its ABORT.
	for _, t := range c.sorted(func(t *txn) bool { return t.holdsLocks() && c.progress.Finished(t.id.N) }) {
		if t.hasVoted() {
			p.startResolving(t)
		} else {
			p.refuse(t, nil)
			delete(c.txns, t.id.N)
		}
	}
	if len(commits) > 0 && p.log.Durable() {
		slices.Sort(commits)
		p.write(&record.Record{Kind: record.Forget, Txn: bus.TxnID{Coord: c.name}, Numbers: commits})
	}
}

func (p *participant) tickPeers() {
	for _, c := range p.sortedPeers() {
		c.silent++
		switch {
		case c.link != 0:
			if c.silent > node.Patience {
				p.retire(c)
			}
		case len(c.txns) == 0:
			if !c.warned || c.silent > node.Patience {
				delete(p.peers, c.name)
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

// forgetOrphans drops what a long-dead coordinator left. A commit goes only when every other
// participant has said that it has logged it, however long that takes.
func (p *participant) forgetOrphans(c *peer) {
	for _, t := range c.sorted(func(t *txn) bool { return !t.holdsLocks() }) {
		unlogged := slices.DeleteFunc(p.others(t), func(pin bus.Pin) bool {
			return t.state != committed || slices.Contains(t.loggedAt, pin.Branch) || p.lost(t, pin)
		})
		for i, pin := range unlogged {
			p.port.Send(p.subjects.BranchUpkeep(pin.Branch), &bus.Message{Kind: bus.KindCommit, Txn: t.id, Pins: unlogged[i : i+1]})
		}
		if len(unlogged) == 0 {
			p.forgetUnheard(t)
		}
	}
}

func (p *participant) onLoggedElsewhere(t *txn, branch string) {
	if t != nil && t.state == committed && !slices.Contains(t.loggedAt, branch) {
		t.loggedAt = append(t.loggedAt, branch)
	}
}

// onForget hears from a coordinator that every participant has logged a commit, but its client is gone.
// Of one that has been given up, it says that all have, so that it can never commit.
func (p *participant) onForget(r *request) {
	if t := r.txn; t != nil && t.state == prepared && t.givenUp {
		p.abort(t, bus.Lost)
	}
	if t := r.txn; t != nil && t.state == committed {
		p.forgetUnheard(t)
		// A late copy of its request must still find that it has ended.
		if c := t.peer; p.current(c, r.pin) {
			tomb := newTxn(t.id, c, t.age)
			tomb.state, tomb.standing, c.txns[t.id.N] = ended, bus.TooOld, tomb
		}
	}
	p.acknowledge(r, p.subjects.CoordUpkeep(r.from))
}

// forgetUnheard drops a transaction whose client may never have heard the outcome, and logs how far the
// branch has forgotten.
func (p *participant) forgetUnheard(t *txn) {
	delete(t.peer.txns, t.id.N)
	if t.state == committed || t.standing == bus.Lost {
		p.forgotten = max(p.forgotten, t.mark)
		p.write(&record.Record{Kind: record.Forget, Txn: bus.TxnID{Coord: t.id.Coord}, Mark: t.mark, Numbers: []uint64{t.id.N}})
	}
}
