package sim

import (
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/history"
)

// settings is what a seed draws before any node starts. The other parts only read it, and draw transactions from its workload.
type settings struct {
	policy  bus.Policy
	durable bool
	// These are the nodes' settings of the same names. Zero leaves the default, whose limit no seed reaches.
	retention, patience, drain         time.Duration
	keyLifetime, snapshotAge           time.Duration
	keyMemory, snapshotMemory, backlog int64
	eventsAge                          time.Duration
	// standbysLackHistory has the standbys keep no history, though the first owners do.
	standbysLackHistory bool

	workload     history.Workload
	transactions int // in the workload, before faults extend it
	// crowded has many scans and writers at once, on branches that do the least work in each step.
	crowded bool

	faults faultPlan
	// mayPurge lets the streams of events and of changes lose their messages.
	mayPurge bool

	thresholds shrunkThresholds
}

// drawSettings also sets the limits and the latencies of the world's network and JetStream.
func drawSettings(w *World) *settings {
	s := &settings{policy: pick(w, bus.WoundWait, bus.Detect)}
	w.MaxPayload = pick(w, 1<<20, 1<<20, bus.MinPayload)
	w.Net.Jitter = pick(w, 0, 200*time.Microsecond, 2*time.Millisecond)
	w.Net.Hints, w.Net.HintsLackSubject = w.Chance(0.6), w.Chance(0.3)
	s.faults = drawFaultPlan(w)
	s.drawWorkload(w)
	s.drawLogs(w)
	s.drawStreams(w)
	s.drawThresholds(w)
	s.drawNodes(w)
	return s
}

func pick[T any](w *World, choices ...T) T { return choices[w.Rand.IntN(len(choices))] }

// sometimes returns value with probability p, and otherwise its zero.
func sometimes[T any](w *World, p float64, value T) (zero T) {
	if w.Chance(p) {
		return value
	}
	return zero
}

func (s *settings) drawWorkload(w *World) {
	s.transactions = pick(w, 6, 10, 10, 16, 30)
	s.workload = history.Workload{
		Branches: []string{"A", "B", "C", "D"}[:pick(w, 1, 2, 2, 2, 2, 3, 3, 4)], Keys: pick(w, 1, 1, 2, 3),
		Whole: pick(w, 0, 0.5, 0.5, 0.9, 1), Once: pick(w, 0, 0.2, 0.6), Text: pick(w, 0, 0, 0.3, 0.7),
		Scan: pick(w, 0, 0, 0.3, 0.7), Huge: pick(w, 0, 0, 0, 0.4), Padding: pick(w, 0, 0, 1500),
		Wide: sometimes(w, 0.1, 0.2), Large: sometimes(w, 0.015, 0.25),
		Snapshot: pick(w, 0.05, 0.15, 0.15, 0.4), Ordered: s.policy == bus.Detect && w.Chance(0.15),
	}
	if s.faults.mayLoseState() && w.Chance(0.7) {
		// To disagree about a transaction, two of its participants must outlive the one that loses its vote.
		s.workload.Branches = []string{"A", "B", "C", "D"}[:pick(w, 3, 3, 4)]
		s.workload.Spanning = 0.5
	}
	s.crowded = w.Chance(0.1) && !s.workload.Ordered
	if s.crowded {
		s.transactions, s.workload.Scan, s.workload.Whole = 30, 0.7, pick(w, 0.5, 1)
	}
	s.drawLedger(w)
	if s.workload.Large > 0 {
		w.MaxPayload = pick(w, 1<<20, 100<<10)
	}
	if s.workload.Once > 0 && s.workload.Whole > 0 && w.Chance(0.4) {
		s.keyLifetime = pick(w, time.Second, 6*time.Second)
		s.faults.dawdle = pick(w, s.faults.dawdle, 0.3)
	} else {
		s.workload.Backup = pick(w, 0, 0.5)
	}
	s.snapshotAge, s.snapshotMemory = sometimes(w, 0.1, time.Second), sometimes(w, 0.1, int64(300))
}

