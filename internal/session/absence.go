package session

import (
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// A client gives a coordinator up early if NATS has no responders for it, while another coordinator answers: see node.Absence.

// NoResponders is part of node.Alert.
func (m *Machine) NoResponders(now node.Now, _, subject string) {
	m.now = now
	if l := m.blame(subject); l != nil && l.absence.Note(now, l.patience) {
		m.lose(l, "has left NATS", true)
	}
}

// blame returns the session that a "no responders" is for, or nil. A server before 2.12 does not give the subject, so there
// a suspicion can begin only while there is a single session.
func (m *Machine) blame(subject string) *link {
	for _, l := range m.links {
		named := subject == l.requests || subject == l.control
		if l.session != 0 && (named || subject == "" && (len(m.links) == 1 || l.absence.Suspected(m.now))) {
			return l
		}
	}
	return nil
}

// hear takes any word from a coordinator.
func (m *Machine) hear(coord string) {
	for _, l := range m.links {
		if l.coord == coord {
			l.absence.Clear()
		} else {
			l.absence.Witness(m.now)
		}
	}
}

// knock asks again after the coordinators that seem absent, and asks the others for a word.
func (m *Machine) knock() {
	witness := false
	for _, l := range m.links {
		if l.absence.ProbeDue(m.now) {
			m.ping(l, bus.KindPing)
			witness = witness || l.absence.WantsWitness(m.now)
		}
	}
	if !witness {
		return
	}
	others := slices.DeleteFunc(slices.Clone(m.links), func(l *link) bool { return l.absence.Suspected(m.now) })
	if len(others) == 0 {
		m.open(bus.Any)
	}
	for _, l := range others {
		if l.session != 0 {
			m.ping(l, bus.KindPing)
		}
	}
}
