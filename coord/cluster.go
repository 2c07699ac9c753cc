package coord

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// cluster is what a coordinator knows of the other nodes.
type cluster struct {
	links map[string]*link
	peers map[string]*peer
	roster

	// view grows whenever a link changes. Clients are told, and say with each request what they know.
	view, published uint64
	changedAt       time.Duration

	awakened []*link    // heard from while attempts were parked on them
	early    []*attempt // parked for a branch that has not been heard of
}

// link is the coordinator's connection to a branch's owner.
type link struct {
	bus.Node
	ops, upkeep string
	seq         uint64 // of the latest status
	since       uint64 // the view in which Epoch and Link were first as they are
	silent      int
	heardAt     time.Duration
	askedAt     time.Duration
	parked      []*attempt
	forgotten   bool   // it will never answer, and is no longer among the links
	setback     string // how it has lost commits, as far as the coordinator has seen
}

// peer is another coordinator, which clients may like to know of.
type peer struct {
	branches uint64   // how many it can reach
	reached  []string // which, unless it is of a release that does not say
	silent   int
}

func (l *link) suspected() bool { return l.silent > node.Patience }

// down returns why the branch cannot be used, or "".
func (l *link) down() string {
	if l.suspected() {
		return "it does not answer"
	}
	return l.Trouble
}

