package sim

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/history"
)

const (
	// handoverTime is how long a branch may be without an owner in a deploy. It covers a slow disk's dozen requests.
	handoverTime = 150 * time.Millisecond
	// readyTime is how long the cluster may take to be ready for the next restart.
	readyTime = 10 * time.Second
	// readerTime is how much longer it may take while a kept snapshot is being read, since its coordinator's drain then runs out.
	readerTime = 4 * time.Second
)

// restart is a step of a deploy: a plan with no fault but planned restarts, each when a deploy script would go on. Nodes that
// share a process stop together.
func (f *faults) restart(p *Process) {
	first := f.slotOf(p)
	if first == nil || f.restarting || !f.ready() {
		return
	}
	f.left--
	f.restarting = true
	stopping := []*slot{first}
	if other := pick(f.World, f.slots...); other.branch != first.branch && f.Chance(0.5) {
		stopping = append(stopping, other)
	}
	for _, sl := range stopping {
		f.stop(sl.Process)
		if sl.branch != "" {
			f.watchHandover(sl.branch, f.now, f.now+time.Second)
		}
	}
	f.extend(6)
	f.awaitReady(stopping[0].Process, stopping[len(stopping)-1].Process, f.now+readyTime)
}

func (f *faults) awaitReady(old, other *Process, deadline time.Duration) {
	switch {
	case f.healed:
	case !old.Alive() && !other.Alive() && f.ready():
		f.restarting = false
		f.extend(6)
	case f.now > deadline && (f.now > deadline+readerTime || f.now > f.keptReadAt+readerTime):
		f.Failf("the cluster is not ready %v after a planned restart", readyTime)
	default:
		f.After(20*time.Millisecond, func() { f.awaitReady(old, other, deadline) })
	}
}

// ready is what /readyz would say of every node.
func (f *faults) ready() bool {
	return !slices.ContainsFunc(f.slots, func(sl *slot) bool {
		r := sl.Report(false)
		return !sl.Alive() || r.Stopping || r.Following != nil && !r.Following.CaughtUp ||
			!r.IsCoordinator() && !r.IsOwner() && r.Role != bus.Standby.String()
	})
}

// watchHandover fails if a branch stays without an owner that takes work. It last had one at ownedAt.
func (f *faults) watchHandover(branch string, ownedAt, until time.Duration) {
	serves := func(sl *slot) bool {
		r := sl.Report(false)
		return sl.branch == branch && r.IsOwner() && r.Trouble == ""
	}
	if slices.ContainsFunc(f.slots, serves) {
		ownedAt = f.now
	}
	limit := handoverTime
	if f.shrunk("journal.entryBytes", "journal.readLimit") {
		limit *= 4 // the log's end takes many more requests to write and to read
	}
	switch {
	case f.crashedAll || f.inEpisode:
	case f.now-ownedAt > limit:
		f.Failf("a planned restart leaves branch %s without an owner for over %v", branch, limit)
	case f.now < until || ownedAt < f.now:
		f.After(10*time.Millisecond, func() { f.watchHandover(branch, ownedAt, until) })
	}
}

// judgeDeploy checks a transaction that has found something unavailable. A whole one may not, and a client's other ones must be
// told to try again.
func (s *scenario) judgeDeploy(t *history.Txn, how manner) {
	if how == atOnce || how == stepwise && (t.Standing != bus.Aborted || !t.Failure.Handover) {
		s.Failf("a planned restart has failed a transaction: %s", t)
	}
}

// pickTimes gives the nodes of a seed their patience, and their time to stop.
func (s *scenario) pickTimes() (patience, drain time.Duration) {
	if s.faults.plan.deploy {
		return 0, 10 * time.Second
	}
	if !s.faults.plan.oneLink {
		patience = sometimes(s.World, 0.2, pick(s.World, 2*node.Tick, 8*node.Tick))
	}
	return patience, pick(s.World, 0, time.Second)
}
