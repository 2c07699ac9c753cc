// Package participant is a branch's side of two-phase commit, for one term. It has no rule of its own: it puts the parts together
// (parts.go), hands each message to the part whose job that is (receive.go), and runs their timers.
//
// A standby has one too, into which it replays the log. It opens that when it becomes the owner.
//
// It imports all the parts, and none of them imports it.
package participant

import (
	"iter"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/postcommit"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/internal/invariant"
)

// clockStep is how far the wall clock may move against the branch's before the log is told.
const clockStep = time.Second

// Config is the branch's settings that a participant goes by.
type Config struct {
	Keys    executor.KeyLimits
	Streams postcommit.Config
	// The rest are those of branch.Config.
	Retention         time.Duration
	CheckpointAfter   int
	MaxSnapshotAge    time.Duration
	MaxSnapshotMemory int64
	OnCommit          func(branch string, accounts iter.Seq2[string, int64])
}

// Participant is one copy of a branch. Make one with New. It is a wal.State until Open.
type Participant struct {
	proc    *process.Process
	cfg     *Config
	monitor *logmonitor.Monitor
	parts

	wallOffset int64 // of the wall clock from the branch's, when the log was last told
}

// New returns an empty branch, which has no log to write to yet.
func New(proc *process.Process, cfg *Config, monitor *logmonitor.Monitor) *Participant {
	p := &Participant{proc: proc, cfg: cfg, monitor: monitor}
	p.Reset()
	return p
}

// Reset is part of wal.State.
func (p *Participant) Reset() { p.parts = newParts(p.proc, p.cfg, p.monitor) }

// Advance is part of wal.State.
func (p *Participant) Advance(clock int64) { p.recovery.Advance(clock) }

// Apply is part of wal.State.
func (p *Participant) Apply(record []byte) error { return p.recovery.Apply(record) }

// Checkpoints tells a log's Writer how to checkpoint this participant. Awaited is as in wal.Checkpoints.
func (p *Participant) Checkpoints(awaited func(entry uint64) bool) wal.Checkpoints {
	freeze := func() func() []byte { return p.recovery.Checkpoint(p.cfg.CheckpointAfter/4 + 1) }
	return wal.Checkpoints{After: p.cfg.CheckpointAfter, Freeze: freeze, Awaited: awaited}
}

// Log returns its log. The caller gives that its Writer before Open.
func (p *Participant) Log() *term.Log { return p.log }

// Keys returns how many it has.
func (p *Participant) Keys() int { return p.exec.Len() }

// Open begins the term. The votes that a former owner has left undecided are resolved with the other participants, while other keys
// are served.
func (p *Participant) Open() {
	p.contention.Start()
	p.plain.Names.Inherit()
	p.gate.Review()
	clock := p.log.Clock(p.proc.Now)
	p.exec.Advance(clock)
	p.wallOffset = p.proc.Now.Wall - clock
	p.streams.Events.Open()
	p.streams.Changes.Open(p.commitSoleVotes)
	p.status.History = p.streams.Changes.Feed.On()
	for _, c := range p.txns.Coordinators.Sorted() {
		for _, t := range c.Matching((*txn.Txn).DurablyUndecided) {
			p.resolver.Resolve(t)
		}
	}
}

func (p *Participant) commitSoleVotes() {
	for _, t := range slices.Clone(p.txns.Undecided()) {
		if t.OnePhase() {
			p.voter.Commit(t)
		}
	}
}

// Announce tells every coordinator of this owner.
func (p *Participant) Announce() { p.status.Announce() }

// Close takes no new work from now on. It may be called again, when it is known better whether there is a successor.
func (p *Participant) Close(why string, hasSuccessor bool) { p.status.Close(why, hasSuccessor) }

// Drained reports whether the term can end. A successor that is ready stores the changes sooner than waiting for them would.
func (p *Participant) Drained(successorReady bool) bool {
	return len(p.txns.Undecided()) == 0 && p.snapshots.Paused() == nil && p.log.Idle() &&
		p.streams.Events.Outbox.Drained() && (successorReady || p.streams.Changes.Feed.Drained())
}

// Tick is called once in each heartbeat's interval.
func (p *Participant) Tick() {
	p.keeper.Tick()
	p.logClockStep()
	p.streams.Changes.Feed.Limit(p.monitor.Info.Capacity)
}

// readClock tells the executor the branch's time. It comes before any step that may perform an operation.
func (p *Participant) readClock() { p.exec.Advance(p.log.Clock(p.proc.Now)) }

// logClockStep makes an append after a step of the wall clock. The next owner reckons the time that has passed from the last entry,
// and would count the step.
func (p *Participant) logClockStep() {
	offset := p.proc.Now.Wall - p.log.Clock(p.proc.Now)
	if step := time.Duration(offset - p.wallOffset); step.Abs() > clockStep {
		p.wallOffset = offset
		p.log.ReadBarrier(func() {})
	}
}

// Flush runs the timers and the log, and returns when to call it again.
func (p *Participant) Flush() time.Duration {
	now := p.proc.Now
	pauseEnd := p.snapshots.Review(now)
	p.txns.Watchlist.Review(now, p.proc.Thresholds, p.repeat)
	p.readClock()
	p.scheduler.Flush()
	p.expirer.Flush()
	p.streams.Flush()
	p.conflicts.Settle()
	wake := p.log.Pump(now)
	// In memory the log is durable at once, and what waited for it can release locks.
	for !p.log.Durable() && (p.conflicts.Unsettled() || !p.log.Idle()) {
		p.conflicts.Settle()
		wake = p.log.Pump(now)
	}
	p.scheduler.ResumeReaders()
	p.status.Review()
	return min(wake, pauseEnd, p.expirer.Wake(), p.scheduler.Wake(), p.txns.Watchlist.Wake(), p.waits.Flush(), p.streams.Wake())
}

// repeat does again for a transaction on the watchlist what has had no effect yet.
func (p *Participant) repeat(t *txn.Txn) {
	p.conflicts.RepeatWound(t)
	p.resolver.AskAgain(t)
	p.conflicts.RefuseWaitersOf(t)
}

// CheckInvariants stops the process unless its transactions, locks, escrow and holds agree. The process must be Strict.
func (p *Participant) CheckInvariants() {
	err := p.exec.CheckInvariants(func(yield func(*executor.WriteSet[*txn.Txn]) bool) {
		for t := range p.txns.Open {
			if !yield(&t.WriteSet) {
				return
			}
		}
	}, p.txns.MostOpen())
	if err != nil {
		invariant.Broken("at branch " + p.proc.Name + ", " + err.Error())
	}
}
