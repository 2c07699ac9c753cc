package dump

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/txbus/txbus/client"
)

// A run finds the batches of an interrupted one by their idempotency keys, whichever version began it. So the sizes of
// batches, their keys and their operations must not change.
const (
	batchEntries = 4096
	batchBytes   = 2 << 20
)

// ErrExists is matched by the error for a key that is there, and not by this import's doing.
var ErrExists = errors.New("exists already")

// Import creates entries in batches. Each batch has an idempotency key made from the whole file's content, so a second
// run tells what the first one created from keys that were there before. That shows only that the batch once committed:
// what is there now is always read.
type Import struct {
	// What Check has found. Absent keys are the ones to create; the others come from an earlier run.
	Absent, Same int
	Changed      []Entry
	// Gone counts those of the absent keys that an earlier run is known to have created.
	Gone int

	client  *client.Client
	batches []batch
}

type batch struct {
	entries []Entry
	once    string
	absent  []Entry
	earlier bool // it is known to have committed
}

// NewImport prepares the import of entries that Read has returned.
func NewImport(c *client.Client, entries []Entry) *Import {
	im, hash := &Import{client: c}, sha256.New()
	for first, size, i := 0, 0, 0; i < len(entries); i++ {
		e := &entries[i]
		e.hash(hash)
		size += len(e.Text)
		if i+1-first == batchEntries || size >= batchBytes || i+1 == len(entries) {
			im.batches = append(im.batches, batch{entries: entries[first : i+1]})
			first, size = i+1, 0
		}
	}
	id := hash.Sum(nil)[:12]
	for i := range im.batches {
		// The key is on a branch that the batch uses anyway, so no other needs to be up.
		branch, _, _ := strings.Cut(im.batches[i].entries[0].Key, ".")
		im.batches[i].once = fmt.Sprintf("%s.import-%x/%d", branch, id, i)
	}
	return im
}

// Check reads every key, and changes nothing. It fails for a branch that is unknown or down, and for a key that exists
// unless an earlier run created it.
//
// A key that has changed since does not keep an interrupted import from finishing, for others may use what is there. But
// to repeat a finished import is to ask for the file's values, so there it is a failure.
func (im *Import) Check(ctx context.Context, progress func(done int)) error {
	if err := im.checkBranches(ctx); err != nil {
		return err
	}
	done := 0
	for i := range im.batches {
		if err := im.checkBatch(ctx, &im.batches[i]); err != nil {
			return err
		}
		done += len(im.batches[i].entries)
		progress(done)
	}
	if len(im.Changed) == 0 {
		return nil
	}
	last := &im.batches[len(im.batches)-1]
	if !last.earlier {
		if err := im.askEarlier(ctx, last); err != nil || !last.earlier {
			return err
		}
	}
	first := im.Changed[0]
	return fmt.Errorf("%s: %s %w with another value: an earlier run imported the whole file, and %d of its keys have changed since",
		first.Place, first.Key, ErrExists, len(im.Changed))
}

func (im *Import) checkBranches(ctx context.Context) error {
	known, err := BranchNames(ctx, im.client)
	if err != nil {
		return err
	}
	var used []string
	for _, b := range im.batches {
		for _, e := range b.entries {
			switch branch, _, _ := strings.Cut(e.Key, "."); {
			case slices.Contains(used, branch):
			case slices.Contains(known, branch):
				used = append(used, branch)
			default:
				return fmt.Errorf("%s: unknown branch %s: there are %s", e.Place, branch, strings.Join(known, ", "))
			}
		}
	}
	return awaitBranches(ctx, im.client, used)
}

func (im *Import) checkBatch(ctx context.Context, b *batch) error {
	absent, changed, err := im.compare(ctx, b.entries)
	if err == nil && (len(absent) < len(b.entries) || b.entries[len(b.entries)-1].IsHold()) {
		err = im.askEarlier(ctx, b)
	}
	if err != nil {
		return err
	}
	if !b.earlier {
		absent, changed = b.entries, nil // the last answer was that none exists
	}
	if b.earlier {
		absent, changed = keepSpent(absent, changed)
		im.Gone += len(absent)
	}
	b.absent = absent
	im.Absent += len(absent)
	im.Same += len(b.entries) - len(absent) - len(changed)
	im.Changed = append(im.Changed, changed...)
	return nil
}

