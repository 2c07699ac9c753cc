package sim

import (
	"math"
	"time"

	"github.com/txbus/txbus/bus"
)

// lossFaults is the faults that take a branch's state: a restart in memory, a lost log, and a branch that an operator forgets.
type lossFaults struct {
	*World
	settings  *settings
	cluster   *cluster
	losses    *losses
	monitor   *monitor
	processes *processFaults
	operator  *operator

	forgotOne bool          // no seed forgets two branches
	quietAt   time.Duration // when that one has been forgotten, and is back if it returns
}

// mayInject reports false if it leaves the node to other faults.
func (f *lossFaults) mayInject(sl *slot, down time.Duration) bool {
	switch s := f.settings; {
	case sl.branch == "" || f.Chance(0.3):
		return false
	case s.faults.forget && !f.forgotOne && len(s.workload.Branches) > 1:
		f.forget(sl.branch, down)
	case s.faults.logLoss && s.durable:
		f.loseLog(sl.branch, down)
	case s.faults.amnesia && !s.durable:
		f.processes.crash(sl.Process, down)
	default:
		return false
	}
	return true
}

// loseLog loses a log or its end, and crashes every process that may be writing to it. Or else it deletes the log while they run.
func (f *lossFaults) loseLog(branch string, down time.Duration) {
	unnoticed := f.Chance(0.25)
	for _, sl := range f.cluster.slotsOf(branch) {
		if !unnoticed && sl.Report(false).Role != bus.Standby.String() {
			f.processes.crash(sl.Process, down)
		}
	}
	if unnoticed || f.Chance(0.5) {
		f.Note(branch, "loses its log")
		f.wipe(branch)
		return
	}
	count := 1 + f.Rand.Uint64N(6)
	f.Note(branch, "loses up to %d entries at the end of its log", count)
	f.JetStream.LoseEnd(branch, count)
	f.losses.latest[branch] = loss{at: f.now}
	for _, tell := range f.losses.endLost[branch] {
		tell()
	}
}

func (f *lossFaults) wipe(branch string) {
	f.JetStream.Wipe(branch)
	f.losses.latest[branch] = loss{at: f.now, total: true}
}

// forget takes a branch away, and has the operator give it up. A durable one may come back later, with a new log.
func (f *lossFaults) forget(branch string, down time.Duration) {
	f.Note(branch, "dies, and will be forgotten")
	f.forgotOne = true
	f.losses.gone, f.monitor.forgotten = branch, branch
	f.losses.latest[branch] = loss{at: math.MaxInt64}
	for _, sl := range f.cluster.slotsOf(branch) {
		sl.Crash()
	}
	returns := f.settings.durable && f.Chance(0.5)
	f.quietAt = f.now + 2*down
	f.After(down, func() {
		f.Note(branch, "is forgotten")
		f.announce(f.JetStream.Forget(branch))
		if returns {
			f.After(f.Between(0, down), func() { f.bringBack(branch) })
		}
	})
}

// announce tells the nodes of the forgotten branch again and again, as `txbus forget` does while any of them waits for it.
func (f *lossFaults) announce(gone bus.FencingToken) {
	if f.losses.isGone(gone.Branch) {
		f.operator.caller.Announce(gone)
		f.After(time.Second, func() { f.announce(gone) })
	}
}

func (f *lossFaults) bringBack(branch string) {
	f.losses.gone = ""
	f.wipe(branch)
	for _, sl := range f.cluster.slotsOf(branch) {
		f.cluster.revive(sl)
	}
}
