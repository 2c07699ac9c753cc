// Package snapshot is the states that a branch keeps for read-only transactions: how long each lives, which undecided votes are part
// of it, and the pause in which it is made. Package barrier has the messages that make one, and docs/internals/snapshot-protocol.md the reasoning.
//
// It knows nothing of locks, coordinators or the log. It imports executor and outbox.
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

// maxSnapshots is how many a branch keeps.
var maxSnapshots = threshold.New("snapshot.maxSnapshots", 1024, 1, 2)

// Table is the snapshots of one term. The caller sets the exported fields.
type Table struct {
	Branch string
	// MaxAge is for each snapshot, and MaxBytes for all together. The oldest goes first.
	MaxAge   time.Duration
	MaxBytes int64
	// Resume is called when a pause has ended, for whatever reason.
	Resume     func()
	Thresholds threshold.Set

	kept       []*Snapshot // oldest first
	evicted    []*Snapshot // the latest that a limit has dropped, for readers that have yet to come
	paused     *Snapshot
	pauseUntil time.Duration
}

// Len returns the number of snapshots.
func (all *Table) Len() int { return len(all.kept) }

// Full reports whether no more may be made.
func (all *Table) Full() bool { return len(all.kept) >= all.Thresholds.Of(maxSnapshots) }

// Bytes returns about how much memory they keep.
func (all *Table) Bytes() (bytes int64) {
	for _, s := range all.kept {
		bytes += int64(s.view.Bytes())
	}
	return bytes
}

// Paused returns the snapshot that is being made, or nil. Meanwhile no vote may come to count, and nothing may commit that had
// not voted before.
func (all *Table) Paused() *Snapshot { return all.paused }

// Find returns a coordinator's snapshot, or nil.
func (all *Table) Find(coord string, n uint64) *Snapshot {
	for _, s := range slices.Backward(all.kept) {
		if s.N == n && s.Coord == coord {
			return s
		}
	}
	return nil
}

// Make makes a snapshot of a view, and begins its pause. There must be no other pause.
func (all *Table) Make(now node.Now, coord string, n uint64, view *executor.View, pause time.Duration) *Snapshot {
	s := &Snapshot{Coord: coord, N: n, table: all, view: view, MadeAt: now.Mono}
	all.kept = append(all.kept, s)
	all.paused, all.pauseUntil = s, now.Mono+min(pause, node.LongestPause)
	return s
}

// EndPause ends the pause, and keeps its snapshot.
func (all *Table) EndPause() {
	all.paused = nil
	all.Resume()
}

// Drop lets go of a snapshot, unless it is nil.
func (all *Table) Drop(s *Snapshot) { all.drop(func(other *Snapshot) bool { return other == s }) }

// DropOf lets go of those of a coordinator's snapshots whose numbers match.
func (all *Table) DropOf(coord string, match func(n uint64) bool) {
	all.drop(func(s *Snapshot) bool { return s.Coord == coord && match(s.N) })
}

func (all *Table) drop(match func(*Snapshot) bool) {
	all.kept = slices.DeleteFunc(all.kept, func(s *Snapshot) bool {
		if match(s) {
			s.close()
		}
		return s.Closed()
	})
	if all.paused != nil && all.paused.Closed() {
		all.EndPause()
	}
}

// Review enforces the limits, and returns when to call it again at the latest. A snapshot whose pause has run out is of no use,
// since another branch may not have had its BARRIER by then.
func (all *Table) Review(now node.Now) time.Duration {
	if len(all.kept) == 0 {
		return node.Never
	}
	excess := all.Bytes() - all.MaxBytes
	all.drop(func(s *Snapshot) bool {
		switch {
		case now.Mono-s.MadeAt >= all.MaxAge:
			all.evict(s, fmt.Sprintf("branch %s keeps one for %v (--max-snapshot-age)", all.Branch, all.MaxAge))
		case excess > 0:
			all.evict(s, fmt.Sprintf("branch %s keeps %s of overwritten state for them (--max-snapshot-memory)", all.Branch, units.BytesSize(float64(all.MaxBytes))))
		case s != all.paused || now.Mono < all.pauseUntil:
			return false
		}
		excess -= int64(s.view.Bytes())
		return true
	})
	if all.paused != nil {
		return all.pauseUntil
	}
	return node.Never // the next tick is soon enough for the age
}

func (all *Table) evict(s *Snapshot, why string) {
	s.why = why
	all.evicted = append(all.evicted[max(len(all.evicted)-all.Thresholds.Of(maxSnapshots)+1, 0):], s)
}

// Evicted returns the failure for a snapshot that a limit has dropped of late, or nil.
func (all *Table) Evicted(coord string, n uint64) *bus.Failure {
	for _, s := range all.evicted {
		if s.N == n && s.Coord == coord {
			return all.tooOld(s.why)
		}
	}
	return nil
}

// Gone returns the failure for a reader whose snapshot has been dropped.
func (all *Table) Gone(coord string, n uint64) *bus.Failure {
	return cmp.Or(all.Evicted(coord, n), all.tooOld("branch "+all.Branch+" no longer has it"))
}

func (all *Table) tooOld(why string) *bus.Failure {
	return &bus.Failure{Cause: bus.SnapshotTooOld, Branch: all.Branch, Detail: why}
}

// Age returns that of the oldest snapshot, or zero.
func (all *Table) Age(now node.Now) time.Duration {
	if len(all.kept) == 0 {
		return 0
	}
	return now.Mono - all.kept[0].MadeAt
}
