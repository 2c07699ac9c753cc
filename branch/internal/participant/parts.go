package participant

import (
	"github.com/txbus/txbus/branch/internal/barrier"
	"github.com/txbus/txbus/branch/internal/budget"
	"github.com/txbus/txbus/branch/internal/conflict"
	"github.com/txbus/txbus/branch/internal/contention"
	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/expiry"
	"github.com/txbus/txbus/branch/internal/heartbeat"
	"github.com/txbus/txbus/branch/internal/lock"
	"github.com/txbus/txbus/branch/internal/logmonitor"
	"github.com/txbus/txbus/branch/internal/outcome"
	"github.com/txbus/txbus/branch/internal/plaintext"
	"github.com/txbus/txbus/branch/internal/postcommit"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/recovery"
	"github.com/txbus/txbus/branch/internal/reply"
	"github.com/txbus/txbus/branch/internal/restore"
	"github.com/txbus/txbus/branch/internal/retention"
	"github.com/txbus/txbus/branch/internal/scheduler"
	"github.com/txbus/txbus/branch/internal/snapshot"
	"github.com/txbus/txbus/branch/internal/term"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/branch/internal/vote"
	"github.com/txbus/txbus/bus"
)

// parts is all of a participant's state. Each part may use those above it, and none below.
type parts struct {
	// What there is.
	log       *term.Log
	locks     *lock.Table[*txn.Txn] // the executor takes and releases them
	exec      *executor.Executor[*txn.Txn]
	txns      *txn.Table
	snapshots *snapshot.Table

	// What the steps of a transaction consult, and keep up to date.
	status     *heartbeat.Status
	streams    *postcommit.Streams
	gate       *restore.Gate
	budget     *budget.Budget
	contention *contention.Counter

	// The steps that all transactions share.
	conflicts *conflict.Arbiter
	waits     *conflict.Reporter
	voter     *vote.Voter

	// Coordinators' transactions.
	reply     *reply.Replier
	scheduler *scheduler.Scheduler
	resolver  *outcome.Resolver
	keeper    *retention.Keeper
	barriers  *barrier.Handler

	// The others, and the log's replay.
	expirer  *expiry.Expirer
	plain    *plaintext.Adapter
	recovery *recovery.State
}

func newParts(proc *process.Process, cfg *Config, monitor *logmonitor.Monitor) (p parts) {
	var byAge func(a, b *txn.Txn) int
	if proc.Self.Policy == bus.WoundWait {
		byAge = txn.CompareAge
	}
	p.log = term.NewLog(proc)
	p.locks = lock.NewTable(byAge, proc.Thresholds)
	p.exec = executor.New(proc.Name, p.locks, cfg.Keys, proc.Thresholds)
	p.txns = txn.NewTable(proc, p.log)
	p.snapshots = &snapshot.Table{Branch: proc.Name, MaxAge: cfg.MaxSnapshotAge, MaxBytes: cfg.MaxSnapshotMemory, Thresholds: proc.Thresholds}

	p.status = heartbeat.New(proc, p.log, monitor, &p.txns.Coordinators)
	p.streams = postcommit.New(proc, cfg.Streams, p.log, monitor, p.exec, &p.txns.Coordinators)
	p.gate = restore.NewGate(proc, p.exec, p.streams.Changes.Feed)
	p.budget = budget.New(proc)
	p.contention = contention.New(proc, p.exec, p.locks)

	p.conflicts = &conflict.Arbiter{Proc: proc, Txns: p.txns, Locks: p.locks, Contention: p.contention}
	p.waits = &conflict.Reporter{Proc: proc, Log: p.log, Txns: p.txns, Locks: p.locks, Contention: p.contention}
	p.voter = vote.New(vote.Deps{
		Proc: proc, Log: p.log, Monitor: monitor, Txns: p.txns, Exec: p.exec, Streams: p.streams, Gate: p.gate, Budget: p.budget,
		Contention: p.contention, OnCommit: cfg.OnCommit,
	})

	p.reply = reply.New(reply.Deps{Proc: proc, Log: p.log, Txns: p.txns, Locks: p.locks, Budget: p.budget, Voter: p.voter})
	p.scheduler = scheduler.New(scheduler.Deps{
		Proc: proc, Txns: p.txns, Exec: p.exec, Status: p.status, Snapshots: p.snapshots, Streams: p.streams, Gate: p.gate,
		Budget: p.budget, Conflicts: p.conflicts, Voter: p.voter, Reply: p.reply,
	})
	p.resolver = &outcome.Resolver{Proc: proc, Log: p.log, Monitor: monitor, Txns: p.txns, Conflicts: p.conflicts, Voter: p.voter, Reply: p.reply}
	p.keeper = &retention.Keeper{
		Retention: cfg.Retention, Proc: proc, Log: p.log, Txns: p.txns, Snapshots: p.snapshots, Budget: p.budget, Voter: p.voter,
		Reply: p.reply, Resolver: p.resolver,
	}
	p.barriers = &barrier.Handler{
		Proc: proc, Log: p.log, Txns: p.txns, Exec: p.exec, Status: p.status, Snapshots: p.snapshots, Streams: p.streams, Gate: p.gate,
		Conflicts: p.conflicts,
	}

	p.expirer = expiry.New(expiry.Deps{
		Proc: proc, Log: p.log, Txns: p.txns, Exec: p.exec, Status: p.status, Feed: p.streams.Changes.Feed, Conflicts: p.conflicts,
		Contention: p.contention,
	})
	p.plain = plaintext.New(plaintext.Deps{
		Proc: proc, Log: p.log, Monitor: monitor, Txns: p.txns, Exec: p.exec, Locks: p.locks, Status: p.status, Snapshots: p.snapshots,
		Streams: p.streams, Gate: p.gate, Conflicts: p.conflicts, Contention: p.contention, Voter: p.voter,
	})
	p.recovery = &recovery.State{
		Proc: proc, Txns: p.txns, Exec: p.exec, Streams: p.streams, Voter: p.voter, Expirer: p.expirer, Named: p.plain.Names,
	}

	// The hooks by which a part calls one below it.
	p.txns.Driver = p.reply.Driver()
	p.conflicts.Preempt = p.plain.Preempt
	p.barriers.AnswerForName = p.plain.Names.HadCommitted
	p.snapshots.Resume = func() {
		p.log.Resume()
		p.plain.Resume()
	}
	return p
}
