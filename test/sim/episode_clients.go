package sim

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/session"
)

// The episodes about what clients know of the cluster.

// branchList is what a client has said of the branches, once it is done.
type branchList struct {
	done     bool
	branches []bus.Node
	failure  *bus.Failure
}

// watchBranches asks the client to list the branches as soon as enough accepts them. A patient request outlasts the coordinators.
func watchBranches(f *fixture, patient bool, enough func([]bus.Node) bool) *branchList {
	t, c := &branchList{}, f.client
	c.machine.Watch(c.Now(), &session.Watcher{Patient: patient, Enough: enough, Done: func(branches []bus.Node, failure *bus.Failure) {
		*t = branchList{true, branches, failure}
	}})
	c.Do(func() {})
	return t
}

func anyBranches([]bus.Node) bool { return true }

// waitForBranches has a client wait for a branch that its coordinator cannot reach, and for one that never comes.
func waitForBranches(f *fixture) {
	isUp := func(name string) func([]bus.Node) bool {
		return func(branches []bus.Node) bool {
			return slices.ContainsFunc(branches, func(n bus.Node) bool { return n.Branch == name && n.Trouble == "" })
		}
	}
	coordinators := f.cluster.slotsOf("")
	for _, c := range coordinators[1:] {
		for _, sl := range f.slots() {
			f.Net.Partition(c.Host, sl.Host, 2*settleTime)
		}
	}
	f.RunFor(settleTime / 10)
	f.newClient()
	never, up := watchBranches(f, true, isUp("NEVER")), watchBranches(f, true, isUp(f.branch))
	f.await("the client finds it", func() bool { return up.done })
	for _, c := range coordinators {
		c.Crash()
	}
	f.RunFor(settleTime / 10)
	list := watchBranches(f, false, anyBranches)
	f.await("the client gives up on the coordinators", func() bool { return list.done })
	early := never.done
	f.client.Stop()
	f.await("the client ends", func() bool { return !f.client.Alive() })
	if late := watchBranches(f, true, anyBranches); up.failure != nil || list.failure == nil || early || never.failure == nil || late.failure == nil {
		f.Failf("a client tells %+v of a live branch, %+v of none, %+v without a coordinator, and %+v once it is closed", up, never, list, late)
	}
}

// startWithoutRegister starts a coordinator before any branch, and while it cannot read the register. It must not pass that off
// as a cluster without branches, nor commit under an idempotency key that names no branch.
func startWithoutRegister(f *fixture) {
	for _, sl := range f.cluster.slots {
		sl.Crash()
	}
	f.JetStream.Timeout = 1
	start := func() *Process {
		return f.startCoordinatorWithRegister(&Host{Name: "cold"}, coord.Config{Label: "cold", Deadlock: f.settings.policy}, false)
	}
	first := start()
	f.newClient()
	list := watchBranches(f, false, anyBranches)
	f.await("the client gives up on the list", func() bool { return list.done })
	if list.failure == nil {
		f.Failf("a coordinator that cannot read the register lists %v", list.branches)
	}
	first.Crash()
	start()
	f.RunFor(10 * time.Millisecond)
	var answer string
	f.caller.Ask(subjects.Run(), "BEGIN ONCE cold\nCOMMIT", func(text string) { answer = text })
	f.await("the request is answered", func() bool { return answer != "" })
	f.expect("a key without any branch", answer, "ABORTED unavailable")
}
