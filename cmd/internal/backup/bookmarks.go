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
	"github.com/txbus/txbus/cmd/internal/walk"
	"github.com/txbus/txbus/internal/bookmark"
)

// While a restore is under way each branch has a bookmark: a key that says how much of the file the branch has. A branch that has one
// refuses all other transactions. One transaction finds the branches empty and makes the bookmarks. Each piece of a block moves its
// bookmark on in the transaction that creates its keys, so none is restored twice. The last transaction removes them all.

// maxLookalikes is how many keys with the bookmarks' prefix are searched for a branch's bookmark. Any others there are a user's.
const maxLookalikes = 1000

// enter returns the operation that lets a transaction into a branch that is being restored. ChangeBytes is about what the rest of the
// restore will add to the stream of changes, or zero to record none.
func enter(branch string, changeBytes int64) client.Op {
	return apiOp(bus.Op{Verb: bus.Restore, Branch: branch, ChangeBytes: changeBytes})
}

// allBranches lists the deployment's branches, once they are all up.
func allBranches(ctx context.Context, c *client.Client) ([]string, error) {
	branches, err := walk.Branches(ctx, c)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, leastPatience)
	defer cancel()
	return branches, c.WaitFor(ctx, branches...)
}

// branchBookmark is a branch's bookmark, as it has been read or written.
type branchBookmark struct {
	key, text string
	bookmark.Place
}

// unchanged returns an operation that fails if another run has moved the bookmark.
func (m *branchBookmark) unchanged() client.Op { return client.IfEqual(m.key, []byte(m.text)) }

// readBookmarks returns the bookmarks of those branches that have one.
func readBookmarks(ctx context.Context, tx *client.Tx, branches []string) (map[string]*branchBookmark, error) {
	var ops []client.Op
	for _, branch := range branches {
		ops = append(ops, enter(branch, 0), client.Scan(branch+"."+bookmark.Prefix, "", maxLookalikes))
	}
	values, err := tx.Do(ctx, ops...)
	if err != nil {
		return nil, err
	}
	bookmarks := map[string]*branchBookmark{}
	for i, branch := range branches {
		entries := values[2*i+1].Entries
		if at := slices.IndexFunc(entries, func(e client.Entry) bool { return e.Kind == client.Text && bookmark.Is(e.Key[len(branch)+1:]) }); at >= 0 {
			bookmarks[branch] = &branchBookmark{key: entries[at].Key, text: string(entries[at].Data)}
		}
	}
	return bookmarks, nil
}

// Abandon removes the bookmarks of a restore that has not finished, and leaves all else as it is.
func Abandon(ctx context.Context, c *client.Client) error {
	branches, err := allBranches(ctx, c)
	if err != nil {
		return err
	}
	err = c.Update(ctx, func(tx *client.Tx) error {
		bookmarks, err := readBookmarks(ctx, tx, branches)
		if err != nil {
			return err
		}
		var ops []client.Op
		for _, branch := range branches {
			if m := bookmarks[branch]; m != nil {
				ops = append(ops, client.Delete(m.key))
			}
		}
		if len(ops) == 0 {
			return errors.New("the deployment has no unfinished restore")
		}
		_, err = tx.Do(ctx, ops...)
		return err
	})
	if err != nil {
		return err
	}
	return awaitService(ctx, c)
}

// awaitService returns once every branch serves. A commit is acknowledged before all have heard of it.
func awaitService(ctx context.Context, c *client.Client) error {
	if err := walk.View(ctx, c, func(*walk.Snapshot) error { return nil }); err != nil {
		return fmt.Errorf("%w: %w", ErrNotServing, err)
	}
	return nil
}

// ErrNotServing is matched by the error of a restore that has ended, but is not known to be served.
var ErrNotServing = errors.New("the restore has ended, but not every branch serves yet")

// checkEmpty reads the bookmarks, and fails unless each branch has one of this backup or is empty to the scans.
func (r *Restore) checkEmpty(ctx context.Context, tx *client.Tx, scans ...bus.Verb) (err error) {
	r.bookmarks, err = readBookmarks(ctx, tx, r.branches)
	if err != nil {
		return err
	}
	r.Resumed = len(r.bookmarks) > 0
	var ops []client.Op
	for _, branch := range r.branches {
		switch m := r.bookmarks[branch]; {
		case m != nil:
			if err := r.resume(branch, m); err != nil {
				return err
			}
		case !r.Resumed || r.file.blocks[branch] > 0: // one that has been added meanwhile is no part of it
			for _, verb := range scans {
				ops = append(ops, apiOp(bus.Op{Verb: verb, Branch: branch, Limit: 1}))
			}
		}
	}
	if len(ops) == 0 {
		return nil
	}
	values, err := tx.Do(ctx, ops...)
	at := slices.IndexFunc(values, func(v client.Value) bool { return len(v.Entries) > 0 })
	if at < 0 {
		return err
	}
	example := values[at].Entries[0].Key
	if branch, _, _ := strings.Cut(example, "."); scans[at%len(scans)] == bus.ScanOnce {
		example = "an idempotency key on branch " + branch
	}
	return fmt.Errorf("the deployment is not empty: it has %s, and no unfinished restore of this backup; restore into a new one", example)
}

// resume finds the place of a bookmark that has been read.
func (r *Restore) resume(branch string, m *branchBookmark) (err error) {
	var taken time.Time
	m.Place, taken, err = bookmark.Parse(m.text)
	switch {
	case m.key != r.bookmarkKey(branch) && taken.IsZero():
		return errors.New("the restore of another backup has not finished here: finish that, or restore into a new deployment")
	case m.key != r.bookmarkKey(branch):
		return fmt.Errorf("the restore of another backup, that of %s, has not finished here: finish that, or restore into a new deployment", taken.Format(time.RFC3339))
	case err != nil || m.Blocks > r.file.blocks[branch]:
		return fmt.Errorf("%s has been changed, so it is not known how far an earlier restore got", m.key)
	}
	return nil
}

func (r *Restore) bookmarkKey(branch string) string {
	return branch + "." + bookmark.Prefix + r.file.id
}

func (r *Restore) bookmarkAt(branch string, at bookmark.Place) *branchBookmark {
	return &branchBookmark{key: r.bookmarkKey(branch), text: bookmark.Text(at, r.file.Taken), Place: at}
}
