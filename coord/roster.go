package coord

import (
	"maps"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// maxRoster bounds the branches, and the forgotten logs, that a coordinator keeps in mind.
const maxRoster = 1 << 12

// roster is which branches exist, whether or not they answer. A coordinator reads the register, and hears what each
// durable branch has read in its own, which may be one that the coordinator cannot reach.
type roster struct {
	// members has each that must be there, and tells whether it is known to have a log.
	members    map[string]bool
	registered node.Roster // all that has been heard, of which Forgotten only grows

	unread  error  // why no register has been heard of, or nil
	unasked error  // why this coordinator may not read one, or nil
	reread  func() // has the register read again; it may be nil
}

// takeRoster adds what a register says. One that lacks a branch may just be another domain's, so only an operator's
// word removes one.
func (m *machine) takeRoster(r node.Roster) {
	changed := m.unread != nil
	m.unread = nil
	for _, gone := range r.Forgotten {
		known := slices.Contains(m.registered.Forgotten, gone)
		if !known && len(m.registered.Forgotten) < maxRoster {
			m.registered.Forgotten = append(m.registered.Forgotten, gone)
		}
		if _, member := m.members[gone.Branch]; member && !slices.Contains(r.Members, gone.Branch) {
			delete(m.members, gone.Branch)
			changed = true
		}
	}
	for _, name := range r.Members {
		if !m.members[name] && len(m.members) < maxRoster {
			m.members[name], changed = true, true
		}
	}
	if changed {
		m.registered.Members = slices.Sorted(maps.Keys(m.members))
		m.view++
	}
}

// noteOwner learns from the status of a link's owner, or of its successor.
func (m *machine) noteOwner(l *link, n *bus.Node, roster []bus.Pin) {
	var how string
	switch {
	case l.Log == 0 || n.Log == 0 || node.SameOwner(l.Pin, n.Pin) && l.Instance == n.Instance:
	case l.Log != n.Log && !m.registered.Lost(l.Pin):
		how = "a new log"
	case l.Log == n.Log && n.Mark < l.Mark && (n.Epoch >= l.Epoch || n.Started > m.now.Wall-int64(m.now.Mono-l.heardAt)):
		// A former owner is behind too, but it has a lower epoch, and had started before its successor fell silent.
		how = "an earlier copy of its log"
	}
	if how != "" {
		l.setback = "branch " + n.Branch + " has come back with " + how + ", and may lack commits that it had acknowledged"
		m.env.Logger.Error(l.setback)
	}
	if n.Durable && len(roster) > 0 {
		m.takeRoster(node.RosterOf(roster))
	}
}

func hidesItsLog(branch string) string {
	return "it has a log, but runs in memory: start it with --durable, or stop it and run txbus forget " + branch
}

// knowsOf reports whether a branch exists, although it has not answered this coordinator.
func (m *machine) knowsOf(branch string) bool {
	_, member := m.members[branch]
	return member || m.via(branch) != ""
}

// unheardOf returns all such branches, in order.
func (m *machine) unheardOf() []string {
	names := slices.Collect(maps.Keys(m.members))
	for _, p := range m.peers {
		if p.silent < 2 {
			names = append(names, p.reached...)
		}
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == "" || m.links[name] != nil })
	slices.Sort(names)
	return slices.Compact(names)
}

// incomplete returns why there may be durable branches that the coordinator does not know of, or nil.
func (m *machine) incomplete() *bus.Failure {
	if m.unread == nil {
		return nil
	}
	return &bus.Failure{Cause: bus.Unavailable, Detail: "coordinator " + m.name + " cannot tell which durable branches exist: " + m.unread.Error()}
}

// mix returns a warning if some branches are durable and others are not, or "".
func (m *machine) mix() string {
	var inMemory []string
	durable := len(m.members) > 0
	for name, l := range m.links {
		switch {
		case l.suspected():
		case l.Durable:
			durable = true
		default:
			inMemory = append(inMemory, name)
		}
	}
	if !durable || len(inMemory) == 0 {
		return ""
	}
	slices.Sort(inMemory)
	return node.Mix(strings.Join(inMemory, ", "))
}

// onForgotten is `txbus forget`, which has seen that nobody serves the branches and has marked their logs.
func (m *machine) onForgotten(gone []bus.Pin) {
	r := node.Roster{Forgotten: slices.DeleteFunc(slices.Clone(gone), node.InMemory)}
	unread := m.unread
	m.takeRoster(r)
	m.unread = unread
	for _, pin := range gone {
		if l := m.links[pin.Branch]; l != nil && l.silent > 1 && (!l.Durable || r.Lost(l.Pin)) {
			m.dropLink(l)
		}
	}
	if m.reread != nil {
		m.reread()
	}
}

// dropLink gives a branch up for good. Whatever it has not said is lost.
func (m *machine) dropLink(l *link) {
	l.silent = max(l.silent, node.Patience+1)
	m.linkChanged(l)
	l.forgotten = true
	delete(m.links, l.Branch)
	for _, a := range slices.Clone(m.inOrder) {
		p := a.partAt(l.Branch)
		if p == nil || p.link != l || !p.pending {
			continue
		}
		p.pending = false
		if a.phase == voting {
			p.standing = bus.Lost
			m.evaluate(a)
		} else {
			m.reviewRound(a)
		}
	}
}

// describeBranches says which branches the coordinator can use, and what is amiss with the others.
func (m *machine) describeBranches(r *node.Report) {
	r.Up, r.Down = m.reachable(), m.unheardOf()
	for _, name := range slices.Sorted(maps.Keys(m.links)) {
		l := m.links[name]
		if l.down() != "" {
			r.Down = append(r.Down, name)
		}
		if l.down() == hidesItsLog(name) {
			r.Problems = append(r.Problems, "it refuses branch "+name+": "+l.Trouble)
		}
		if l.setback != "" {
			r.Warnings = append(r.Warnings, l.setback)
		}
	}
	slices.Sort(r.Down)
	r.DownLogs = map[string]string{}
	for _, name := range r.Down {
		_, member := m.members[name]
		switch l := m.links[name]; {
		case l != nil && l.Durable:
			r.DownLogs[name] = node.LogName(l.Log)
		case member:
			r.DownLogs[name] = node.LogName(0)
		}
	}
	switch {
	case m.unread != nil:
		r.Unsure = true
		r.Problems = append(r.Problems, "it cannot tell which durable branches exist: "+m.unread.Error())
	case m.unasked != nil && len(m.members) == 0:
		r.Warnings = append(r.Warnings, "it cannot tell whether there are durable branches: "+m.unasked.Error())
	}
}
