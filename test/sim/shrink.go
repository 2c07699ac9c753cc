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

// refusing are the thresholds past which work is turned away. They are shrunk only while the workload runs, since the audits
// must get through.
var refusing = []string{
	"books.maxStandIns", "cuts.maxCuts", "feed.maxPassed", "feed.maxReaders", "plain.maxPlain", "plain.maxPlainBytes",
	"bus.maxPartialBytes", "bus.maxPartials", "coord.maxOpenBytes", "coord.leastUnheard", "limits.readBytes", "sessions.maxSessions", "sessions.spareSpans",
	"branch.maxResultBytes", "coord.maxResultBytes", "coord.maxKept",
}

// shrinking is the thresholds that a seed's few keys and transactions can cross.
type shrinking struct {
	picked threshold.Set
}

// pickThresholds comes before any node starts. Some faults show only where two are crossed together, and others only while the
// rest are not.
func (s *scenario) pickThresholds() {
	s.picked = threshold.Set{}
	share := pick(s.World, 0, 0.1, 0.3, 0.3, 0.6)
	for _, t := range threshold.All() {
		if s.Chance(share) {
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
	for _, name := range refusing {
		if !on {
			delete(s.Thresholds, mustName(name))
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
	for _, t := range threshold.All() {
		if value, picked := s.picked[t]; picked {
			all = append(all, fmt.Sprint(t.Name, "=", value))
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
