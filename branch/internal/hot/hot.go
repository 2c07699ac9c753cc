// Package hot remembers, in bounded memory, which of a branch's locks have been fought over most of late. It knows no
// transaction and reads no clock. It imports threshold, and node for the counts that a report carries and their order.
package hot

import (
	"maps"
	"slices"
	"time"

	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/nodereport"
)

var (
	// periodSeconds is how long one summary is added to. The one before it is kept too, so the figures cover one to two periods.
	periodSeconds = threshold.New("hot.periodSeconds", 5*60, 1, 4)
	// maxLeaders is the most names that Worst returns.
	maxLeaders = threshold.New("hot.maxLeaders", 64, 1, 2)
	// maxCandidates is how many more a summary has. Names have under 300 bytes, so a Tracker takes at most 512 KiB.
	maxCandidates = threshold.New("hot.maxCandidates", 448, 1, 2)
)

// Tracker counts waits, wounds and refusals by the name of their lock. Its counts are never too high. They are too low
// for a name that it has had to drop for a while: see summary.
//
// Times are those of a monotonic clock. The zero value counts from zero, and allocates nothing until it is told of a conflict.
type Tracker struct {
	thresholds        threshold.Set
	previous, current summary
	// The previous summary is of the time from since to rotated, and the current one of the rest.
	since, rotated time.Duration
}

// Start forgets everything, and counts from now.
func (t *Tracker) Start(now time.Duration, thresholds threshold.Set) {
	*t = Tracker{thresholds: thresholds, since: now, rotated: now}
}

// Waited counts a wait that has just ended.
func (t *Tracker) Waited(now time.Duration, name string, began time.Duration) {
	t.rotate(now)
	if earlier := t.rotated - max(began, t.since); earlier > 0 {
		t.previous.add(nodereport.Contended{Name: name, Waited: earlier}, t.thresholds)
	}
	t.current.add(nodereport.Contended{Name: name, Waits: 1, Waited: now - max(began, t.rotated)}, t.thresholds)
}

// Wounded counts a transaction that has to give way over a lock.
func (t *Tracker) Wounded(now time.Duration, name string) {
	t.rotate(now)
	t.current.add(nodereport.Contended{Name: name, Wounds: 1}, t.thresholds)
}

// Refused counts a transaction that could not wait for a lock.
func (t *Tracker) Refused(now time.Duration, name string) {
	t.rotate(now)
	t.current.add(nodereport.Contended{Name: name, Refusals: 1}, t.thresholds)
}

// Wait is one that is still going on.
type Wait struct {
	Name  string
	Began time.Duration
}

// Worst returns the worst names in order, and how far back their counts go. They include the waits that have not ended.
func (t *Tracker) Worst(now time.Duration, waits []Wait) (worst []nodereport.Contended, period time.Duration) {
	t.rotate(now)
	sums := map[string]nodereport.Contended{}
	count := func(c nodereport.Contended) { sums[c.Name] = plus(c, sums[c.Name]) }
	for _, s := range []*summary{&t.previous, &t.current} {
		for _, e := range s.byName {
			count(e.seen)
		}
	}
	for _, w := range waits {
		count(nodereport.Contended{Name: w.Name, Waits: 1, Waiting: 1, Waited: now - max(w.Began, t.since)})
	}
	worst = slices.SortedFunc(maps.Values(sums), nodereport.WorstFirst)
	return worst[:min(len(worst), t.thresholds.Of(maxLeaders))], now - t.since
}

// rotate drops what is too old. The periods are fixed by Start, so it does not matter when or how often this is called.
func (t *Tracker) rotate(now time.Duration) {
	period := time.Duration(t.thresholds.Of(periodSeconds)) * time.Second
	passed := (now - t.rotated).Truncate(period)
	if passed <= 0 {
		return
	}
	t.previous, t.current = t.current, summary{}
	if passed > period {
		t.previous = summary{}
	}
	t.rotated += passed
	t.since = t.rotated - period
}

// plus returns a with b's counts added.
func plus(a, b nodereport.Contended) nodereport.Contended {
	a.Waits += b.Waits
	a.Waiting += b.Waiting
	a.Waited += b.Waited
	a.Wounds += b.Wounds
	a.Refusals += b.Refusals
	return a
}
