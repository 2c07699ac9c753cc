package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/limits"
)

// shrinking is the thresholds that a seed's few keys and transactions can cross.
type shrinking struct {
	picked threshold.Set
}

// pickThresholds comes before any node starts. Some faults show only where two are crossed together, and others only while the
// rest are not.
func (s *scenario) pickThresholds() {
	s.picked = threshold.Set{}
	share := pick(s.World, 0, 0.1, 0.3, 0.3, 0.6)
	for _, row := range thresholdTable {
		if s.Chance(share) {
			t := mustName(row.name)
			s.picked[t] = pick(s.World, t.Small...)
		}
	}
	if s.shrunk("books.pageBytes") {
		s.workload.Backup = 0 // the model lists idempotency keys in another order, and so only all at once
	}
	if s.faults.plan.gentle() { // where no value may be lost, every transaction must find a coordinator, and every owner its heir
		s.unpick("limits.readBytes", "session.maxTries", "sessions.maxSessions", "branch.maxFellows")
	}
	if s.faults.plan.deploy && s.Net.Jitter > 0 {
		s.unpick("bus.batchBytes", "bus.batchMessages") // NATS would keep a view before the refusal that it explains
	}
	if s.crowded {
		s.picked[mustName("branch.sliceAccounts")], s.picked[mustName("books.manyRanges")] = 1, pick(s.World, 0, 1)
	}
	if s.workload.Large > 0 {
		s.unpick("journal.entryBytes") // a vote would take thousands of appends
	}
	s.refuse(false)
}

// refuse puts the picked thresholds in force, with those that are refusing or without.
func (s *scenario) refuse(on bool) {
	maps.Copy(s.Thresholds, s.picked)
	for _, row := range thresholdTable {
		if row.refusing && !on {
			delete(s.Thresholds, mustName(row.name))
		}
	}
}

func (s *shrinking) unpick(names ...string) {
	for _, name := range names {
		delete(s.picked, mustName(name))
	}
}

// shrunk reports whether the seed has picked any of these.
func (s *shrinking) shrunk(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		_, picked := s.picked[mustName(name)]
		return picked
	})
}

// madeTooLarge reports whether a request is too large only for a threshold that has been shrunk.
func (s *shrinking) madeTooLarge(f *bus.Failure) bool {
	return f.Cause == bus.TooLarge && (s.shrunk("feed.maxPassed") && strings.Contains(f.Detail, "too many changes") ||
		s.shrunk("limits.readBytes") && strings.Contains(f.Detail, limits.TooMuchRead))
}

func (s *shrinking) String() string {
	var all []string
	for _, row := range thresholdTable {
		if value, picked := s.picked[mustName(row.name)]; picked {
			all = append(all, fmt.Sprint(row.name, "=", value))
		}
	}
	return "[" + strings.Join(all, " ") + "]"
}

func mustName(name string) *threshold.Threshold {
	t := threshold.Named(name)
	if t == nil {
		panic("there is no threshold " + name)
	}
	return t
}

// Shrink gives a threshold a value.
func (w *World) Shrink(name string, value int) { w.Thresholds[mustName(name)] = value }

// threshold returns the value that is in force.
func (w *World) threshold(name string) int { return w.Thresholds.Of(mustName(name)) }
