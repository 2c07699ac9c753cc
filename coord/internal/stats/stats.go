// Package stats counts how a coordinator's transactions end, for `txbus status` and the metrics. It imports bus and node.
package stats

import (
	"maps"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/nodereport"
)

// Stats is the counts since the coordinator started. Make one with New.
type Stats struct {
	commits uint64
	latency nodereport.Histogram
	aborts  map[string]uint64 // by cause
}

// New returns Stats that have counted nothing.
func New() *Stats { return &Stats{aborts: map[string]uint64{}} }

// Commit counts a commit whose last request has taken latency.
func (s *Stats) Commit(latency time.Duration) {
	s.commits++
	s.latency.Add(latency)
}

// Abort counts a transaction that has been aborted or refused, or an attempt that has lost a conflict and is run again.
func (s *Stats) Abort(cause bus.Cause) { s.aborts[cause.String()]++ }

// Unknown counts a transaction whose outcome could not be learned. It is listed among the aborts.
func (s *Stats) Unknown() { s.aborts["unknown"]++ }

// Describe copies the counts to a report.
func (s *Stats) Describe(r *nodereport.Report) {
	r.Commits, r.Latency, r.Aborts = s.commits, s.latency, maps.Clone(s.aborts)
}
