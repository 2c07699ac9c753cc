package branch

import (
	"fmt"
	"slices"
	"time"

	"github.com/txbus/txbus/branch/internal/record"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/bookmark"
	"github.com/txbus/txbus/internal/node"
)

// A restore is many transactions, and must look like one. Its first makes a bookmark on every branch, and its last removes them
// all. In between a branch takes only the transactions that begin with bus.Restore.
//
// The first finds the branch empty under a lock on all its keys. So whoever gets a lock after that commit comes after it, and is
// refused before it uses the lock.

// gate keeps everybody else from a branch that is being restored.
type gate struct {
	p *participant
	// why is "" unless the branch has a bookmark.
	why string
}

const unfinishedRestore = "has not finished, and until then all else is refused: if it has stopped, run txbus restore again with that file"

// review reads the bookmark.
func (g *gate) review() {
	g.why = ""
	for name, text := range g.p.exec.Texts(bookmark.Prefix) {
		if !bookmark.Is(name) {
			continue
		}
		g.why = "a restore " + unfinishedRestore
		if _, taken, _ := bookmark.Parse(text); !taken.IsZero() {
			g.why = fmt.Sprintf("the restore of the backup of %s %s", taken.UTC().Format(time.RFC3339), unfinishedRestore)
		}
		return
	}
}

// enter performs bus.Restore.
func (g *gate) enter(t *txn, op *bus.Op) *bus.Failure {
	x, feed := t.needExtra(), g.p.feed
	x.Apart = true
	if op.ChangeBytes == 0 {
		x.Restore, x.Renumber = record.Unrecorded, max(x.Renumber, 1) // no watcher may be led past what it leaves out
		return nil
	}
	x.Restore = record.Recorded
	// The deployment that the backup is of may have had far more keys than its stream of changes holds.
	limits := &feed.Limits
	if t.cut == nil && feed.On() && (feed.Trouble() != "" || limits.ID != 0 && limits.Room >= 0 && limits.Room/2 < op.ChangeBytes) {
		return &bus.Failure{Cause: bus.TooLarge, Branch: g.p.cfg.Name, Detail: "the stream of changes cannot take those of a restore"}
	}
	return nil
}

func (t *txn) restores() bool { return t.extra != nil && t.extra.Restore != 0 }

// unrecorded reports whether a transaction's writes make no changes.
func (t *txn) unrecorded() bool { return t.extra != nil && t.extra.Restore == record.Unrecorded }

// bar returns why a transaction may not go on, or nil.
func (g *gate) bar(t *txn) *bus.Failure {
	why := g.why
	if t.cut != nil {
		why = t.cut.Restoring
	}
	if why == "" || t.restores() {
		return nil
	}
	return g.p.unavailable(why)
}

// barOp is bar for an operation, which must not forge a bookmark either.
func (g *gate) barOp(t *txn, op *bus.Op) *bus.Failure {
	if op.Verb == bus.Set && bookmark.Is(op.Name) && !t.restores() {
		return &bus.Failure{Cause: bus.Invalid, Branch: g.p.cfg.Name, Name: op.Name, Detail: "that name is kept for txbus restore"}
	}
	return g.bar(t)
}

// forCut returns why a cut that is being made cannot be read, or "". An undecided vote may turn out to be part of it.
func (g *gate) forCut() string {
	if g.why == "" && slices.ContainsFunc(g.p.voted.txns, (*txn).restores) {
		return "a restore is beginning"
	}
	return g.why
}

func (g *gate) describe(r *node.Report) {
	if g.why != "" {
		r.Restoring, r.Problems = true, append(r.Problems, g.why)
	}
}