// reachable returns the branches that can be used, in order.
func (m *machine) reachable() (names []string) {
	for name, l := range m.links {
		if l.down() == "" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// beat asks branches for their status. With progress it also lets them forget what has finished.
func (m *machine) beat(subject string, progress *bus.Progress) {
	self := bus.Node{Pin: bus.Pin{Branch: m.name}, Policy: m.cfg.Deadlock, Started: m.env.Start.Wall}
	var reached []bus.Pin
	if progress != nil {
		for _, name := range m.reachable() {
			reached = append(reached, bus.Pin{Branch: name})
		}
		self.Rank, self.Trouble = uint64(len(reached)), m.mix()
	}
	m.beats++
	m.port.Send(subject, &bus.Message{Kind: bus.KindBeat, Seq: m.beats, Nodes: []bus.Node{self}, Progress: progress, Pins: reached})
}

func (m *machine) progress() *bus.Progress {
	p := &bus.Progress{High: m.lastAttempt}
	for _, a := range m.inOrder {
		if a.phase != finished {
			p.Keep(a.id.N)
		}
	}
	return p
}

func (m *machine) onPeer(from string, msg *bus.Message) {
	switch {
	case from == m.name:
	case msg.Kind == bus.KindBye:
		delete(m.peers, from)
	case msg.Kind == bus.KindBeat && len(msg.Nodes) == 1:
		p := &peer{branches: msg.Nodes[0].Rank}
		for _, pin := range msg.Pins {
			p.reached = append(p.reached, pin.Branch)
		}
		m.peers[from] = p
	case msg.Kind == bus.KindForget:
		m.onForgotten(msg.Pins)
	}
}

func (m *machine) onAnnouncement(from string, msg *bus.Message) {
	if l := m.links[from]; len(msg.Nodes) == 1 && (l == nil || !node.SameOwner(l.Pin, msg.Nodes[0].Pin)) {
		m.beat(m.subjects.BranchUpkeep(from), nil)
	}
}

func (m *machine) onStatus(from string, msg *bus.Message) {
	if len(msg.Nodes) != 1 || msg.Nodes[0].Branch != from {
		m.port.Malformed++
		return
	}
	n, l := msg.Nodes[0], m.links[from]
	if l == nil {
		l = &link{ops: m.subjects.Ops(from), upkeep: m.subjects.BranchUpkeep(from), askedAt: -node.Tick}
		m.links[from] = l
	}
	sameOwner := node.SameOwner(n.Pin, l.Pin) && n.Instance == l.Instance
	if sameOwner && msg.Seq <= l.seq || !sameOwner && !l.yieldsTo(&n) {
		return // late, or from an owner that has been replaced
	}
	m.noteOwner(l, &n, msg.Pins)
	switch {
	case n.Policy != m.cfg.Deadlock:
		n.Trouble = m.disagree(&n, sameOwner)
	case !n.Durable && m.members[from]:
		n.Trouble = hidesItsLog(from)
	}
	wasDown, moved := l.down(), !sameOwner || n.Link != l.Link
	l.Node, l.seq = n, msg.Seq
	l.silent = 0
	m.heard(l)
	if moved {
		l.since = m.view + 1
	}
	if moved || l.down() != wasDown {
		m.linkChanged(l)
	}
}

// yieldsTo reports whether another owner takes the place of the link's. Epochs tell that only within one log.
func (l *link) yieldsTo(n *bus.Node) bool {
	switch {
	case l.Epoch == 0 || l.suspected():
		return true
	case l.Durable != n.Durable || l.Log != n.Log && l.Log != 0 && n.Log != 0:
		return l.Trouble != ""
	}
	return n.Epoch > l.Epoch
}

// disagree stops a newcomer whose policy is not the cluster's. Nodes that meet later only keep apart.
func (m *machine) disagree(n *bus.Node, known bool) (trouble string) {
	trouble = fmt.Sprintf("it runs with --deadlock %s, but coordinator %s runs with --deadlock %s: all nodes must agree",
		n.Policy, m.name, m.cfg.Deadlock)
	err := fmt.Errorf("branch %s: %s", n.Branch, trouble)
	if m.now.Mono-m.env.Start.Mono < node.Youth && n.Started < m.env.Start.Wall {
		m.err = err
	} else if !known {
		m.env.Logger.Error(err.Error())
	}
	return trouble
}

func (m *machine) heard(l *link) {
	l.heardAt = m.now.Mono
	m.awaken(l)
}

// awaken has the attempts that are parked on a link launched again at the next flush.
func (m *machine) awaken(l *link) {
	if len(l.parked) > 0 && !slices.Contains(m.awakened, l) {
		m.awakened = append(m.awakened, l)
	}
}

// linkChanged ends what cannot go on after a branch has gone down or come back under a new pin.
func (m *machine) linkChanged(l *link) {
	m.view++
	m.changedAt = m.now.Mono
	for _, a := range slices.Clone(m.inOrder) {
		p := a.partAt(l.Branch)
		switch {
		case p == nil || p.link != l || a.phase == voting && !p.pending:
		case a.phase > voting:
			a.resend = node.Backoff{}
		case l.down() != "":
			m.interrupt(a, node.Unavailable(l.Branch, l.down()))
		case a.parked && p.count == 0:
			p.pin = l.Pin // nothing has been sent under the old one
		case !node.SameOwner(p.pin, l.Pin):
			a.resend = node.Backoff{}
			m.interrupt(a, node.Unavailable(l.Branch, "it has restarted"))
		case p.pin.Link != l.Link:
			m.interrupt(a, node.Unavailable(l.Branch, "it lost touch with the coordinator"))
		}
	}
	m.awaken(l)
	m.relaunch(&m.early)
}

func (m *machine) tickCluster() {
	for _, name := range slices.Sorted(maps.Keys(m.links)) {
		l := m.links[name]
		if l.silent++; l.silent == node.Patience+1 {
			m.linkChanged(l)
		}
		if l.suspected() && m.registered.Lost(l.Pin) {
			m.dropLink(l)
		}
	}
	maps.DeleteFunc(m.peers, func(_ string, p *peer) bool {
		p.silent++
		return p.silent > node.Patience
	})
	m.relaunch(&m.early)
	m.unpark()
}

// viewMessage lists the branches, and the coordinators that are as good as this one.
func (m *machine) viewMessage() bus.Message {
	nodes := make([]bus.Node, 0, len(m.links)+len(m.peers))
	for _, l := range m.links {
		nodes = append(nodes, bus.Node{Pin: l.Pin, Role: bus.Owner, Durable: l.Durable, Trouble: l.down()})
		if l.suspected() {
			nodes[len(nodes)-1].Via = m.via(l.Branch)
		}
	}
	for _, name := range m.unheardOf() {
		nodes = append(nodes, bus.Node{Pin: bus.Pin{Branch: name}, Role: bus.Owner, Durable: true, Trouble: node.NotHeard, Via: m.via(name)})
	}
	reachable := uint64(len(m.reachable()))
	for name, p := range m.peers {
		if p.branches >= reachable && p.silent < 2 {
			nodes = append(nodes, bus.Node{Pin: bus.Pin{Branch: name}})
		}
	}
	slices.SortFunc(nodes, func(a, b bus.Node) int { return cmp.Or(cmp.Compare(b.Role, a.Role), cmp.Compare(a.Branch, b.Branch)) })
	return bus.Message{Kind: bus.KindView, View: m.view, Nodes: nodes, Failure: m.incomplete()}
}

// via returns another coordinator that reaches a branch, and as many others as any does, or "".
func (m *machine) via(branch string) (best string) {
	for name, p := range m.peers {
		if p.silent >= 2 || !slices.Contains(p.reached, branch) {
			continue
		}
		if best == "" || cmp.Or(cmp.Compare(m.peers[best].branches, p.branches), cmp.Compare(name, best)) < 0 {
			best = name
		}
	}
	return best
}

func (m *machine) publishView() {
	if m.published == m.view {
		return
	}
	m.published = m.view
	view := m.viewMessage()
	for _, id := range slices.Sorted(maps.Keys(m.sessions)) {
		m.sessions[id].sendView(m.port, view)
	}
}
