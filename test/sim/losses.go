package sim

import (
	"math"
	"slices"
	"time"

	"github.com/txbus/txbus/bus"
)

// losses is the faults that take a branch's state: a restart in memory, a lost log, and a branch that an operator
// forgets. It keeps what the check of the history must allow for.
type losses struct {
	*scenario
	latest    map[string]loss // by branch
	forgotten bool            // one branch has been; no seed forgets two
	gone      string          // that branch, while it stays away
	// watchers are called, by branch, whenever it loses the end of its log.
	watchers map[string][]func()
}

// loss is when a branch last lost state. Whatever is called later finds it as the loss has left it.
type loss struct {
	at    time.Duration
	empty bool // nothing was left
}

func (l *losses) note(branch string, empty bool) { l.latest[branch] = loss{l.now, empty} }

func (l *losses) onEndLost(branch string, f func()) {
	l.watchers[branch] = append(l.watchers[branch], f)
}

func (l *losses) survives(branch string) bool {
	_, lost := l.latest[branch]
	return !lost
}

func (l *losses) isGone(branch string) bool { return branch != "" && branch == l.gone }

// lostLog reports whether a durable branch has. Its processes may then stop: one that has known the former log must.
func (l *losses) lostLog(branch string) bool { return l.durable && !l.survives(branch) }

// strike reports false if it leaves the node to other faults.
func (l *losses) strike(sl *slot, down time.Duration) bool {
	plan := &l.faults.plan
	switch {
	case sl.branch == "" || l.Chance(0.3):
		return false
	case plan.forget && !l.forgotten && len(l.workload.Branches) > 1:
		l.forget(sl.branch, down)
	case plan.logLoss && l.durable:
		l.loseLog(sl.branch, down)
	case plan.amnesia && !l.durable:
		l.faults.crash(sl.Process, down)
	default:
		return false
	}
	return true
}

func (l *losses) slotsOf(branch string) []*slot {
	return slices.DeleteFunc(slices.Clone(l.slots), func(sl *slot) bool { return sl.branch != branch })
}

// loseLog takes every process that may be writing to the log along with it, or else deletes the log under them.
func (l *losses) loseLog(branch string, down time.Duration) {
	unnoticed := l.Chance(0.25)
	for _, sl := range l.slotsOf(branch) {
		if !unnoticed && sl.Report(false).Role != bus.Standby.String() {
			l.faults.crash(sl.Process, down)
		}
	}
	if unnoticed || l.Chance(0.5) {
		l.Note(branch, "loses its log")
		l.Disk.Wipe(branch)
		l.note(branch, true)
		return
	}
	count := 1 + l.Rand.Uint64N(6)
	l.Note(branch, "loses up to %d entries at the end of its log", count)
	l.Disk.LoseEnd(branch, count)
	l.note(branch, false)
	for _, f := range l.watchers[branch] {
		f()
	}
}

// forget takes a branch away, and has the operator give it up. A durable one may come back later, with a new log.
func (l *losses) forget(branch string, down time.Duration) {
	l.Note(branch, "dies, and will be forgotten")
	l.forgotten, l.gone = true, branch
	l.monitor.forgotten = branch
	l.latest[branch] = loss{at: math.MaxInt64}
	for _, sl := range l.slotsOf(branch) {
		sl.Crash()
	}
	returns := l.durable && l.Chance(0.5)
	l.faults.quietAt = max(l.faults.quietAt, l.now+2*down)
	l.After(down, func() {
		l.Note(branch, "is forgotten")
		l.announce(l.Disk.Forget(branch))
		if returns {
			l.After(l.Between(0, down), func() { l.bringBack(branch) })
		}
	})
}

// announce repeats the operator's word, as `txbus forget` does while any node waits for the branch.
func (l *losses) announce(gone bus.FencingToken) {
	if l.isGone(gone.Branch) {
		l.operator.caller.Announce(gone)
		l.After(time.Second, func() { l.announce(gone) })
	}
}

func (l *losses) bringBack(branch string) {
	l.gone = ""
	l.Disk.Wipe(branch)
	l.note(branch, true)
	for _, sl := range l.slotsOf(branch) {
		l.revive(sl)
	}
}
