package machines

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
)

func frameOf(version uint64, from, subject string, m *bus.Message) (p *node.Packet) {
	e := bus.NewEncoder(from, bus.MinPayload, func(_ []string, payload []byte) {
		p = &node.Packet{Subject: subject, Data: bytes.Clone(payload)}
	})
	e.Version = version
	e.Add(m)
	e.Flush()
	return p
}

// Of two nodes with different protocol versions, the one that has just started ends.
func TestTheNewcomerOfAnotherVersionEnds(t *testing.T) {
	const other = bus.Version + 1
	for _, c := range []struct {
		name, from string
		age        time.Duration
		ends       bool
	}{
		{"a newcomer", "c-other", node.StartupPeriod / 2, true},
		{"a running node", "c-other", 2 * node.StartupPeriod, false},
		{"a newcomer that hears an operator", node.Operator, node.StartupPeriod / 2, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			for _, start := range []func(node.Env) (node.Server, error){
				func(env node.Env) (node.Server, error) { return coord.NewMachine(coord.Config{}, env) },
				func(env node.Env) (node.Server, error) {
					return branch.NewMachine(branch.Config{Name: "A", Sole: true}, env)
				},
			} {
				port := node.NewPort(bus.MinPayload, func(*node.Packet) {})
				m, err := start(node.Env{Port: port, Rand: rand.New(rand.NewPCG(1, 1)), Logger: slog.New(slog.DiscardHandler)})
				if err != nil {
					t.Fatal(err)
				}
				now := node.Now{Mono: c.age}
				port.Deliver(now, m, frameOf(other, c.from, subjects.CoordBeats(), &bus.Message{Kind: bus.KindBeat, Nodes: []bus.Node{{}}}))
				state := port.Flush(now, m)
				if state.Done != c.ends || c.ends && state.Err.Error() != node.VersionMismatch("node c-other", other) {
					t.Errorf("%T has the state %+v", m, state)
				}
			}
		})
	}
}
