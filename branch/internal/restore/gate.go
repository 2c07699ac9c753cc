// Package restore keeps everybody else from a branch while a backup is restored to it.
//
// A restore is many transactions, and must look like one. Its first makes a bookmark on every branch, and its last removes them
// all. In between a branch takes only the transactions that begin with bus.Restore.
//
// The first finds the branch empty under a lock on all its keys. So whoever gets a lock after that commit comes after it, and is
// refused before it uses the lock.
//
// It imports bookmark, executor, feed, process, record and txn.
package restore

import (
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/executor"
	"github.com/txbus/txbus/branch/internal/feed"
	"github.com/txbus/txbus/branch/internal/process"
	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/bookmark"
	"github.com/txbus/txbus/internal/nodereport"
)

const unfinished = "has not finished, and until then all else is refused: if it has stopped, run txbus restore again with that file"

// Gate is closed while the branch has a bookmark. Make one with NewGate.
type Gate struct {
	proc *process.Process
	exec *executor.Executor[*txn.Txn]
	feed *feed.Feed

	why string
}

// NewGate returns a Gate that is open until Review.
func NewGate(proc *process.Process, exec *executor.Executor[*txn.Txn], changes *feed.Feed) *Gate {
	return &Gate{proc: proc, exec: exec, feed: changes}
}

// Closed returns why the gate is closed, or "".
func (g *Gate) Closed() string { return g.why }

// Review reads the bookmark.
func (g *Gate) Review() {
	g.why = ""
	for name, text := range g.exec.Texts(bookmark.Prefix) {
		if !bookmark.Is(name) {
			continue
		}
		g.why = "a restore " + unfinished
		if _, taken, _ := bookmark.Parse(text); !taken.IsZero() {
			g.why = fmt.Sprintf("the restore of the backup of %s %s", taken.UTC().Format(time.RFC3339), unfinished)
		}
		return
	}
}

// Enter performs bus.Restore.
func (g *Gate) Enter(t *txn.Txn, op *bus.Op) *bus.Failure {
	x := t.EnsureExtra()
	x.Apart = true
	if op.ChangeBytes == 0 {
		x.Restore, x.Renumber = record.Unrecorded, max(x.Renumber, 1) // no watcher may be led past what it leaves out
		return nil
	}
	x.Restore = record.Recorded
	// The deployment that the backup is of may have had far more keys than its stream of changes holds.
	stream := &g.feed.Limits
	tooSmall := stream.ID != 0 && stream.Room >= 0 && stream.Room/2 < op.ChangeBytes
	if t.Snapshot == nil && g.feed.On() && (g.feed.Trouble() != "" || tooSmall) {
		return g.proc.Failure(bus.TooLarge, "the stream of changes cannot take those of a restore")
	}
	return nil
}

// Check returns why a transaction may not go on, or nil.
func (g *Gate) Check(t *txn.Txn) *bus.Failure {
	why := g.why
	if t.Snapshot != nil {
		why = t.Snapshot.Restoring
	}
	if why == "" || t.Restores() {
		return nil
	}
	return g.proc.Unavailable(why)
}

// CheckOp is Check for an operation, which must not forge a bookmark either.
func (g *Gate) CheckOp(t *txn.Txn, op *bus.Op) *bus.Failure {
	if op.Verb == bus.Set && bookmark.Is(op.Name) && !t.Restores() {
		return &bus.Failure{Cause: bus.Invalid, Branch: g.proc.Name, Name: op.Name, Detail: "that name is kept for txbus restore"}
	}
	return g.Check(t)
}

// ClosedToSnapshot is Closed for a snapshot that is being made, of which any undecided vote may turn out to be part.
func (g *Gate) ClosedToSnapshot(undecided []*txn.Txn) string {
	if g.why == "" && slices.ContainsFunc(undecided, (*txn.Txn).Restores) {
		return "a restore is beginning"
	}
	return g.why
}

// Describe adds a closed gate to a report.
func (g *Gate) Describe(r *nodereport.Report) {
	if g.why != "" {
		r.Restoring, r.Problems = true, append(r.Problems, g.why)
	}
}
