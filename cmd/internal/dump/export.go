// Package dump is `txbus export` and `txbus import`: a cluster's keys as CSV or JSON. It owns those two formats, and the batches
// of an import.
//
// It goes through the Go API and package walk, with a few operations that the API has no constructor for.
package dump

import (
	"bufio"
	"context"
	"io"
	"slices"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/walk"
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
	err := walk.ViewOnce(ctx, c, func(s *walk.Snapshot) error { return x.run(ctx, s) })
	if err != nil {
		return x.Exported, err
	}
	_, _ = x.out.WriteString(pick(asJSON, "\n]\n", ""))
	return x.Exported, x.out.Flush()
}

// export is an export that is under way.
type export struct {
	Exported
	out      *bufio.Writer
	asJSON   bool
	wide     bool // the CSV has the columns for floors and holds
	format   func(b []byte, e *client.Entry, first bool) []byte
	progress func(Exported)
}

func (x *export) run(ctx context.Context, s *walk.Snapshot) error {
	wide, err := needsWide(ctx, s)
	if err != nil {
		return err
	}
	var head string
	switch {
	case x.asJSON:
		head, x.format = "[", writeJSON
	case wide:
		head, x.format = "account,balance,floor,hold,held,expires_in\n", writeWideCSV
	default:
		head, x.format = "account,balance\n", writeCSV
	}
	x.wide, x.Branches = wide, s.Branches
	_, _ = x.out.WriteString(head) // an error sticks to out
	return s.EachPage(ctx, []walk.Table{walk.Keys}, x.writePage)
}

func (x *export) writePage(page *walk.Page) error {
	for i := range page.Entries {
		e := &page.Entries[i]
		if !x.asJSON && (e.Kind == client.Text || e.Kind == client.Held && !x.wide) {
			x.LeftOut++
			continue
		}
		if _, err := x.out.Write(x.format(x.out.AvailableBuffer(), e, x.Written == 0)); err != nil {
			return err
		}
		x.Written++
		if x.Written%progressKeys == 0 {
			x.progress(x.Exported)
		}
	}
	return nil
}

// needsWide reports whether any account has a floor or a hold.
func needsWide(ctx context.Context, s *walk.Snapshot) (bool, error) {
	ops := make([]client.Op, len(s.Branches))
	for i, branch := range s.Branches {
		ops[i] = client.Op(session.OpOf(bus.Op{Verb: bus.Census, Branch: branch}))
	}
	counts, err := s.Tx.Do(ctx, ops...)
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
