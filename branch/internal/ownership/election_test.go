package ownership

import (
	"log/slog"
	"math/rand/v2"
	"testing"

	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Or else a later campaign would tell the coordinators to wait for a handover that nobody has begun.
func TestAHandoverEndsWhenItsSuccessorServes(t *testing.T) {
	env := node.Env{Port: node.NewPort(1<<20, func(*node.Packet) {}), Rand: rand.New(rand.NewPCG(1, 1)), Logger: slog.New(slog.DiscardHandler)}
	proc := process.New(env, bus.Subjects{}, bus.Node{FencingToken: bus.FencingToken{Branch: "A"}}, node.PatienceTime)
	e := New(proc, Config{Sole: true})
	e.owner = &bus.Node{Role: bus.Owner, Instance: 2}
	e.onOwnerLeft(&bus.Node{Role: bus.Leaving, Instance: 2}, proc.Self.Instance)
	e.Advance(false)
	if e.Serving() == nil {
		t.Fatal("it does not serve")
	}

	e.become(bus.Standby)
	proc.Self.Role = bus.Loading
	if e.succeeding() {
		t.Error("it still takes itself for a successor")
	}
}
