package sim

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/session"
)

// The episodes about what clients know of the cluster.

// told is what a client has said of the branches.
type told struct {
	done     bool
	branches []bus.Node
	failure  *bus.Failure
}

// watchBranches asks the client for the branches, once there are enough.
func (e *episode) watchBranches(patient bool, enough func([]bus.Node) bool) *told {
	t, c := &told{}, e.client
	c.machine.Watch(c.Now(), &session.Watcher{Patient: patient, Enough: enough, Done: func(branches []bus.Node, f *bus.Failure) {
		*t = told{true, branches, f}
	}})
	c.Do(func() {})
	return t
}

func whatever([]bus.Node) bool { return true }

// awaitBranches has a client wait for a branch that its coordinator cannot reach, and for one that never comes.
func (e *episode) awaitBranches() {
	isUp := func(name string) func([]bus.Node) bool {
		return func(branches []bus.Node) bool {
			return slices.ContainsFunc(branches, func(n bus.Node) bool { return n.Branch == name && n.Trouble == "" })
		}
	}
	coordinators := e.losses.slotsOf("")
	for _, c := range coordinators[1:] {
		for _, sl := range e.losses.slotsOf(e.branch) {
			e.Net.Part(c.Host, sl.Host, 2*settleTime)
		}
	}
	e.RunFor(settleTime / 10)
	e.newClient()
	never, up := e.watchBranches(true, isUp("NEVER")), e.watchBranches(true, isUp(e.branch))
	e.await("the client finds it", func() bool { return up.done })
	for _, c := range coordinators {
		c.Crash()
	}
	e.RunFor(settleTime / 10)
	list := e.watchBranches(false, whatever)
	e.await("the client gives up on the coordinators", func() bool { return list.done })
	early := never.done
	e.client.Stop()
	e.await("the client ends", func() bool { return !e.client.Alive() })
	if late := e.watchBranches(true, whatever); up.failure != nil || list.failure == nil || early || never.failure == nil || late.failure == nil {
		e.Failf("a client tells %+v of a live branch, %+v of none, %+v without a coordinator, and %+v once it is closed", up, never, list, late)
	}
}

// startCold starts a coordinator before any branch, and while it cannot read the register. It must not pass that off as a cluster
// without branches, nor commit a key that names no branch.
func (e *episode) startCold() {
	for _, sl := range e.slots {
		sl.Crash()
	}
	e.Disk.Timeout = 1
	start := func() *Process {
		return e.startReading(&Host{Name: "cold"}, coord.Config{Label: "cold", Deadlock: e.policy}, false)
	}
	first := start()
	e.newClient()
	list := e.watchBranches(false, whatever)
	if e.await("the client gives up on the list", func() bool { return list.done }); list.failure == nil {
		e.Failf("a coordinator that cannot read the register lists %v", list.branches)
	}
	first.Crash()
	start()
	e.RunFor(10 * time.Millisecond)
	var answer string
	e.caller.Ask(subjects.Run(), "BEGIN ONCE cold\nCOMMIT", func(text string) { answer = text })
	e.await("the request is answered", func() bool { return answer != "" })
	e.expect("a key without any branch", answer, "ABORTED unavailable")
}
