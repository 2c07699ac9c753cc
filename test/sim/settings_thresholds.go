package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus/threshold"
)

// shrunkThresholds is the thresholds that a seed has made so small that its few keys and transactions cross them.
type shrunkThresholds threshold.Set

// drawThresholds shrinks a share that differs from seed to seed. Some faults show only where two thresholds are crossed together,
// and others only while the rest are not.
func (s *settings) drawThresholds(w *World) {
	s.thresholds = shrunkThresholds{}
	share := pick(w, 0, 0.1, 0.3, 0.3, 0.6)
	for _, row := range thresholdTable {
		if w.Chance(share) {
			t := thresholdNamed(row.name)
			s.thresholds[t] = pick(w, t.Small...)
		}
	}
	if s.shrunk("executor.pageBytes") {
		s.workload.Backup = 0 // the model lists idempotency keys in another order, and so only all at once
	}
	if s.faults.gentle() { // no value may then be lost, every transaction must find a coordinator, and every owner its successor
		s.thresholds.remove("limits.readBytes", "session.maxTries", "sessions.maxSessions", "branch.maxStandbys")
	}
	if s.faults.deploy && w.Net.Jitter > 0 {
		// In frames of their own, a refusal could overtake the view that explains it. NATS would keep their order.
		s.thresholds.remove("bus.batchBytes", "bus.batchMessages")
	}
	if s.crowded {
		s.thresholds[thresholdNamed("branch.sliceAccounts")] = 1
		s.thresholds[thresholdNamed("executor.manyRanges")] = pick(w, 0, 1)
	}
	if s.workload.Large > 0 {
		s.thresholds.remove("wal.entryBytes") // a vote would take thousands of appends
		if s.faults.gentle() {
			s.thresholds.remove("bus.maxPartialBytes") // an answer with a scan of the large values could never be put together
		}
	}
	s.thresholds.applyExceptRefusing(w.Thresholds)
}

// shrunk reports whether the seed has shrunk any of these thresholds.
func (s *settings) shrunk(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		_, shrunk := s.thresholds[thresholdNamed(name)]
		return shrunk
	})
}

// apply puts all of them in force.
func (s shrunkThresholds) apply(inForce threshold.Set) { maps.Copy(inForce, s) }

// applyExceptRefusing gives those that refuse work their usual values, and puts the others in force.
func (s shrunkThresholds) applyExceptRefusing(inForce threshold.Set) {
	s.apply(inForce)
	for _, row := range thresholdTable {
		if row.refusing {
			delete(inForce, thresholdNamed(row.name))
		}
	}
}

func (s shrunkThresholds) remove(names ...string) {
	for _, name := range names {
		delete(s, thresholdNamed(name))
	}
}

func (s shrunkThresholds) String() string {
	var all []string
	for _, row := range thresholdTable {
		if value, shrunk := s[thresholdNamed(row.name)]; shrunk {
			all = append(all, fmt.Sprint(row.name, "=", value))
		}
	}
	return "[" + strings.Join(all, " ") + "]"
}

func thresholdNamed(name string) *threshold.Threshold {
	t := threshold.Named(name)
	if t == nil {
		panic("there is no threshold " + name)
	}
	return t
}
