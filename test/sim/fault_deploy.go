package sim

import (
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
)

const (
	// handoverTime is how long a branch may be without an owner in a deploy. It covers a slow disk's dozen requests.
	handoverTime = 150 * time.Millisecond
	// readyTime is how long the cluster may take to be ready for the next restart.
	readyTime = 10 * time.Second
	// readerTime is how much longer it may take while a snapshot is read over several requests, which its coordinator waits for.
	readerTime = 4 * time.Second
)

// deploy is a rolling restart, in a seed that has no other fault. It stops a node only once all are ready, as a deploy script would,
// and checks how soon the cluster recovers.
type deploy struct {
	*World
	settings  *settings
	cluster   *cluster
	load      *load
	processes *processFaults

	restarting bool // a node has been stopped, and the cluster is not ready again
	ended      bool
}

// restart stops a node, and sometimes a second with it, as if the two shared a process. It reports false if it is too early for that.
func (d *deploy) restart(p *Process) bool {
	first := d.cluster.slotOf(p)
	if first == nil || d.restarting || !d.ready() {
		return false
	}
	d.restarting = true
	stopping := []*slot{first}
	if other := pick(d.World, d.cluster.slots...); other.branch != first.branch && d.Chance(0.5) {
		stopping = append(stopping, other)
	}
	for _, sl := range stopping {
		d.processes.stop(sl.Process)
		if sl.branch != "" {
			d.watchHandover(sl.branch, d.now, d.now+time.Second)
		}
	}
	d.load.extend(6)
	d.awaitReady(stopping[0].Process, stopping[len(stopping)-1].Process, d.now+readyTime)
	return true
}

// awaitReady lets the next restart come once both processes have ended, and all nodes are ready.
func (d *deploy) awaitReady(old, other *Process, deadline time.Duration) {
	switch {
	case d.ended:
	case !old.Alive() && !other.Alive() && d.ready():
		d.restarting = false
		d.load.extend(6)
	case d.now > deadline && (d.now > deadline+readerTime || d.now > d.load.pace.snapshotReadAt+readerTime):
		d.Failf("the cluster is not ready %v after a planned restart", readyTime)
	default:
		d.After(20*time.Millisecond, func() { d.awaitReady(old, other, deadline) })
	}
}

// ready is what /readyz would say of every node.
func (d *deploy) ready() bool {
	return !slices.ContainsFunc(d.cluster.slots, func(sl *slot) bool {
		r := sl.Report(false)
		return !sl.Alive() || r.Stopping || r.Following != nil && !r.Following.CaughtUp ||
			!r.IsCoordinator() && !r.IsOwner() && r.Role != bus.Standby.String()
	})
}

// watchHandover fails if a branch stays without an owner that takes work. It last had one at ownedAt.
func (d *deploy) watchHandover(branch string, ownedAt, until time.Duration) {
	serves := func(sl *slot) bool {
		r := sl.Report(false)
		return sl.branch == branch && r.IsOwner() && r.Trouble == ""
	}
	if slices.ContainsFunc(d.cluster.slots, serves) {
		ownedAt = d.now
	}
	limit := handoverTime
	if d.settings.shrunk("wal.entryBytes", "wal.readLimit") {
		limit *= 4 // the log's end takes many more requests to write and to read
	}
	switch {
	case d.cluster.crashedAll || d.cluster.unsupervised:
	case d.now-ownedAt > limit:
		d.Failf("a planned restart leaves branch %s without an owner for over %v", branch, limit)
	case d.now < until || ownedAt < d.now:
		d.After(10*time.Millisecond, func() { d.watchHandover(branch, ownedAt, until) })
	}
}
