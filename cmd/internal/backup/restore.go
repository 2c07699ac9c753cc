package backup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/bookmark"
)

// Restore is a restore that has begun.
type Restore struct {
	// Resumed tells that an earlier run began it, and did not finish.
	Resumed bool
	// Expired counts the keys that this run has left out, since they have expired.
	Expired int
	// Unrecorded is the refusal after which keys have been restored without entries in the stream of changes, or nil.
	Unrecorded error

	client    *client.Client
	file      *File
	branches  []string // those of the deployment that take part
	bookmarks map[string]*branchBookmark
	pace      pace
	// changeBytes is what the changes of the keys that are still to come will take.
	changeBytes int64
}

// Begin fails, and changes nothing, unless every branch of the deployment is empty or in the middle of this backup's restore.
func Begin(ctx context.Context, c *client.Client, file *File) (*Restore, error) {
	branches, err := allBranches(ctx, c)
	if err != nil {
		return nil, err
	}
	for _, name := range file.Branches {
		if file.blocks[name] > 0 && !slices.Contains(branches, name) {
			return nil, fmt.Errorf("the backup has keys of branch %s, and the deployment has only %s: start that branch", name, strings.Join(branches, ", "))
		}
	}
	r := &Restore{client: c, file: file, branches: branches, pace: newPace(file.size), changeBytes: file.changeBytes}
	if err := c.View(ctx, func(tx *client.Tx) error { return r.checkEmpty(ctx, tx, bus.Scan, bus.ScanOnce) }); err != nil {
		return nil, err
	}
	// The check in a snapshot refuses a deployment in use without blocking its transactions. This one takes locks, which keep it empty.
	err = c.Update(ctx, func(tx *client.Tx) error {
		if err := r.checkEmpty(ctx, tx, bus.Scan); err != nil {
			return err
		}
		var ops []client.Op
		for _, branch := range branches {
			if r.bookmarks[branch] != nil || r.Resumed && file.blocks[branch] == 0 {
				continue
			}
			m := r.bookmarkAt(branch, bookmark.Place{})
			r.bookmarks[branch] = m
			// The deployment that this replaces went on after the backup, and its watchers have seen later sequence numbers of changes.
			// So the new ones start at the time in microseconds, which is above those.
			ops = append(ops, client.Set(m.key, []byte(m.text)),
				apiOp(bus.Op{Verb: bus.Renumber, Branch: branch, FirstChange: max(time.Now().UnixMicro(), file.Taken.UnixMicro(), 1)}))
		}
		if len(ops) == 0 {
			return nil
		}
		_, err := tx.Do(ctx, ops...)
		return err
	})
	r.branches = slices.DeleteFunc(branches, func(branch string) bool { return r.bookmarks[branch] == nil })
	return r, err
}

// Finish restores the blocks that are left, and returns once the deployment serves.
func (r *Restore) Finish(ctx context.Context, progress func(Counts)) error {
	var counts Counts
	seen := map[string]int{}
	err := r.file.each(func(b *block) error {
		seen[b.branch]++
		for r.bookmarks[b.branch].Blocks < seen[b.branch] {
			if err := r.retry(ctx, func() error { return r.put(ctx, b) }); err != nil {
				return err
			}
		}
		r.changeBytes -= b.changeBytes()
		counts.add(b)
		progress(counts)
		return nil
	})
	if err != nil {
		return err
	}
	err = r.retry(ctx, func() error {
		var ops []client.Op
		for _, branch := range r.branches {
			m := r.bookmarks[branch]
			ops = append(ops, r.enter(branch), m.unchanged(), client.Delete(m.key))
		}
		return r.run(ctx, ops)
	})
	if err != nil {
		return err
	}
	return awaitService(ctx, r.client)
}

func (r *Restore) enter(branch string) client.Op {
	if r.Unrecorded != nil {
		return enter(branch, 0)
	}
	return enter(branch, max(r.changeBytes, 1))
}

// put restores the next piece of a block.
func (r *Restore) put(ctx context.Context, b *block) error {
	from := r.bookmarks[b.branch]
	if from.Records >= len(b.records) {
		return fmt.Errorf("%s has been changed, so it is not known how far an earlier restore got", from.key)
	}
	piece := &block{b.branch, b.records[from.Records:]}
	count := r.pace.take(len(piece.records))
	for piece.together(count) {
		count++
	}
	piece.records = piece.records[:count]
	at := bookmark.Place{Blocks: from.Blocks, Records: from.Records + len(piece.records)}
	if at.Records == len(b.records) {
		at = bookmark.Place{Blocks: from.Blocks + 1}
	}
	to, age := r.bookmarkAt(b.branch, at), max(time.Since(r.file.Taken), 0)
	if err := r.run(ctx, append([]client.Op{r.enter(b.branch), from.unchanged(), client.Set(to.key, []byte(to.text))}, piece.ops(age)...)); err != nil {
		return err
	}
	r.bookmarks[b.branch] = to
	for i := range piece.records {
		if piece.records[i].expiredAfter(age) {
			r.Expired++
		}
	}
	return nil
}

// retry tries a transaction until it commits. While a branch is busy, pace makes the transaction smaller. If that does not help, or
// it is over a limit, the restore goes on without recording changes. If that fails in the same way, so does retry.
func (r *Restore) retry(ctx context.Context, try func() error) error {
	for {
		err := try()
		tooLarge := errors.Is(err, client.ErrLimit)
		switch {
		case err == nil:
			r.pace.succeeded()
			return nil
		case !tooLarge && !errors.Is(err, client.ErrBusy):
			return err
		case !tooLarge && r.pace.backOff(ctx):
		case r.Unrecorded == nil && ctx.Err() == nil:
			r.Unrecorded, r.pace = err, newPace(r.file.size)
		default:
			return err
		}
	}
}

// ErrOvertaken is matched by the error for a key that somebody else has written as the restore began.
var ErrOvertaken = errors.New("something else has written to the deployment")

func (r *Restore) run(ctx context.Context, ops []client.Op) error {
	_, err := r.client.Run(ctx, client.Whole{Ops: append(ops, client.Memo("restored from a backup"))})
	var e *client.Error
	switch {
	case !errors.Is(err, client.ErrCondition) || !errors.As(err, &e):
		return err
	case e.Key == r.bookmarkKey(e.Branch):
		return fmt.Errorf("branch %s has restarted empty, or another restore is running, or this one has been abandoned", e.Branch)
	}
	return fmt.Errorf("%w (%w)", ErrOvertaken, err)
}