// keepSpent counts an earlier run's holds that are gone as changed. One that was made again could be captured twice.
func keepSpent(absent, changed []Entry) (_, _ []Entry) {
	if first := slices.IndexFunc(absent, func(e Entry) bool { return e.IsHold() }); first >= 0 {
		return absent[:first], append(changed, absent[first:]...)
	}
	return absent, changed
}

// askEarlier finds out whether the batch has committed. If not, it fails for any of its keys that exists.
func (im *Import) askEarlier(ctx context.Context, b *batch) (err error) {
	b.earlier, err = im.create(ctx, b.entries, client.Whole{OnceAt: b.once, DryRun: true})
	if errors.Is(err, client.ErrNotFound) {
		return nil // the account of a hold is in a batch before, which has not committed either
	}
	return err
}

// Apply creates the keys that Check has found absent.
func (im *Import) Apply(ctx context.Context, progress func(done int)) error {
	done := 0
	for i := range im.batches {
		if err := im.applyBatch(ctx, &im.batches[i]); err != nil {
			return err
		}
		done += len(im.batches[i].absent)
		progress(done)
	}
	return nil
}

func (im *Import) applyBatch(ctx context.Context, b *batch) error {
	absent := b.absent
	if !b.earlier {
		repeat, err := im.create(ctx, b.entries, client.Whole{OnceAt: b.once})
		if err != nil || !repeat {
			return err
		}
		// Either it has committed since the check, or it did so before and all its keys are gone.
		if absent, _, err = im.compare(ctx, b.entries); err != nil {
			return err
		}
		absent, _ = keepSpent(absent, nil)
	}
	if len(absent) == 0 {
		return nil
	}
	// This needs no idempotency key: the batch's own tells a later run whose keys these are.
	_, err := im.create(ctx, absent, client.Whole{})
	return err
}

// create runs w with operations that create the entries, and reports whether its idempotency key had committed.
func (im *Import) create(ctx context.Context, entries []Entry, w client.Whole) (repeat bool, err error) {
	for i := range entries {
		if e := &entries[i]; e.IsHold() {
			w.Ops = append(w.Ops, client.IfAbsent(e.Key)) // before any hold can fail for want of its account
		} else {
			w.Ops = e.AppendOps(w.Ops)
		}
	}
	for i := range entries {
		if e := &entries[i]; e.IsHold() {
			w.Ops = e.AppendOps(w.Ops)
		}
	}
	result, err := Write(ctx, im.client, w)
	if e := new(client.Error); errors.Is(err, client.ErrCondition) && errors.As(err, &e) {
		if at := slices.IndexFunc(entries, func(entry Entry) bool { return entry.Key == e.Key }); at >= 0 {
			return false, fmt.Errorf("%s: %s %w", entries[at].Place, e.Key, ErrExists)
		}
	}
	return result.AlreadyCommitted, err
}

// compare returns the entries whose keys do not exist, and those whose keys hold something else. Its reads commit, since
// no branch vouches for those of a dry run.
func (im *Import) compare(ctx context.Context, entries []Entry) (absent, changed []Entry, err error) {
	for size := len(entries); len(entries) > 0; {
		ops := make([]client.Op, min(size, len(entries)))
		for i := range ops {
			ops[i] = client.Lookup(entries[i].Key)
		}
		result, err := im.client.Run(ctx, client.Whole{Ops: ops})
		if errors.Is(err, client.ErrLimit) && size > 1 {
			size /= 2 // the values in the cluster can be far longer than those in the file
			continue
		} else if err != nil {
			return nil, nil, err
		}
		for i := range ops {
			if v := &result.Values[i]; v.Kind == client.Missing {
				absent = append(absent, entries[i])
			} else if !entries[i].is(v) {
				changed = append(changed, entries[i])
			}
		}
		entries = entries[len(ops):]
	}
	return absent, changed, nil
}
