package web

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/noderunner"
)

const (
	// The charts reach back chartTime. Samples are sampleTime apart or more, which bounds their number.
	chartTime, sampleTime = 5 * time.Minute, time.Second
	// unwatchedTime is how far apart they are while no page is open. A report makes a durable branch check its log, and an
	// idle one checks it this often anyway.
	unwatchedTime = 5 * time.Second
	// maxTallies bounds the coordinators that are remembered.
	maxTallies = 1024
)

// sample is what the coordinators did between two readings.
type sample struct {
	// From and To are in seconds from the present, so never above zero.
	From float64 `json:"from"`
	To   float64 `json:"to"`
	// Commits and Aborts are per second. Median and P99 are in milliseconds, and zero if nothing committed.
	Commits float64 `json:"commits"`
	Aborts  float64 `json:"aborts"`
	Median  float64 `json:"median"`
	P99     float64 `json:"p99"`
	// Partial tells that a coordinator has turned out to have run then, and is not counted.
	Partial bool `json:"partial,omitempty"`

	began, ended time.Time
}

// tally is a coordinator's counters at one reading.
type tally struct {
	at              time.Time
	uptime          time.Duration
	commits, aborts uint64
	latency         nodereport.Histogram
}

func tallyOf(r *nodereport.Report, at time.Time) tally {
	t := tally{at: at, uptime: r.Uptime, commits: r.Commits, latency: r.Latency}
	for _, n := range r.Aborts {
		t.aborts += n
	}
	return t
}

// continues reports whether t can be a later reading of the same counters. After a restart it is not.
func (t *tally) continues(earlier *tally) bool {
	for i, n := range t.latency.Counts {
		if n < earlier.latency.Counts[i] {
			return false
		}
	}
	return t.uptime > earlier.uptime && t.commits >= earlier.commits && t.aborts >= earlier.aborts
}

// history is what the charts show. All open pages feed it, and share it. Its zero value is empty.
type history struct {
	mu      sync.Mutex
	readAt  time.Time
	tallies map[string]tally // the latest of each coordinator
	samples []sample         // oldest first
}

// keep feeds the history until ctx ends. It asks only this process's nodes, and not over NATS. It stands back while a page
// is open: a survey that waits for a missing node takes seconds, and a reading meanwhile would displace that fuller one.
func (h *history) keep(ctx context.Context, conn *nats.Conn, watched func() bool) {
	for {
		if !watched() && h.untilDue() <= 0 {
			reports, _ := noderunner.LocalReports(conn) // a node that is held up leaves a gap
			h.record(time.Now(), reports)
		}
		select {
		case <-time.After(max(h.untilDue(), sampleTime)):
		case <-ctx.Done():
			return
		}
	}
}

func (h *history) untilDue() time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	return time.Until(h.readAt.Add(unwatchedTime))
}

// record takes a reading, unless the last is too recent. It heeds only coordinators' reports.
func (h *history) record(now time.Time, reports []nodereport.Report) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if now.Sub(h.readAt) < sampleTime {
		return
	}
	if h.tallies == nil {
		h.tallies = map[string]tally{}
	}
	h.forget(now)

	s := sample{began: h.readAt, ended: now}
	var latency nodereport.Histogram
	var uncounted []time.Time
	counted := false
	for i := range reports {
		r := &reports[i]
		if !r.IsCoordinator() {
			continue
		}
		t := tallyOf(r, now)
		earlier, known := h.tallies[r.Name]
		if known || len(h.tallies) < maxTallies {
			h.tallies[r.Name] = t
		}
		if !known || !t.continues(&earlier) {
			earlier = tally{at: now.Add(-t.uptime)} // its start
		}
		if h.readAt.IsZero() || earlier.at.Before(h.readAt) {
			// What it has done since then cannot be dated, and would show as a spike.
			uncounted = append(uncounted, earlier.at)
			continue
		}
		// Its own clock is exact, wherever in a survey its answer came. One that has just started did nothing before that.
		seconds := (t.uptime - earlier.uptime + earlier.at.Sub(h.readAt)).Seconds()
		s.Commits += float64(t.commits-earlier.commits) / seconds
		s.Aborts += float64(t.aborts-earlier.aborts) / seconds
		for j, n := range t.latency.Counts {
			latency.Counts[j] += n - earlier.latency.Counts[j]
		}
		counted = true
	}
	if counted {
		s.Median, s.P99 = percentile(&latency, 50), percentile(&latency, 99)
		h.samples = append(h.samples, s)
	}
	if len(uncounted) > 0 {
		h.markPartial(slices.MinFunc(uncounted, time.Time.Compare))
	}
	h.readAt = now
}

func (h *history) markPartial(since time.Time) {
	for i := range h.samples {
		if h.samples[i].ended.After(since) {
			h.samples[i].Partial = true
		}
	}
}

// forget drops what has left the charts.
func (h *history) forget(now time.Time) {
	edge := now.Add(-chartTime)
	h.samples = slices.DeleteFunc(h.samples, func(s sample) bool { return !s.ended.After(edge) })
	maps.DeleteFunc(h.tallies, func(_ string, t tally) bool { return !t.at.After(edge) })
}

// series returns the samples, oldest first. None covers a time at which no coordinator was counted.
func (h *history) series(now time.Time) []sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.forget(now)
	series := make([]sample, len(h.samples))
	for i, s := range h.samples {
		s.From = max(s.began.Sub(now), -chartTime).Round(time.Millisecond).Seconds()
		s.To = min(s.ended.Sub(now), 0).Round(time.Millisecond).Seconds()
		series[i] = s
	}
	return series
}

// percentile estimates one in milliseconds, as if durations were spread evenly within a bucket. It is zero for an empty
// histogram, and never above the last bound.
func percentile(h *nodereport.Histogram, percent float64) float64 {
	var total float64
	for _, n := range h.Counts {
		total += float64(n)
	}
	if total == 0 {
		return 0
	}
	rank, low := total*percent/100, 0.0
	for i, n := range h.Counts[:len(h.Counts)-1] {
		high := float64(nodereport.Bound(i)) / float64(time.Millisecond)
		if rank <= float64(n) {
			return low + (high-low)*rank/float64(n)
		}
		rank -= float64(n)
		low = high
	}
	return low
}
