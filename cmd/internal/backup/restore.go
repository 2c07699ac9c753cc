package backup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/dump"
)

// While a restore is under way each branch has a bookmark: a text value that is named after the backup, and counts the
// blocks that the branch has. One transaction finds the branches empty and makes the bookmarks. Each block moves its
// bookmark on in the transaction that creates its keys, so none is restored twice. The last transaction removes them all.
const bookmarkPrefix = "txbus-restore/"

// Restore is one that has begun.
type Restore struct {
	// Resumed tells that an earlier run had.
	Resumed bool

	client   *client.Client
	file     *File
	branches []string       // the deployment's
	done     map[string]int // blocks, by branch
}

// Begin fails, and changes nothing, unless every branch of the deployment is empty or in the middle of this backup's restore.
func Begin(ctx context.Context, c *client.Client, file *File) (*Restore, error) {
	branches, err := dump.BranchNames(ctx, c)
	if err != nil {
		return nil, err
	}
	for _, name := range file.Branches {
		if file.blocks[name] > 0 && !slices.Contains(branches, name) {
			return nil, fmt.Errorf("the backup has keys of branch %s, and the deployment has only %s: start that branch", name, strings.Join(branches, ", "))
		}
	}
	r := &Restore{client: c, file: file}
	if err := dump.View(ctx, c, func(tx *client.Tx, branches []string) error {
		r.branches = branches
		return r.survey(ctx, tx, bus.Scan, bus.ScanOnce)
	}); err != nil {
		return nil, err
	}
	// The snapshot has refused a deployment in use without stopping it. This time, the locks keep it empty.
	return r, c.Update(ctx, func(tx *client.Tx) error {
		if err := r.survey(ctx, tx, bus.Scan); err != nil {
			return err
		}
		var ops []client.Op
		for _, branch := range r.branches {
			ops = append(ops, client.Set(r.bookmark(branch), r.place(branch)))
			if !r.Resumed {
				// The deployment that this replaces has gone on after the backup, and its consumers have seen those numbers.
				ops = append(ops, apiOp(bus.Op{Verb: bus.Renumber, Branch: branch, Amount: max(time.Now().UnixMicro(), r.file.Taken.UnixMicro(), 1)}))
			}
		}
		_, err := tx.Do(ctx, ops...)
		return err
	})
}

func (r *Restore) bookmark(branch string) string { return branch + "." + bookmarkPrefix + r.file.id }

func (r *Restore) place(branch string) []byte {
	return strconv.AppendInt(nil, int64(r.done[branch]), 10)
}

// survey reads the bookmarks, and fails if a branch that has none shows anything to one of the scans.
func (r *Restore) survey(ctx context.Context, tx *client.Tx, scans ...bus.Verb) error {
	r.done, r.Resumed = map[string]int{}, false
	for _, branch := range r.branches {
		place, found, err := tx.Lookup(ctx, r.bookmark(branch))
		switch {
		case err != nil:
		case found:
			r.Resumed = true
			if r.done[branch], err = strconv.Atoi(string(place)); err != nil || r.done[branch] < 0 || r.done[branch] > r.file.blocks[branch] {
				err = fmt.Errorf("%s has been changed, so it is not known how far an earlier restore got", r.bookmark(branch))
			}
		default:
			err = checkEmpty(ctx, tx, branch, scans)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkNoRestore fails if a branch has any backup's bookmark.
func checkNoRestore(ctx context.Context, tx *client.Tx, branch string) error {
	values, err := tx.Do(ctx, client.Scan(branch+"."+bookmarkPrefix, "", 1))
	if err == nil && len(values[0].Entries) > 0 {
		return fmt.Errorf("the deployment is not whole: %s shows that a restore has not finished; run that restore again", values[0].Entries[0].Key)
	}
	return err
}

func checkEmpty(ctx context.Context, tx *client.Tx, branch string, scans []bus.Verb) error {
	if err := checkNoRestore(ctx, tx, branch); err != nil {
		return err
	}
	for _, verb := range scans {
		values, err := tx.Do(ctx, apiOp(bus.Op{Verb: verb, Branch: branch, Amount: 1}))
		if err != nil {
			return err
		}
		for _, e := range values[0].Entries {
			example := e.Key
			if verb == bus.ScanOnce {
				example = "an idempotency key on branch " + branch
			}
			return fmt.Errorf("the deployment is not empty: it has %s, and no unfinished restore of this backup; restore into a new one", example)
		}
	}
	return nil
}

// Finish restores the blocks that are left.
func (r *Restore) Finish(ctx context.Context, progress func(Counts)) error {
	var counts Counts
	seen := map[string]int{}
	err := r.file.each(func(b *block) error {
		seen[b.branch]++
		if seen[b.branch] > r.done[b.branch] {
			if err := r.put(ctx, b); err != nil {
				return err
			}
		}
		counts.add(b)
		progress(counts)
		return nil
	})
	if err != nil {
		return err
	}
	var ops []client.Op
	for _, branch := range r.branches {
		ops = append(ops, client.IfEqual(r.bookmark(branch), r.place(branch)), client.Delete(r.bookmark(branch)))
	}
	return r.run(ctx, ops)
}

func (r *Restore) put(ctx context.Context, b *block) error {
	ops := []client.Op{client.IfEqual(r.bookmark(b.branch), r.place(b.branch))}
	r.done[b.branch]++
	ops = append(ops, client.Set(r.bookmark(b.branch), r.place(b.branch)))
	return r.run(ctx, append(ops, b.ops()...))
}

// ErrOvertaken is matched by the error for a key that somebody else has written during the restore.
var ErrOvertaken = errors.New("something else has written to the deployment during the restore")

func (r *Restore) run(ctx context.Context, ops []client.Op) error {
	_, err := dump.Write(ctx, r.client, client.Whole{Ops: append(ops, client.Memo("restored from a backup"))})
	var e *client.Error
	switch {
	case !errors.Is(err, client.ErrCondition) || !errors.As(err, &e):
		return err
	case e.Key == r.bookmark(e.Branch):
		return fmt.Errorf("branch %s has restarted empty, or another restore is running", e.Branch)
	}
	return fmt.Errorf("%w (%w)", ErrOvertaken, err)
}
