package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/term"

	"github.com/txbus/txbus/cmd/internal/backup"
	"github.com/txbus/txbus/cmd/internal/dump"
	"github.com/txbus/txbus/cmd/internal/program"
)

// failed returns an error that wraps none. An interruption would otherwise end the program with status 0, which here
// would say that the work is done.
func failed(format string, args ...any) error {
	return errors.New(strings.ReplaceAll(fmt.Sprintf(format, args...), context.Canceled.Error(), "interrupted"))
}

// interruptible stops waiting for a write when its context ends. A pipe that nobody reads would block it for ever.
type interruptible struct {
	ctx context.Context
	to  io.Writer
}

func (w interruptible) Write(p []byte) (int, error) {
	done := make(chan error, 1)
	go func(p []byte) {
		_, err := w.to.Write(p)
		done <- err
	}(slices.Clone(p))
	select {
	case err := <-done:
		if err != nil {
			return 0, err
		}
		return len(p), nil
	case <-w.ctx.Done():
		return 0, w.ctx.Err()
	}
}

type exportCommand struct {
	JSON bool `name:"json" help:"Write JSON, with the text values too."`
}

func (c *exportCommand) Run(ctx context.Context, g *globals) error {
	cl, _, closeAll, err := g.open(ctx, "export")
	if err != nil {
		return failed("nothing was exported: %s", err)
	}
	defer closeAll()
	progress := paced()
	if term.IsTerminal(int(os.Stdout.Fd())) {
		progress = func(string, ...any) {} // the keys show it
	}
	done, err := dump.Export(ctx, cl, interruptible{ctx, os.Stdout}, c.JSON, func(so dump.Exported) { progress("exported %d keys so far", so.Written) })
	switch {
	case err != nil && done.Branches == nil:
		return failed("nothing was exported: %s", err)
	case err != nil:
		return failed("the export is incomplete: %s", err)
	case done.LeftOut > 0:
		tell("left out %d text values, which --json includes", done.LeftOut)
	}
	tell("exported %d keys from branches %s", done.Written, strings.Join(slices.Sorted(slices.Values(done.Branches)), ", "))
	return nil
}

type importCommand struct {
	File   string `arg:"" help:"A CSV file with the columns account and balance, or the JSON of export; - for stdin."`
	DryRun bool   `help:"Only check the file, against the cluster too."`
	AsNew  string `env:"-" placeholder:"LABEL" help:"Take the file for another import than its earlier ones, and create its keys once more. Give the same label to finish this one."`
	program.TextFlags
}

func (c *importCommand) read() ([]dump.Entry, error) {
	var data []byte
	var err error
	if c.File == "-" {
		data, err = io.ReadAll(os.Stdin)
	} else {
		data, err = os.ReadFile(c.File)
	}
	if path := new(fs.PathError); errors.As(err, &path) {
		return nil, fmt.Errorf("it cannot be read: %w", path.Err)
	} else if err != nil {
		return nil, err
	}
	if backup.IsBackup(data) {
		return nil, errors.New("it is a backup, which goes to txbus restore")
	}
	return dump.Read(data, c.Encoding, func(remark string) { tell("%s", remark) })
}

func (c *importCommand) Run(ctx context.Context, g *globals) error {
	entries, err := c.read()
	if err != nil {
		return failed("%s: %s; nothing was imported", c.File, err)
	}
	cl, _, closeAll, err := g.open(ctx, "import")
	if err != nil {
		return failed("%s; nothing was imported", err)
	}
	defer closeAll()
	job, progress := dump.NewImport(cl, entries, c.AsNew), paced()
	err = job.Check(ctx, func(n int) { progress("checked %d of %d keys", n, len(entries)) })
	if errors.Is(err, dump.ErrImported) && job.AllGone() {
		return failed("%s: %s; nothing was imported: to create them once more, with their money, give --as-new and a new label", c.File, err)
	} else if err != nil {
		return failed("%s: %s; nothing was imported", c.File, err)
	}
	verb := "would import"
	if !c.DryRun {
		verb = "imported"
		err := job.Apply(ctx, func(n int) { progress("imported %d of %d keys", n, job.Absent) })
		if errors.Is(err, dump.ErrExists) {
			return failed("%s: %s, though it did not at the check; the import stopped part way, and cannot finish while that key exists", c.File, err)
		} else if err != nil {
			return failed("the import stopped part way (%s): run it again to finish", err)
		}
	}
	_, err = fmt.Printf("%s %d keys\n", verb, job.Absent)
	if job.Same > 0 {
		tell("%d keys were there from an earlier run of this import, with the file's values", job.Same)
	}
	if len(job.Changed) > 0 {
		first := &job.Changed[0]
		tell("%d keys have changed since an earlier run imported them, and stay as they are now; the first is %s (%s), which %s",
			len(job.Changed), first.Key, first.Place, first.Fate())
	}
	return err
}
