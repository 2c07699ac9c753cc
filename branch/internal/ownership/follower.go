package ownership

import (
	"time"

	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/participant"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/wal"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

const (
	// followInterval is how often a standby reads a log that grows. One that is about to take over does so every successorInterval.
	followInterval, successorInterval = 100 * time.Millisecond, 5 * time.Millisecond
	// idleInterval is for a log that does not grow. That read only shows that the standby could take over.
	idleInterval = 2 * time.Second
	// A standby counts as caught up for currentTime after it last had every entry.
	currentTime = time.Second
	// retryTime is how long it does without a copy after the log could not be replayed.
	retryTime = 5 * time.Second
	// outrankedTime is how long it leaves the following to a standby of a better rank that has gone, and may be restarting.
	outrankedTime = 10 * time.Second
)

// follower keeps a copy of the branch by replaying the log as it grows. The copy only saves time. It answers nobody, and to take
// over the process still opens the log, has the stream's leader confirm the copy's last entry, and makes its fence. If anything is
// amiss with the copy then, it starts from nothing.
type follower struct {
	proc    *process.Process
	cfg     *Config
	monitor *logmonitor.Monitor

	// Both or neither are nil.
	copy   *participant.Participant
	loader *wal.Loader

	inherited  bool   // the copy is older than the present campaign
	ownerIndex uint64 // the end of the log, as an owner has last told it

	// A pass reads from where the last has ended to the end of the log.
	reading     bool          // one is under way
	readAt      time.Duration // when it began, or when the last ended
	readFrom    uint64
	grew        bool // the last has found entries
	closeBehind bool // the last was short

	current   bool          // it has had every entry of a live owner's
	currentAt time.Duration // when it last had, or else when it began

	outrankedUntil time.Duration
	retryAt        time.Duration
	unreadable     error // why there is no copy until retryAt
}

func (f *follower) exists() bool { return f.copy != nil }

// failed reports whether a replay has ended in an error, and so perhaps in the middle of a record.
func (f *follower) failed() bool { return f.exists() && f.loader.Err() != nil }

// fencing reports whether the copy has been given a Writer, whose first append is on its way.
func (f *follower) fencing() bool { return f.exists() && !f.copy.Log().Replaying() }

func (f *follower) create() {
	f.copy = participant.New(f.proc, &f.cfg.Participant, f.monitor)
	f.loader = wal.NewLoader(f.proc.Device, f.copy)
	f.current, f.currentAt, f.inherited, f.reading = false, f.proc.Now.Mono, false, false
	f.readOn()
}

func (f *follower) drop() { f.copy, f.loader, f.current = nil, nil, false }

// campaign opens the log in order to own it, with the copy so far if there is one.
func (f *follower) campaign(c wal.Campaign) {
	f.inherited = f.exists()
	if !f.inherited {
		f.create()
	}
	f.loader.Campaign(c)
	f.resumeReplay()
}

// withdraw ends any campaign, and keeps any copy.
func (f *follower) withdraw() {
	if f.exists() {
		f.loader.Follow()
		f.resumeReplay()
	}
}

func (f *follower) resumeReplay() {
	f.copy.Log().Writer = nil
	f.readOn()
}

// finish ends a campaign that has been won, and gives the copy away.
func (f *follower) finish() *participant.Participant {
	p := f.copy
	f.loader.Finish()
	f.drop()
	return p
}

func (f *follower) readOn() {
	if !f.reading {
		f.reading, f.readAt, f.readFrom = true, f.proc.Now.Mono, f.loader.Index()
	}
	f.loader.ReadOn()
}

func (f *follower) logDone(r *node.LogResult) {
	switch {
	case f.fencing():
		f.copy.Log().Done(f.proc.Now, r)
	case f.exists():
		f.loader.Done(f.proc.Now, r)
	}
}

// outranked reports whether a standby of a better rank has a copy. So a mesh keeps each branch in memory twice, whatever its size.
func (f *follower) outranked() bool { return f.proc.Now.Mono < f.outrankedUntil }

func (f *follower) wanted() bool { return !f.cfg.ColdStandby && !f.outranked() }

// noteStandby hears another process. Stage is this one's.
func (f *follower) noteStandby(n *bus.Node, stage bus.Stage) {
	if n.Role == bus.Standby && n.Rank < f.proc.Self.Rank && n.Stage > bus.Cold && n.Stage >= stage {
		f.outrankedUntil = f.proc.Now.Mono + outrankedTime
	}
}

// behind returns how many entries the copy is known to lack.
func (f *follower) behind() uint64 {
	index := f.loader.Index()
	return max(f.ownerIndex, f.loader.End(), index) - index
}

// stage is how ready the copy is. Succeeding tells that the process is taking over from an owner that has left.
func (f *follower) stage(succeeding bool) bus.Stage {
	switch {
	case !f.exists():
		return bus.Cold
	case f.current && (f.behind() == 0 || f.proc.Now.Mono-f.currentAt < currentTime) && f.proc.LogTrouble() == "":
		return bus.CaughtUp
	case succeeding:
		return bus.Moving
	}
	return bus.Following
}

// review notes how far the loader has come. The owner may be nil.
func (f *follower) review(owner *bus.Node) {
	now, log, index := f.proc.Now.Mono, f.loader.Identity(), f.loader.Index()
	arrived := f.reading && f.loader.CaughtUp()
	if arrived {
		f.grew, f.closeBehind = index != f.readFrom, now-f.readAt < followInterval
		f.reading, f.readAt = false, now
	}
	switch {
	case index == 0 || owner != nil && owner.Log != 0 && owner.Log != log:
		f.current = false
	case owner != nil && (arrived || f.current && f.behind() == 0):
		f.current, f.currentAt = true, now
	}
}

// follow is a standby's work, and returns when to call it again. The owner may be nil.
func (f *follower) follow(owner *bus.Node) time.Duration {
	now := f.proc.Now
	if f.failed() {
		if f.unreadable == nil {
			f.proc.Logger.Warn("cannot follow the log", "branch", f.proc.Name, "cause", f.loader.Err())
		}
		f.unreadable, f.retryAt = f.loader.Err(), now.Mono+retryTime
		f.drop()
	}
	switch {
	case !f.wanted():
		f.drop()
		return node.Never
	case f.exists():
	case owner == nil || now.Mono < f.retryAt:
		return node.Never
	default:
		f.create()
	}
	f.review(owner)
	if f.current {
		f.unreadable = nil
	}
	if !f.reading {
		due := f.readAt + followInterval
		if f.current && !f.grew && f.loader.Index() == f.ownerIndex {
			due = f.readAt + idleInterval
		}
		if now.Mono < due {
			return due
		}
		f.readOn()
	}
	return f.loader.Pump(now)
}

// describe fills in the report of a process that does not own the branch.
func (f *follower) describe(r *nodereport.Report, stage bus.Stage) {
	now, standby := f.proc.Now, f.proc.Self.Role == bus.Standby
	switch {
	case f.exists():
		r.Keys, r.Following = f.copy.Keys(), &nodereport.Following{CaughtUp: stage == bus.CaughtUp, Entries: f.behind()}
		if !f.current || f.behind() > 0 {
			r.Following.Behind = now.Mono - f.currentAt
		}
	case standby && f.wanted():
		r.Following = &nodereport.Following{Entries: f.ownerIndex, Behind: now.Mono - f.currentAt}
	}
	switch {
	case !standby && f.exists():
		r.Trouble = f.proc.LogTrouble()
	case !standby:
	case f.exists() && f.proc.Device.Trouble(now) != "":
		r.Warnings = append(r.Warnings, "a standby cannot read the log: "+f.proc.Device.Trouble(now))
	case f.unreadable != nil && f.wanted():
		r.Warnings = append(r.Warnings, "a standby cannot follow the log: "+f.unreadable.Error())
	}
}
