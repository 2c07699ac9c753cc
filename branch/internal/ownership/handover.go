package ownership

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// An owner that is to stop names a standby as its successor, and goes on serving until that has opened the log and read to its end.
// Then it gives way: it takes no new work, lets the votes in flight end, and says that it has left. The successor reads the last
// entries and makes its fence. Coordinators hold their transactions meanwhile.

const (
	// SeekTime is how long an owner waits for a successor, unless Config.Drain says more. It repeats the name every seekInterval.
	SeekTime, seekInterval = 200 * time.Millisecond, 50 * time.Millisecond
	// readyDrainTime stands in for node.DrainTime when a successor is ready, since that can finish whatever is left.
	readyDrainTime = 50 * time.Millisecond
)

// handover is an owner's way out. The zero value is an owner that means to stay.
type handover struct {
	// Seeking a successor.
	stopping  bool
	seekBy    time.Duration
	seek      node.Timer
	successor uint64 // the instance that has been named, or zero

	// Giving way.
	next    bus.Role // Standby or Leaving; zero before it gives way
	why     string
	ready   bool // the successor had read the log by then
	leaveBy time.Duration
}

// Stop begins an orderly end.
func (e *Election) Stop() {
	switch h := &e.handover; {
	case e.serving == nil:
		e.become(bus.Leaving)
	case !h.stopping:
		h.stopping, h.seekBy = true, e.proc.Now.Mono+max(e.cfg.Drain, SeekTime)
		e.seekSuccessor()
	}
}

// GivingWay reports whether the owner takes no new work any more.
func (e *Election) GivingWay() bool { return e.handover.next != 0 }

// seekSuccessor returns when to call it again.
func (e *Election) seekSuccessor() time.Duration {
	const why = "it is stopping"
	h, now := &e.handover, e.proc.Now
	switch best := e.standbys.best(); {
	case e.GivingWay():
		h.next = bus.Leaving
	case best != nil && best.Role == bus.Loaded:
		e.giveWay(bus.Leaving, best, why)
	case e.standbys.none() || now.Mono >= h.seekBy || e.proc.LogTrouble() != "":
		e.giveWay(bus.Leaving, best, why)
	case best == nil: // they are silent, or cannot read the log, and that may pass
		return min(now.Mono+seekInterval, h.seekBy)
	default:
		if h.seek.Due(now, seekInterval) || h.successor != best.Instance {
			h.successor = best.Instance
			e.showPresence(0)
		}
		return min(h.seek.At, h.seekBy)
	}
	return node.Never
}

// giveWay takes no new work from now on. Best may be nil. If it has not begun to load, the branch is left to whoever comes first.
func (e *Election) giveWay(next bus.Role, best *bus.Node, why string) {
	if e.GivingWay() {
		return
	}
	h, proc := &e.handover, e.proc
	h.next, h.why, h.successor, h.leaveBy = next, why, 0, proc.Now.Mono+node.DrainTime
	if best != nil && (best.Role == bus.Loading || best.Role == bus.Loaded) {
		h.successor, h.ready = best.Instance, best.Role == bus.Loaded
	}
	if h.ready {
		proc.Logger.Info("handing the branch over", "branch", proc.Name)
		h.leaveBy = proc.Now.Mono + readyDrainTime
		e.serving.Log().Close()
	} else if proc.Durable {
		proc.Logger.Info("leaving the branch with no standby that is ready", "branch", proc.Name)
	}
	e.serving.Close(why, e.standbys.best() != nil)
}

// ReviewTerm ends an owner's term if that is over, and returns when to call it again.
func (e *Election) ReviewTerm() time.Duration {
	h, log, now := &e.handover, e.serving.Log(), e.proc.Now.Mono
	e.stopIfUnusable(log.Writer)
	switch {
	case log.Fenced():
		e.deposed()
		return now
	case h.stopping && h.next != bus.Leaving:
		if wake := e.seekSuccessor(); wake != node.Never {
			return wake
		}
		return now
	case !e.GivingWay():
		return node.Never
	case now < h.leaveBy && !e.serving.Drained(h.ready):
		return h.leaveBy
	}
	if !e.standbys.has(h.successor) {
		h.successor = 0 // it has gone meanwhile, and the others must not wait for it
	}
	e.serving.Close(h.why, e.standbys.best() != nil)
	e.become(h.next)
	return now
}

// deposed ends a term that another process has ended already.
func (e *Election) deposed() {
	e.handover.successor = 0
	if e.handover.stopping {
		e.become(bus.Leaving)
		return
	}
	e.proc.Logger.Warn("another process has taken the branch; standing by", "branch", e.proc.Name)
	e.become(bus.Standby)
}
