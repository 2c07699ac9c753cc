// Package cluster is what a coordinator knows of the other nodes: its links to the branches' owners, the other
// coordinators, and which branches exist. It keeps that up with heartbeats, and tells clients of it in views.
//
// A link is the numbered connection to a branch's owner. A view is the list of branches, with their owners' fencing tokens, and of
// the other coordinators. The roster is which branches exist, whether or not they answer.
//
// It knows nothing of transactions or sessions. It imports bus, node and threshold.
package cluster

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Config describes the coordinator.
type Config struct {
	Name     string
	Policy   bus.Policy
	Subjects bus.Subjects
	Patience int      // in ticks; zero for the usual
	Expected []string // durable branches that must exist, whatever the register says

	// Changed is called when a branch has gone down, come up, begun to move, or come back under a new fencing token.
	Changed func(*Link)
	// Dropped is called, after Changed, when a branch has been given up for good.
	Dropped func(*Link)
}

// Cluster is a state machine inside a coordinator's. Make one with New.
type Cluster struct {
	cfg    Config
	env    node.Env
	links  map[string]*Link
	peers  map[string]*peer
	silent silentPeers
	roster

	// view grows whenever a link changes. Clients are told, and say with each request what they know.
	view      uint64
	changedAt time.Duration
	beats     uint64
	leaving   bool
	err       error
}

// New returns a Cluster that has heard of nobody.
func New(cfg Config, env node.Env) *Cluster {
	cfg.Patience = cmp.Or(cfg.Patience, node.Patience)
	c := &Cluster{cfg: cfg, env: env, links: map[string]*Link{}, peers: map[string]*peer{}, view: 1, changedAt: env.Start.Mono}
	c.silent = silentPeers{port: env.Port, subjects: cfg.Subjects, nobody: cfg.Subjects.SessionControl(cfg.Name + "-nobody")}
	c.members, c.starting = map[string]bool{}, map[string]int{}
	if env.ReadRegister != nil {
		c.unread = errUnread
	}
	for _, branch := range cfg.Expected {
		c.members[branch] = false
	}
	return c
}

// Err returns why the coordinator must stop, or nil.
func (c *Cluster) Err() error { return c.err }

// Link returns the link to a branch, or nil if that has never answered.
func (c *Cluster) Link(branch string) *Link { return c.links[branch] }

// Len returns the number of links.
func (c *Cluster) Len() int { return len(c.links) }

// Branches returns every branch that is known to exist, in order.
func (c *Cluster) Branches() []string {
	names := slices.AppendSeq(c.unheardOf(), maps.Keys(c.links))
	slices.Sort(names)
	return names
}

// Forming reports whether the links changed so shortly before a time that more branches may be about to answer.
func (c *Cluster) Forming(at time.Duration) bool { return at < c.changedAt+node.StartupPeriod }

