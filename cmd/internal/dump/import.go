package dump

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/walk"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/session"
)

// A run finds the batches of an earlier one by their idempotency keys, whichever version that was. So the sizes of
// batches and their keys must not change. That is why an import does not batch as a restore does, in pieces that shrink when a
// branch is busy.
const (
	batchEntries = 4096
	batchBytes   = 2 << 20
)

// A batch that is refused as busy is tried again every busyPause, for busyWait.
const busyPause, busyWait = 100 * time.Millisecond, 4 * time.Second

// markerLifetime is how long a batch is remembered. Its idempotency key lasts only for the branch's --key-lifetime.
const markerLifetime = 100 * 365 * 24 * time.Hour

var (
	// ErrExists is matched by the error for a key that is there, and not by this import's doing.
	ErrExists = errors.New("exists already")
	// ErrImported is matched by the error for a file that has been imported in full, and whose keys have changed since.
	ErrImported = errors.New("an earlier run imported the whole file")
)

// Import creates entries in batches, each at most once. A batch commits with an idempotency key, and with a marker that outlasts that.
// Both are named after the whole file's content. Whatever has become of the batch's keys since, a later run leaves it alone: the money
// of an account that was closed is somewhere else now.
type Import struct {
	// What Check has found. Absent keys are the ones to create; the others come from an earlier run.
	Absent, Same int
	// Changed has those that hold something else now, or are gone.
	Changed []Changed

	client  *client.Client
	batches []batch
	earlier int // how many of those have committed. They do so in order.
}

// Changed is an entry whose key is no longer as an earlier run created it.
type Changed struct {
	Entry
	Gone bool
}

// Fate says what has become of the key.
func (c *Changed) Fate() string {
	return pick(c.Gone, "has been closed, deleted or captured, or has expired", "has another value")
}

type batch struct {
	entries      []Entry
	branch, name string // of its idempotency key
}

// NewImport prepares the import of entries that Read has returned. With a label, it is another import than any of the same entries
// under another label, or none.
func NewImport(c *client.Client, entries []Entry, label string) *Import {
	im, hash := &Import{client: c}, sha256.New()
	if label != "" {
		_, _ = fmt.Fprintf(hash, "%q\n", label) // no key starts with a quote
	}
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
		b := &im.batches[i]
		// The key is on a branch that the batch uses anyway, so no other needs to be up.
		b.branch, _, _ = strings.Cut(b.entries[0].Key, ".")
		b.name = fmt.Sprintf("import-%x/%d", id, i)
	}
	return im
}

// Check tests every key, and changes nothing. It fails for a branch that is unknown or down, and for a key that exists
// unless an earlier run created it.
//
// A key that has changed since does not keep an interrupted import from finishing, for others may use what is there. But
// to repeat a finished import is to ask for the file's values, so there it is a failure.
func (im *Import) Check(ctx context.Context, progress func(done int)) error {
	if err := im.checkBranches(ctx); err != nil {
		return err
	}
	// Batches commit in order, so the last that is remembered shows that those before it have, even if their branches have forgotten them.
	for im.earlier = len(im.batches); im.earlier > 0; im.earlier-- {
		b := &im.batches[im.earlier-1]
		committed, err := im.create(ctx, b, true)
		if committed {
			break
		}
		// A hold cannot be tried while its account is in a batch that has yet to commit.
		if err != nil && !errors.Is(err, client.ErrNotFound) {
			return err
		}
		im.Absent += len(b.entries)
		progress(im.Absent)
	}
	for _, b := range im.batches[:im.earlier] {
		if err := im.compare(ctx, b.entries); err != nil {
			return err
		}
		progress(im.Absent + im.Same + len(im.Changed))
	}
	if im.Absent == 0 && len(im.Changed) > 0 {
		first := &im.Changed[0]
		return fmt.Errorf("%s: %s %s: %w, and %d of its keys have changed since", first.Place, first.Key, first.Fate(), ErrImported, len(im.Changed))
	}
	return im.checkHolds()
}

// AllGone reports whether none of the keys that an earlier run created is left.
func (im *Import) AllGone() bool {
	return im.Same == 0 && !slices.ContainsFunc(im.Changed, func(c Changed) bool { return !c.Gone })
}

