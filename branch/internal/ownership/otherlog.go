package ownership

import (
	"fmt"

	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// Processes that have been given different JetStreams each have a log for the same branch, and no append of one fences another.

// ownerHasOtherLog reports whether another process owns the branch with a log that this one has not seen.
func (e *Election) ownerHasOtherLog() bool {
	return e.owner != nil && e.owner.Log != 0 && e.owner.Log != e.monitor.Info.Log
}

// pollLog has the log described, if that is due. A process that does not own it asks only if it has a reason.
func (e *Election) pollLog() {
	if e.serving != nil {
		e.monitor.PollAsOwner(e.serving.Log())
		return
	}
	// An answer from JetStream shows that it is not this process that is cut off from the owner.
	if e.prober.hint.Unconfirmed(e.proc.Now) {
		e.monitor.Poll(node.ProbeInterval)
	}
	switch {
	case !e.ownerHasOtherLog():
	case e.otherLogPolls > 0 || e.monitor.Failing():
		e.monitor.Poll(node.Tick / 2)
	default:
		e.monitor.Poll(0)
	}
}

func (e *Election) onPolled(r *node.LogResult) {
	switch {
	case !e.monitor.Done(r):
	case e.serving != nil:
		e.monitor.CompareWithOwn(r, e.serving.Log())
	default:
		e.prober.hint.ConfirmConnectivity(e.proc.Now)
		e.compareWithOwner()
	}
}

// compareWithOwner stops a standby that would take the branch over with another log than its owner's. It is more patient where it
// finds no log at all.
func (e *Election) compareWithOwner() {
	info := &e.monitor.Info
	if !e.ownerHasOtherLog() || info.StrayInRegister {
		e.otherLogPolls = 0
		return
	}
	e.otherLogPolls++
	if e.otherLogPolls >= logmonitor.Confirmations && info.Log != 0 || e.otherLogPolls >= 3*logmonitor.Confirmations {
		e.proc.Err = fmt.Errorf("branch %s cannot start: its owner keeps log %s in another JetStream: give this process the same --js-domain",
			e.proc.Name, node.LogName(e.owner.Log))
	}
}

// onSecondOwner is how an owner hears one with another log. One of them may only have been replaced, so each speaks after a read
// barrier on its own log. If both pass that, nobody can tell which is right, and both stop.
func (e *Election) onSecondOwner(n *bus.Node, echo bool) {
	log := e.serving.Log()
	log.SuspectStream() // the barrier's append must not go into the other's log
	log.ReadBarrier(func() {
		e.showPresence(n.Instance)
		if echo {
			e.proc.Err = fmt.Errorf("branch %s cannot go on: it is served from two logs, %s here and %s elsewhere: keep one, and give every process the same --js-domain",
				e.proc.Name, node.LogName(e.proc.Self.Log), node.LogName(n.Log))
		}
	})
}