// reachable returns the branches that can be used, in order.
func (c *Cluster) reachable() (names []string) {
	for name, l := range c.links {
		if l.Down() == "" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func (c *Cluster) self() bus.Node {
	self := bus.CoordinatorNamed(c.cfg.Name)
	self.Policy, self.Started = c.cfg.Policy, c.env.Start.Wall
	if c.leaving {
		self.Stage = bus.Moving
	}
	return self
}

// Leave makes the views and heartbeats from now on say that this coordinator takes no new clients.
func (c *Cluster) Leave() {
	c.leaving = true
	c.view++
}

// Beat sends every node the coordinator's heartbeat. It lets the branches forget the transactions and snapshots that have finished.
func (c *Cluster) Beat(progress, snapshots *bus.Progress) {
	c.beat(c.cfg.Subjects.CoordBeats(), progress, snapshots)
}

// beat sends a heartbeat, which branches answer with their status. Without progress it is only a probe.
func (c *Cluster) beat(subject string, progress, snapshots *bus.Progress) {
	self := c.self()
	var reached []bus.FencingToken
	if progress != nil {
		for _, name := range c.reachable() {
			reached = append(reached, bus.FencingToken{Branch: name})
		}
		self.SetBranchesReached(uint64(len(reached)))
		self.Process = c.env.Process
	}
	c.beats++
	c.env.Port.Send(subject, &bus.Message{
		Kind: bus.KindBeat, Seq: c.beats, Nodes: []bus.Node{self}, Progress: progress, Snapshots: snapshots, Tokens: reached,
	})
}

// Probe asks a branch for a sign of life, unless it has just been asked.
func (c *Cluster) Probe(now node.Now, l *Link) {
	if l.probedAt <= l.heardAt || now.Mono-l.probedAt >= node.ScanInterval {
		l.probedAt = max(now.Mono, l.heardAt+1)
		c.beat(l.Control, nil, nil)
	}
}

// OnAnnouncement takes what a branch sends to all coordinators: a new owner calls for a heartbeat, or a process that is to become
// the owner says that it is still reading the log.
func (c *Cluster) OnAnnouncement(now node.Now, from string, msg *bus.Message) {
	switch l := c.links[from]; {
	case len(msg.Nodes) != 1:
	case msg.Nodes[0].Role != bus.Owner && l == nil && msg.Nodes[0].Stage == bus.Moving:
		l = c.newLink(from)
		l.Branch, l.Durable, l.Stage = from, true, bus.Moving
		c.changed(now, l)
	case msg.Nodes[0].Role != bus.Owner && l == nil:
		c.noteStarting(from)
	case msg.Nodes[0].Role != bus.Owner:
		if l.Moving() {
			l.silent = 0
		}
	case l == nil || !node.SameOwner(l.FencingToken, msg.Nodes[0].FencingToken):
		c.beat(c.cfg.Subjects.BranchControl(from), nil, nil)
	}
}

// Refused hears a branch say that the owner of a fencing token is going, or has gone. That can overtake its status.
func (c *Cluster) Refused(now node.Now, l *Link, token bus.FencingToken) {
	if node.SameOwner(token, l.FencingToken) && l.Stage != bus.Moving {
		l.Stage = bus.Moving
		c.Probe(now, l)
	}
}

// OnStatus hears a branch's answer to a heartbeat. It returns the link, or nil if the status does not count.
func (c *Cluster) OnStatus(now node.Now, from string, msg *bus.Message) *Link {
	if len(msg.Nodes) != 1 || msg.Nodes[0].Branch != from {
		c.env.Port.Malformed++
		return nil
	}
	n, l := msg.Nodes[0], c.links[from]
	if l == nil {
		l = c.newLink(from)
	}
	sameOwner := node.SameOwner(n.FencingToken, l.FencingToken) && n.Instance == l.Instance
	if sameOwner && msg.Seq <= l.seq || !sameOwner && !l.yieldsTo(&n) {
		return nil // late, or from an owner that has been replaced
	}
	c.noteOwner(now, l, &n, msg.Tokens)
	switch {
	case n.Policy != c.cfg.Policy:
		trouble, stop := node.PolicyMismatch(&c.env, now, new(c.self()), &n, sameOwner)
		n.Trouble, n.Stage = trouble, 0
		c.err = cmp.Or(stop, c.err)
	case !n.Durable && c.members[from]:
		n.Trouble, n.Stage = hidesItsLog(from), 0
	}
	wasDown, wasMoving, moved := l.Down(), l.Moving(), !sameOwner || n.Link != l.Link
	l.Node, l.seq, l.History = n, msg.Seq, msg.History
	l.silent = 0
	l.Hear(now)
	if moved {
		l.since = c.view + 1
	}
	if moved || l.Down() != wasDown || l.Moving() != wasMoving {
		c.changed(now, l)
	}
	return l
}

func (c *Cluster) newLink(branch string) *Link {
	s := c.cfg.Subjects
	c.links[branch] = &Link{Ops: s.Ops(branch), Control: s.BranchControl(branch), probedAt: -node.Tick, patience: c.cfg.Patience}
	return c.links[branch]
}

func (c *Cluster) changed(now node.Now, l *Link) {
	c.view++
	c.changedAt = now.Mono
	c.cfg.Changed(l)
}

// drop gives a branch up for good.
func (c *Cluster) drop(now node.Now, l *Link) {
	l.silent = max(l.silent, c.cfg.Patience+1)
	c.changed(now, l)
	l.forgotten = true
	delete(c.links, l.Branch)
	c.cfg.Dropped(l)
}

// Tick counts a tick of silence against every node.
func (c *Cluster) Tick(now node.Now) {
	for _, name := range slices.Sorted(maps.Keys(c.links)) {
		l := c.links[name]
		l.silent++
		if l.silent == c.cfg.Patience+1 {
			c.changed(now, l)
		}
		if l.Suspected() && c.registered.Lost(l.FencingToken) {
			c.drop(now, l)
		}
	}
	c.tickPeers()
	c.tickStarting()
}