// timesToLive are for keys that expire. They range from less than a commit takes to more than most faults last.
var timesToLive = []time.Duration{200 * time.Microsecond, 3 * time.Millisecond, 20 * time.Millisecond, time.Second, 5 * time.Second}

func (s *settings) drawLedger(w *World) {
	load := &s.workload
	load.Ledger, load.Lives = pick(w, 0, 0, 0.3, 0.7), timesToLive[w.Rand.IntN(4):]
	load.Closed = load.Ledger > 0 && !load.Ordered && load.Spanning == 0 && w.Chance(0.3)
	if load.Ledger > 0 && load.Large == 0 {
		load.Expire = pick(w, 0, 0.5, 0.9)
	}
	s.keyMemory = sometimes(w, 0.05, int64(350))
}

// drawLogs gives some seeds a limit on the logs, or on the way to them, and a workload that meets it.
func (s *settings) drawLogs(w *World) {
	d := &w.JetStream
	d.ChecksLogIdentity = true
	d.Slow = pick(w, 0, 0, 5*time.Millisecond)
	d.Mirror = pick(w, 0, 0, 0.3, 1)
	if s.workload.Large > 0 {
		return
	}
	switch w.Rand.IntN(20) {
	case 0, 1:
		d.Limits.Bytes = pick[int64](w, 32<<10, 64<<10)
		s.workload.Text, s.workload.Padding = 0.7, pick(w, 1500, 5000)
		s.transactions = 30
	case 2:
		d.Limits.Entries, s.workload.Padding = 120, 0
	case 3:
		d.Limits.EntryBytes = bus.MinPayload
	case 4:
		if !s.faults.gentle() {
			d.DropsAbove = 700
		}
	case 5:
		if !s.faults.gentle() {
			w.Net.DropsAbove = 4 << 10
			s.workload.Text, s.workload.Padding = 0.7, 5000
		}
	}
}

// drawStreams decides on events and changes, and on the limits of their streams.
func (s *settings) drawStreams(w *World) {
	load := &s.workload
	load.Events = pick(w, 0, 0, 0.3, 0.8)
	if w.MaxPayload > bus.MinPayload && w.Net.DropsAbove == 0 {
		load.History = pick(w, 0, 0.3, 0.6)
	}
	load.Restore = sometimes(w, 0.15, 1.0)
	s.backlog, s.eventsAge = sometimes(w, 0.15, int64(700)), sometimes(w, 0.2, time.Hour)
	disturbed := !s.faults.gentle()
	s.mayPurge, s.standbysLackHistory = disturbed && w.Chance(0.1), disturbed && w.Chance(0.05)
	events := &w.JetStream.Shared[node.Events]
	events.Atomic, events.Window = w.Chance(0.7), pick(w, 0, 0, time.Second, 2*time.Minute)
	events.ShowsRoom, events.MaxBatch = w.Chance(0.5), sometimes(w, 0.3, pick(w, 1, 2, 5))
	if load.Padding == 0 && load.Large == 0 {
		w.JetStream.Shared[node.Changes].MaxBytes = sometimes(w, 0.4, int64(1100))
	}
}

// drawNodes draws what all nodes have in common. What differs among them is drawn as they start.
func (s *settings) drawNodes(w *World) {
	s.retention = pick(w, 500*time.Millisecond, time.Second, 4*time.Second)
	if s.faults.oneLink {
		s.retention = 2 * doubtTime // or its end would resolve the transactions that the branches are meant to
	}
	s.durable = w.Chance(0.75) || s.faults.deploy
	if s.faults.deploy {
		s.drain = 10 * time.Second
		return
	}
	if !s.faults.oneLink {
		s.patience = sometimes(w, 0.2, pick(w, 2*node.Tick, 8*node.Tick))
	}
	s.drain = pick(w, 0, time.Second)
}

// history returns the setting of that name, for a branch's first process or for a standby.
func (s *settings) history(standby bool) time.Duration {
	switch {
	case s.workload.History == 0:
		return 0
	case standby && s.standbysLackHistory:
		return -1
	default:
		return 1000 * time.Hour
	}
}

// usesStreams reports whether the workload has events or changes.
func (s *settings) usesStreams() bool { return s.workload.Events+s.workload.History > 0 }
