package cluster

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// maxSilent bounds the silent coordinators that are kept in mind. The longest silent makes room.
var maxSilent = threshold.New("cluster.maxSilent", 16, 1)

// unconfirmedTime is how long a silent coordinator is kept in mind if nothing tells whether NATS still has it. That is longer than
// NATS, by default, keeps a connection that answers no ping.
const unconfirmedTime = 10 * time.Minute

// silentPeer is a coordinator that has fallen silent without a BYE.
type silentPeer struct {
	name, process string
	ticks         int // since its last heartbeat
	unconfirmed   int // ticks since the last hint that NATS still has it
	hints         int // how many such hints there have been
}

// subscribed reports whether NATS is known to have it still. The first hint may answer a probe from before it was listed.
func (p *silentPeer) subscribed() bool { return p.hints > 1 && p.unconfirmed <= node.Patience }

// silentPeers tells the coordinators that have crashed from those that are paused, or whose machine is dead. NATS keeps the latter
// in the queue groups, where they take their share of the requests and answer none.
//
// At each tick it probes each one's own subject, and then a subject that nobody has. "No responders" to the first means that
// the coordinator is gone. To the second alone, it is a hint that NATS still has it. A tap on > takes both answers away.
type silentPeers struct {
	port     *node.Port
	subjects bus.Subjects
	nobody   string
	peers    []silentPeer
}

func (s *silentPeers) add(name string, p *peer, limit int) {
	s.peers = append(s.peers[max(len(s.peers)+1-limit, 0):], silentPeer{name: name, process: p.process, ticks: p.silent})
}

func (s *silentPeers) remove(name string) {
	s.peers = slices.DeleteFunc(s.peers, func(p silentPeer) bool { return p.name == name })
}

func (s *silentPeers) tick() {
	s.peers = slices.DeleteFunc(s.peers, func(p silentPeer) bool { return p.unconfirmed >= node.Ticks(unconfirmedTime) })
	probe := &bus.Message{Kind: bus.KindBye} // of no session, so a coordinator that wakes ignores it
	for i := range s.peers {
		p := &s.peers[i]
		p.ticks++
		p.unconfirmed++
		s.port.Request(s.subjects.SessionControl(p.name), probe)
	}
	if len(s.peers) > 0 {
		s.port.Request(s.nobody, probe)
	}
}

func (s *silentPeers) noResponders(subject string) {
	if subject != s.nobody {
		s.peers = slices.DeleteFunc(s.peers, func(p silentPeer) bool { return subject == s.subjects.SessionControl(p.name) })
		return
	}
	for i := range s.peers {
		s.peers[i].hints++
		s.peers[i].unconfirmed = 0
	}
}

func (s *silentPeers) describe() (all []nodereport.SilentCoordinator) {
	for i := range s.peers {
		p := &s.peers[i]
		all = append(all, nodereport.SilentCoordinator{Name: p.name, Process: p.process, For: time.Duration(p.ticks) * node.Tick, Subscribed: p.subscribed()})
	}
	return all
}

// NoResponders hears that NATS has had no subscriber for a request. Servers before 2.12 leave the subject empty.
func (c *Cluster) NoResponders(subject string) { c.silent.noResponders(subject) }
