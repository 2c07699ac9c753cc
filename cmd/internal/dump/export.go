// Package dump is `txbus export` and `txbus import`: a cluster's keys as CSV or JSON. It goes through the Go API, with one
// operation of a restore for the marks of an import.
package dump

import (
	"bufio"
	"context"
	"io"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/session"
)

// Exported is what an export has done so far.
type Exported struct {
	// Branches is nil until anything has been written.
	Branches []string
	// LeftOut counts the text values that a CSV file has no place for.
	Written, LeftOut int
}

// Export writes the keys of all the cluster's branches from one snapshot, sorted, a page at a time. It writes nothing if a
// branch is down.
func Export(ctx context.Context, c *client.Client, to io.Writer, asJSON bool, progress func(Exported)) (Exported, error) {
	x := &export{out: bufio.NewWriterSize(to, 64<<10), asJSON: asJSON, progress: progress}
	err := viewOnce(ctx, c, func(tx *client.Tx, branches []string) error { return x.run(ctx, tx, branches) })
	if err != nil {
		return x.Exported, err
	}
	_, _ = x.out.WriteString(pick(asJSON, "\n]\n", ""))
	return x.Exported, x.out.Flush()
}

type export struct {
	Exported
	out      *bufio.Writer
	asJSON   bool
	progress func(Exported)
}

func (x *export) run(ctx context.Context, tx *client.Tx, branches []string) error {
	wide, err := needsWide(ctx, tx, branches)
	if err != nil {
		return err
	}
	head, write := "account,balance\n", writeCSV
	if x.asJSON {
		head, write = "[", writeJSON
	} else if wide {
		head, write = "account,balance,floor,hold,held,expires_in\n", writeWideCSV
	}
	x.Branches = branches
	_, _ = x.out.WriteString(head) // an error sticks to out
	for _, branch := range branches {
		for e, err := range tx.Scan(ctx, branch) {
			switch {
			case err != nil:
				return err
			case !x.asJSON && (e.Kind == client.Text || e.Kind == client.Held && !wide):
				x.LeftOut++
				continue
			}
			if _, err := x.out.Write(write(x.out.AvailableBuffer(), &e, x.Written == 0)); err != nil {
				return err
			}
			if x.Written++; x.Written%progressKeys == 0 {
				x.progress(x.Exported)
			}
		}
	}
	return nil
}

// needsWide reports whether any account has a floor or a hold.
func needsWide(ctx context.Context, tx *client.Tx, branches []string) (bool, error) {
	ops := make([]client.Op, len(branches))
	for i, branch := range branches {
		ops[i] = client.Op(session.OpOf(bus.Op{Verb: bus.Census, Branch: branch}))
	}
	counts, err := tx.Do(ctx, ops...)
	return slices.ContainsFunc(counts, func(v client.Value) bool { return v.Sum > 0 }), err
}

// progressKeys is how often an export tells how far it is.
const progressKeys = 4096

func pick(first bool, a, b string) string {
	if first {
		return a
	}
	return b
}
