package session

import (
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// A client gives up on a coordinator before its patience is over if NATS keeps reporting no responders for it while another
// coordinator answers. See node.NoRespondersHint.

// NoResponders is part of node.NoRespondersHandler.
func (m *Machine) NoResponders(now node.Now, _, subject string) {
	m.now = now
	if c := m.connectionFor(subject); c != nil && c.hint.Record(now, c.patience) {
		m.lose(c, "has left NATS", true)
	}
}

// connectionFor returns the connection that a "no responders" is about, or nil. A NATS server before 2.12 does not give the
// subject. With such a server a suspicion can begin only while there is a single connection.
func (m *Machine) connectionFor(subject string) *connection {
	for _, c := range m.conns {
		named := subject == c.requests || subject == c.control
		if c.session != 0 && (named || subject == "" && (len(m.conns) == 1 || c.hint.Suspected(m.now))) {
			return c
		}
	}
	return nil
}

// heardFrom notes a message from a coordinator. It clears any suspicion of that one, and shows that this client is not
// partitioned, which confirms the suspicion of any other.
func (m *Machine) heardFrom(coord string) {
	for _, c := range m.conns {
		if c.coord == coord {
			c.hint.Clear()
		} else {
			c.hint.ConfirmConnectivity(m.now)
		}
	}
}

// probe pings the suspected coordinators again. While a suspicion is unconfirmed it also pings the others, or looks for one, so
// that an answer can confirm it.
func (m *Machine) probe() {
	unconfirmed := false
	for _, c := range m.conns {
		if c.hint.ProbeDue(m.now) {
			m.ping(c, bus.KindPing)
			unconfirmed = unconfirmed || c.hint.Unconfirmed(m.now)
		}
	}
	if !unconfirmed {
		return
	}
	others := slices.DeleteFunc(slices.Clone(m.conns), func(c *connection) bool { return c.hint.Suspected(m.now) })
	if len(others) == 0 {
		m.open(bus.Any)
	}
	for _, c := range others {
		if c.session != 0 {
			m.ping(c, bus.KindPing)
		}
	}
}
