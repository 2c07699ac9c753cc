package web

import (
	"context"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/txbus/txbus/internal/nodereport"
)

func at(second int) time.Time { return time.Unix(1_000_000+int64(second), 0) }

func coordinator(name string, uptime int, commits, aborts uint64) nodereport.Report {
	return nodereport.Report{
		Name: name, Role: "coordinator", Uptime: time.Duration(uptime) * time.Second,
		Commits: commits, Aborts: map[string]uint64{"wounded": aborts},
	}
}

func TestHistory(t *testing.T) {
	c := coordinator
	// Readings are two seconds apart, and the last is the present.
	for name, test := range map[string]struct {
		readings [][]nodereport.Report
		want     []sample
	}{
		"coordinators add up, and branches do not": {
			[][]nodereport.Report{
				{c("a", 50, 100, 10), c("b", 9, 0, 0)},
				{c("a", 52, 120, 12), c("b", 11, 40, 4), {Name: "A", Role: "owner", Uptime: time.Second, Commits: 60}},
			},
			[]sample{{From: -2, Commits: 30, Aborts: 3}},
		},
		"a restart counts from zero": {
			[][]nodereport.Report{{c("a", 50, 100, 10)}, {c("a", 1, 6, 2)}, {c("a", 3, 26, 2)}},
			[]sample{{From: -4, To: -2, Commits: 3, Aborts: 1}, {From: -2, Commits: 10}},
		},
		"one that goes takes nothing away": {
			[][]nodereport.Report{{c("a", 50, 100, 0), c("b", 50, 9000, 0)}, {c("a", 52, 120, 0)}},
			[]sample{{From: -2, Commits: 10}},
		},
		"one that is seen late makes no spike, and was missed since its start": {
			[][]nodereport.Report{
				{c("a", 50, 0, 0)}, {c("a", 52, 2, 0)}, {c("a", 54, 4, 0)},
				{c("a", 56, 6, 0), c("b", 3, 9000, 0)}, {c("a", 58, 8, 0), c("b", 5, 9010, 0)},
			},
			[]sample{
				{From: -8, To: -6, Commits: 1}, {From: -6, To: -4, Commits: 1, Partial: true},
				{From: -4, To: -2, Commits: 1, Partial: true}, {From: -2, Commits: 6},
			},
		},
		"silence is a gap": {
			[][]nodereport.Report{{c("a", 50, 0, 0)}, {c("a", 52, 2, 0)}, {}, {c("a", 56, 500, 0)}, {c("a", 58, 504, 0)}},
			[]sample{{From: -8, To: -6, Commits: 1}, {From: -2, Commits: 2}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			var h history
			for i, reports := range test.readings {
				h.record(at(2*i), reports)
				h.record(at(2*i).Add(time.Millisecond), nil) // a second page's survey is too soon to count
			}
			got := h.series(at(2 * (len(test.readings) - 1)))
			if diff := cmp.Diff(test.want, got, cmpopts.IgnoreUnexported(sample{})); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestLatencyIsOfTheInterval(t *testing.T) {
	var h history
	a, b := coordinator("a", 50, 0, 0), coordinator("b", 50, 0, 0)
	a.Latency.Counts[15] = 1_000_000
	h.record(at(0), []nodereport.Report{a, b})
	a.Uptime += time.Second
	b.Uptime += time.Second
	a.Latency.Counts[4] += 80 // 1 to 2 ms
	b.Latency.Counts[8] += 20 // 16 to 32 ms
	h.record(at(1), []nodereport.Report{a, b})
	want := []sample{{From: -1, Median: 1.625, P99: 31.2}}
	if diff := cmp.Diff(want, h.series(at(1)), cmpopts.IgnoreUnexported(sample{}), cmpopts.EquateApprox(1e-9, 0)); diff != "" {
		t.Error(diff)
	}

	var slow nodereport.Histogram
	slow.Add(time.Hour)
	if got := percentile(&slow, 50); got != 8192 {
		t.Errorf("an hour shows as %v ms, want the last bound", got)
	}
}

func TestHistoryIsBounded(t *testing.T) {
	var h history
	for second := range 1000 {
		reports := []nodereport.Report{coordinator("steady", 10+second, 0, 0)}
		for i := range 10 {
			reports = append(reports, coordinator(strconv.Itoa(10*second+i), 1, 0, 0))
		}
		h.record(at(second), reports)
	}
	if len(h.samples) != 300 || len(h.tallies) > maxTallies {
		t.Errorf("it keeps %d samples and %d coordinators", len(h.samples), len(h.tallies))
	}
	if left := h.series(at(1300)); len(left) > 0 {
		t.Errorf("%d samples outlast the charts", len(left))
	}
}

// It has no connection, so a survey would panic.
func TestHistoryIsKeptWithoutNATS(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var h history
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var watched atomic.Bool
		go h.keep(ctx, nil, watched.Load)
		time.Sleep(2*unwatchedTime + time.Second) // on the test's own clock
		if got := h.untilDue(); got != unwatchedTime-time.Second {
			t.Errorf("the next reading is due in %v", got)
		}
		watched.Store(true)
		time.Sleep(unwatchedTime)
		if h.untilDue() > 0 {
			t.Error("it has taken a reading while a page is open")
		}
	})
}