// checkHolds refuses a hold that is still to be created, on an account that has been closed since an earlier run.
func (im *Import) checkHolds() error {
	gone := map[string]bool{}
	for i := range im.Changed {
		gone[im.Changed[i].Key] = im.Changed[i].Gone
	}
	for _, b := range im.batches[im.earlier:] {
		if at := slices.IndexFunc(b.entries, func(e Entry) bool { return gone[e.HeldOn] }); at >= 0 {
			e := &b.entries[at]
			return fmt.Errorf("%s: the hold %s is on %s, which an earlier run created and which has been closed since", e.Place, e.Key, e.HeldOn)
		}
	}
	return nil
}

func (im *Import) checkBranches(ctx context.Context) error {
	known, err := walk.Branches(ctx, im.client)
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
	return walk.Await(ctx, im.client, used)
}

// Apply creates the keys that Check has found absent.
func (im *Import) Apply(ctx context.Context, progress func(done int)) error {
	done := 0
	for i := im.earlier; i < len(im.batches); i++ {
		if _, err := im.create(ctx, &im.batches[i], false); err != nil {
			return err
		}
		done += len(im.batches[i].entries)
		progress(done)
	}
	return nil
}

// marker returns the operation that remembers the batch for good, and fails if it is remembered already. The marker is an idempotency
// record, so that backups have it, and exports and scans do not. Its name is stored, and must not change.
func (b *batch) marker() client.Op {
	row := (&once.Record{Key: once.HashOf(b.name + "/mark")}).Row(int64(markerLifetime))
	return client.Op(session.OpOf(bus.Op{Verb: bus.KeepOnce, Branch: b.branch, Name: row.Name, Text: row.Text, TTL: time.Duration(row.ExpiresIn)}))
}

// loads returns an operation for each of the batch's branches that declares it a bulk load. Otherwise an account's statement would name
// the batch's other accounts as its counterparties.
func (b *batch) loads() (ops []client.Op) {
	told := map[string]bool{}
	for i := range b.entries {
		if branch, _, _ := strings.Cut(b.entries[i].Key, "."); !told[branch] {
			told[branch] = true
			ops = append(ops, client.Op(session.OpOf(bus.Op{Verb: bus.Load, Branch: branch})))
		}
	}
	return ops
}

// create commits a batch, or with dryRun tries whether it would commit. If an earlier run has committed it, it reports that instead.
func (im *Import) create(ctx context.Context, b *batch, dryRun bool) (before bool, err error) {
	ops := []client.Op{b.marker()}
	for i := range b.entries {
		if e := &b.entries[i]; e.IsHold() {
			ops = append(ops, client.IfAbsent(e.Key)) // before any hold can fail for want of its account
		} else {
			ops = e.AppendOps(ops)
		}
	}
	for i := range b.entries {
		if e := &b.entries[i]; e.IsHold() {
			ops = e.AppendOps(ops)
		}
	}
	result, err := im.run(ctx, client.Whole{Ops: append(ops, b.loads()...), OnceAt: b.branch + "." + b.name, DryRun: dryRun})
	failure, failed := errors.AsType[*client.Error](err)
	switch unmet := failed && errors.Is(err, client.ErrCondition); {
	case errors.Is(err, client.ErrKeyReused): // by a version that left no marker
		return true, nil
	case unmet && failure.Key == "": // the marker is there: any other operation would name its key
		return true, nil
	case unmet:
		if at := slices.IndexFunc(b.entries, func(e Entry) bool { return e.Key == failure.Key }); at >= 0 {
			return false, fmt.Errorf("%s: %s %w", b.entries[at].Place, failure.Key, ErrExists)
		}
	}
	return result.AlreadyCommitted, err
}

// run runs a batch, and waits a while for a branch that is busy. One that keeps history can take keys faster than it stores their
// changes.
func (im *Import) run(ctx context.Context, w client.Whole) (client.Result, error) {
	for deadline := time.Now().Add(busyWait); ; time.Sleep(busyPause) {
		if result, err := im.client.Run(ctx, w); !errors.Is(err, client.ErrBusy) || time.Now().After(deadline) {
			return result, err
		}
	}
}

// compare finds out which of an earlier run's entries have changed. It commits its reads, since only a commit checks that their
// locks held throughout.
func (im *Import) compare(ctx context.Context, entries []Entry) error {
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
			return err
		}
		for i := range ops {
			if v := &result.Values[i]; entries[i].is(v) {
				im.Same++
			} else {
				im.Changed = append(im.Changed, Changed{entries[i], v.Kind == client.Missing})
			}
		}
		entries = entries[len(ops):]
	}
	return nil
}
