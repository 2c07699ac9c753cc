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

const (
	batchEntries = 4096
	batchBytes   = 2 << 20
)

// Import creates entries in batches. Each batch has an idempotency key made from the whole file's content, so a second
// run tells what the first one created from accounts that were there before.
type Import struct {
	// Earlier is how many entries an earlier run has created. It is known after Check.
	Earlier int

	client  *client.Client
	id      string
	batches []batch
}

type batch struct {
	entries []Entry
	done    bool
}

// NewImport prepares the import of entries that Read has returned.
func NewImport(c *client.Client, entries []Entry) *Import {
	im, hash := &Import{client: c}, sha256.New()
	for first, size, i := 0, 0, 0; i < len(entries); i++ {
		e := &entries[i]
		_, _ = fmt.Fprintf(hash, "%s %d %t %d %s\n", e.Key, e.Balance, e.Text == nil, len(e.Text), e.Text)
		if size += len(e.Text); i+1-first == batchEntries || size >= batchBytes || i+1 == len(entries) {
			im.batches, first, size = append(im.batches, batch{entries: entries[first : i+1]}), i+1, 0
		}
	}
	im.id = fmt.Sprintf("import-%x", hash.Sum(nil)[:12])
	return im
}

// Check makes sure that every branch is known and that no key exists, and changes nothing.
func (im *Import) Check(ctx context.Context, branches []string, progress func(done int)) error {
	for _, b := range im.batches {
		for _, e := range b.entries {
			if branch, _, _ := strings.Cut(e.Key, "."); !slices.Contains(branches, branch) {
				return fmt.Errorf("line %d: unknown branch %s: there are %s", e.Line, branch, strings.Join(branches, ", "))
			}
		}
	}
	return im.run(ctx, true, progress)
}

// Apply creates the keys.
func (im *Import) Apply(ctx context.Context, progress func(done int)) error {
	return im.run(ctx, false, progress)
}

func (im *Import) run(ctx context.Context, dryRun bool, progress func(int)) error {
	count := 0
	for i := range im.batches {
		b := &im.batches[i]
		if count += len(b.entries); b.done {
			continue
		}
		result, err := im.client.Run(ctx, client.Whole{Ops: b.ops(), Once: fmt.Sprint(im.id, "/", i), DryRun: dryRun})
		if e := new(client.Error); errors.Is(err, client.ErrCondition) && errors.As(err, &e) {
			at := slices.IndexFunc(b.entries, func(entry Entry) bool { return entry.Key == e.Key })
			return fmt.Errorf("line %d: %s exists already", b.entries[max(at, 0)].Line, e.Key)
		} else if err != nil {
			return err
		}
		if b.done = result.AlreadyCommitted; b.done && dryRun {
			im.Earlier += len(b.entries)
		}
		progress(count)
	}
	return nil
}

func (b *batch) ops() []client.Op {
	ops := make([]client.Op, 0, len(b.entries))
	for _, e := range b.entries {
		if e.Text == nil {
			ops = append(ops, client.Create(e.Key, e.Balance))
		} else {
			ops = append(ops, client.IfAbsent(e.Key), client.Set(e.Key, e.Text))
		}
	}
	return ops
}
