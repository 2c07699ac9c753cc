package sim

import (
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const (
	// faultTime is how long faults go on, unless the workload ends first.
	faultTime = 25 * time.Second
	// settleTime is how long everything may take to end once they have stopped.
	settleTime = time.Minute
)

// Stats counts how transactions ended.
type Stats struct{ Committed, Aborted, Unknown int }

// Add adds other's counts.
func (s *Stats) Add(other Stats) {
	s.Committed += other.Committed
	s.Aborted += other.Aborted
	s.Unknown += other.Unknown
}

// Run plays the scenario that the world's seed picks. It checks safety: the history is strictly serializable.
// And it checks liveness: once faults stop, every transaction ends, and no lock or memory of one is left.
//
// Its error begins with the seed. A machine that panics, as for a broken invariant, or hangs gives an error too.
// The branches check their invariants only after invariant.SetStrict or CheckInvariants, which a benchmark leaves out.
func Run(w *World) (Stats, error) {
	stats, err := w.watchdog.guard(func() (Stats, error) { return run(w) })
	if err != nil {
		return stats, fmt.Errorf("seed %d: %w", w.seed, err)
	}
	return stats, nil
}

func run(w *World) (stats Stats, err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("at %v: panic: %v\n%s", w.now, r, debug.Stack())
		}
	}()
	s := newScenario(w)
	settledAt := s.play()
	stats = s.recording.stats()
	if w.err != nil {
		return stats, w.err
	}
	if err := s.checkHistory(settledAt); err != nil {
		return stats, err
	}
	s.playEpisode()
	return stats, w.err
}

// play funds the accounts, runs the workload, and reads what that has left. It returns when the last transaction was forgotten.
func (s *scenario) play() (settledAt time.Duration) {
	auditor := &auditor{blockingClient{s.StartClient(&Host{Name: "auditor"}, false), s.recording}, s.settings, s.cluster}
	auditor.audit() // which commits only when every branch is up
	auditor.mustCommit(settleTime, s.settings.workload.Opening(s.Rand).Ops...)
	for _, ops := range s.inherited {
		auditor.run(bus.EndCommit, settleTime, ops...)
	}
	s.streams.begin()
	s.runWorkload()
	// Late messages and appends get their chance to do harm before anything is checked.
	s.RunFor(max(s.Net.lastDelayed, s.JetStream.lastLate, s.faults.quietAt(), s.now) - s.now)
	if s.Chance(0.3) {
		s.cluster.crashAll()
	}
	if s.settings.shrunk("wal.chunkBytes") {
		s.After(settleTime/2, s.raiseFullLogs)
	}
	auditor.resendKeyed(bus.EndCommit)
	auditor.audit()
	s.awaitNoLeftovers()
	settledAt = s.now
	if s.settings.keyLifetime > 0 {
		s.RunFor(s.settings.keyLifetime + expiryTime)
		auditor.resendKeyed(bus.EndAbort)
	}
	if s.settings.workload.Ledger > 0 {
		auditor.outliveExpiries()
	}
	if s.settings.faults.calm {
		auditor.drainAccounts()
		s.judge.checkCalmSeed(s.recording, s.cluster.crashedAll)
	}
	if s.settings.usesStreams() {
		s.awaitNoLeftovers()
		s.streams.end(auditor.client)
	}
	return settledAt
}

func (s *scenario) runWorkload() {
	s.faults.begin()
	s.settings.thresholds.apply(s.Thresholds)
	s.load.start()
	if s.RunUntil(faultTime, s.load.finished) && s.Chance(0.3) {
		s.RunFor(s.Between(0, 6*time.Second)) // what the workload has left behind meets faults too
	}
	s.settings.thresholds.applyExceptRefusing(s.Thresholds)
	if s.faults.oneLink.isCut() {
		s.outlivePartition()
	}
	s.faults.end()
	if !s.RunUntil(settleTime, s.load.finished) {
		s.Failf("a transaction has not ended, %v after the faults", settleTime)
	}
}

// outlivePartition checks that the cluster gets on while two of its hosts cannot reach each other. Every transaction must end. And if
// some coordinator is on neither host, every client must be able to commit.
func (s *scenario) outlivePartition() {
	s.load.pace.left = 0
	if !s.RunUntil(endTime, s.load.finished) {
		s.Failf("with two hosts partitioned, a transaction has not ended within %v", endTime)
	}
	if !s.faults.oneLink.sparesACoordinator() {
		return
	}
	s.faults.operator.aborts = 0
	for _, d := range s.load.drivers {
		blockingClient{d.client, s.recording}.mustCommit(detourTime, s.cluster.audit().Ops...)
	}
}

func (s *scenario) awaitNoLeftovers() {
	for deadline := s.now + settleTime; s.err == nil && s.Leftovers() != ""; s.RunFor(250 * time.Millisecond) {
		if s.now > deadline {
			s.Failf("%s, %v after the last transaction", s.Leftovers(), settleTime)
		}
	}
}

// raiseFullLogs does what an operator is told to, when the part of a checkpoint that a crash has left has filled a log. Only a
// checkpoint that is written in several slices can be left in part.
func (s *scenario) raiseFullLogs() {
	isFull := func(sl *slot) bool { return strings.Contains(sl.Report(false).Trouble, errFull.Error()) }
	if slices.ContainsFunc(s.cluster.slots, isFull) {
		s.Note("", "the logs get twice the room")
		s.JetStream.Limits.Bytes *= 2
		s.JetStream.Limits.Entries *= 2
	}
}

// checkHistory checks what the clients saw, first against the events and changes and then against the model of the keys.
func (s *scenario) checkHistory(settledAt time.Duration) error {
	checker := historyChecker{
		World: s.World, settings: s.settings, losses: s.losses, monitor: s.monitor, records: s.recording.records,
		settledAt: settledAt, crashedAll: s.cluster.crashedAll,
	}
	txns := checker.annotated()
	if err := s.streams.check(txns); err != nil {
		return err
	}
	for i := range txns {
		txns[i] = txns[i].OnKeys()
	}
	return checker.check(txns)
}

// playEpisode plays one in most of the seeds that have lost nothing, and have no limit that it could meet.
func (s *scenario) playEpisode() {
	c := s.settings
	limited := s.JetStream.Limits != Limits{} || s.JetStream.DropsAbove != 0 || c.keyMemory != 0 || c.backlog != 0 || c.snapshotAge != 0 || c.snapshotMemory != 0
	if limited || !s.losses.none() || s.Chance(0.3) {
		return
	}
	events := &s.JetStream.Shared[node.Events]
	events.MaxBytes, events.Capacity = 0, 0 // a fault's limit may not have run out yet
	s.cluster.reviveAll()
	s.cluster.unsupervised = true
	f := newFixture(s.cluster, s.recording, s.faults.streams.purged)
	s.Note(f.branch, "has an episode")
	pick(s.World, episodesFor(f)...)(f)
}
