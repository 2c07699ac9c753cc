// Package contention counts waits, wounds and refusals by lock, for `txbus top`. A conflict goes under the name of the lock that
// is in the way, which for a scan's is its range: writers that each add another key to it would otherwise have nothing in common.
//
// It imports executor, hot, lock, process and txn, and changes no transaction.
package contention

import (
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/hot"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/nodereport"
)

// Counter counts the conflicts of one term. Make one with New.
type Counter struct {
	proc  *process.Process
	exec  *executor.Executor[*txn.Txn]
	locks *lock.Table[*txn.Txn]

	hottest hot.Tracker
	open    map[*txn.Txn]*wait
	waits   uint64
}

// wait is a wait for a lock that has yet to be counted.
type wait struct {
	hot.Wait
	inCycle bool // the deadlock detector has found it in one
}

// New returns a Counter. Start must come before it counts.
func New(proc *process.Process, exec *executor.Executor[*txn.Txn], locks *lock.Table[*txn.Txn]) *Counter {
	return &Counter{proc: proc, exec: exec, locks: locks, open: map[*txn.Txn]*wait{}}
}

// Start begins the term.
func (c *Counter) Start() { c.hottest.Start(c.proc.Now.Mono, c.proc.Thresholds) }

// BeginWait notes that a transaction has joined a lock's queue.
func (c *Counter) BeginWait(request *lock.Request[*txn.Txn]) {
	c.waits++
	name := c.exec.LockName(&c.locks.Blocker(request).Owner.WriteSet, request.Name)
	c.open[request.Owner] = &wait{Wait: hot.Wait{Name: name, Began: c.proc.Now.Mono}}
}

// EndWait counts the wait of a transaction that is Waiting. Call it before the lock is released.
//
// The detector wounds nobody, and an ABORT gives no reason. So a transaction that is aborted while it waits in a cycle is taken for
// the victim, and counts as a wound.
func (c *Counter) EndWait(t *txn.Txn) {
	w := c.open[t]
	if w == nil {
		return
	}
	delete(c.open, t)
	c.hottest.Waited(c.proc.Now.Mono, w.Name, w.Began)
	if w.inCycle && t.Wait().Request.Wanted() != 0 && (t.Failure == nil || t.Failure.Cause == bus.Deadlock) {
		c.hottest.Wounded(c.proc.Now.Mono, w.Name)
	}
}

// InCycle notes that a transaction's wait has been confirmed to the detector.
func (c *Counter) InCycle(t *txn.Txn) { c.open[t].inCycle = true }

// Wounded counts a wound of a lock's holder.
func (c *Counter) Wounded(victim *txn.Txn, name string) {
	c.hottest.Wounded(c.proc.Now.Mono, c.exec.LockName(&victim.WriteSet, name))
}

// Refused counts a transaction that has found a lock taken, and may not wait.
func (c *Counter) Refused(name string) {
	c.hottest.Refused(c.proc.Now.Mono, c.exec.LockName(&c.locks.First(name).Owner.WriteSet, name))
}

// Waits returns how many there have been.
func (c *Counter) Waits() uint64 { return c.waits }

// Worst returns the most contended locks, and the time that was counted over.
func (c *Counter) Worst() ([]nodereport.Contended, time.Duration) {
	for _, request := range c.locks.Granted { // they have left their queues, and have yet to be resumed
		if request.Owner.Wait().Request == request {
			c.EndWait(request.Owner)
		}
	}
	waits := make([]hot.Wait, 0, c.locks.Waiting())
	for _, name := range c.locks.Contended() {
		for _, request := range c.locks.Waiters(name) {
			waits = append(waits, c.open[request.Owner].Wait)
		}
	}
	return c.hottest.Worst(c.proc.Now.Mono, waits)
}
