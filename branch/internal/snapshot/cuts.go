// Package snapshot is the states that a branch keeps for snapshots: how long each lives, which undecided votes are part of it,
// and the pause in which it is made. docs/cuts.md has the reasoning.
//
// It knows nothing of locks, peers or the log. It imports books, bus, node, outbox and threshold.
package snapshot

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/docker/go-units"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// maxCuts is how many a branch keeps.
var maxCuts = threshold.New("cuts.maxCuts", 1024, 1, 2)

// Table is the cuts of one tenure. The caller sets the exported fields.
type Table struct {
	Branch string
	// MaxAge is for each cut, and MaxBytes for all together. The oldest goes first.
	MaxAge   time.Duration
	MaxBytes int64
	// Resume is called when a pause has ended, for whatever reason.
	Resume     func()
	Thresholds threshold.Set

	cuts       []*Snapshot // oldest first
	evicted    []*Snapshot // the latest that a limit has dropped, for readers that have yet to come
	paused     *Snapshot
	pauseUntil time.Duration
}

// Len returns the number of cuts.
func (all *Table) Len() int { return len(all.cuts) }

// Full reports whether no more may be made.
func (all *Table) Full() bool { return len(all.cuts) >= all.Thresholds.Of(maxCuts) }

// Bytes returns about how much memory they keep.
func (all *Table) Bytes() (bytes int64) {
	for _, c := range all.cuts {
		bytes += int64(c.view.Bytes())
	}
	return bytes
}

// Paused returns the cut that is being made, or nil. Meanwhile no vote may come to count, and nothing may commit that had
// not voted before.
func (all *Table) Paused() *Snapshot { return all.paused }

// Find returns a coordinator's cut, or nil.
func (all *Table) Find(coord string, n uint64) *Snapshot {
	for _, c := range slices.Backward(all.cuts) {
		if c.N == n && c.Coord == coord {
			return c
		}
	}
	return nil
}

// Make makes a cut of a view, and begins its pause. There must be no other pause.
func (all *Table) Make(now node.Now, coord string, n uint64, view *executor.View, pause time.Duration) *Snapshot {
	c := &Snapshot{Coord: coord, N: n, table: all, view: view, MadeAt: now.Mono}
	all.cuts = append(all.cuts, c)
	all.paused, all.pauseUntil = c, now.Mono+min(pause, node.LongestPause)
	return c
}

// EndPause ends the pause, and keeps its cut.
func (all *Table) EndPause() {
	all.paused = nil
	all.Resume()
}

// Drop lets go of the cuts that match.
func (all *Table) Drop(match func(*Snapshot) bool) {
	all.cuts = slices.DeleteFunc(all.cuts, func(c *Snapshot) bool {
		if match(c) {
			c.close()
		}
		return c.Closed()
	})
	if all.paused != nil && all.paused.Closed() {
		all.EndPause()
	}
}

// Review enforces the limits, and returns when to call it again at the latest. A cut whose pause has run out is of no use,
// since another branch may not have had its marker by then.
func (all *Table) Review(now node.Now) time.Duration {
	if len(all.cuts) == 0 {
		return node.Never
	}
	excess := all.Bytes() - all.MaxBytes
	all.Drop(func(c *Snapshot) bool {
		switch {
		case now.Mono-c.MadeAt >= all.MaxAge:
			all.evict(c, fmt.Sprintf("branch %s keeps one for %v (--max-snapshot-age)", all.Branch, all.MaxAge))
		case excess > 0:
			all.evict(c, fmt.Sprintf("branch %s keeps %s of overwritten state for them (--max-snapshot-memory)", all.Branch, units.BytesSize(float64(all.MaxBytes))))
		case c != all.paused || now.Mono < all.pauseUntil:
			return false
		}
		excess -= int64(c.view.Bytes())
		return true
	})
	if all.paused != nil {
		return all.pauseUntil
	}
	return node.Never // the next tick is soon enough for the age
}

func (all *Table) evict(c *Snapshot, why string) {
	c.why = why
	all.evicted = append(all.evicted[max(len(all.evicted)-all.Thresholds.Of(maxCuts)+1, 0):], c)
}

// Evicted returns the failure for a cut that a limit has dropped of late, or nil.
func (all *Table) Evicted(coord string, n uint64) *bus.Failure {
	for _, c := range all.evicted {
		if c.N == n && c.Coord == coord {
			return all.tooOld(c.why)
		}
	}
	return nil
}

// Gone returns the failure for a reader whose cut has been dropped.
func (all *Table) Gone(coord string, n uint64) *bus.Failure {
	return cmp.Or(all.Evicted(coord, n), all.tooOld("branch "+all.Branch+" no longer has it"))
}

func (all *Table) tooOld(why string) *bus.Failure {
	return &bus.Failure{Cause: bus.SnapshotTooOld, Branch: all.Branch, Detail: why}
}

// Age returns that of the oldest cut, or zero.
func (all *Table) Age(now node.Now) time.Duration {
	if len(all.cuts) == 0 {
		return 0
	}
	return now.Mono - all.cuts[0].MadeAt
}
