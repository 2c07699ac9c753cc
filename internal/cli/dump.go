package cli

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/txbus/txbus/internal/dump"
)

type exportCommand struct {
	JSON bool `name:"json" help:"Write JSON, with the text values too."`
}

func (c *exportCommand) Run(ctx context.Context, g *globals) error {
	cl, branches, closeAll, err := g.open(ctx, "export")
	if err != nil {
		return err
	}
	defer closeAll()
	entries, err := dump.Export(ctx, cl, branches)
	if err != nil {
		return fmt.Errorf("nothing was exported: %s", err) //nolint:errorlint // an interruption is a failure here
	}
	out, written := bufio.NewWriter(os.Stdout), len(entries)
	if c.JSON {
		dump.WriteJSON(out, entries)
	} else if written = dump.WriteCSV(out, entries); written < len(entries) {
		tell("left out %d text values, which --json includes", len(entries)-written)
	}
	if err := out.Flush(); err != nil {
		return err
	}
	tell("exported %d keys from branches %s", written, strings.Join(branches, ", "))
	return nil
}

type importCommand struct {
	File   string `arg:"" help:"A CSV file with the columns account and balance, or the JSON of export; - for stdin."`
	DryRun bool   `help:"Only check the file, against the cluster too."`
}

func (c *importCommand) read() ([]byte, error) {
	if c.File == "-" {
		return io.ReadAll(os.Stdin)
	}
	return os.ReadFile(c.File)
}

func (c *importCommand) Run(ctx context.Context, g *globals) error {
	data, err := c.read()
	if err != nil {
		return err
	}
	entries, err := dump.Read(data, func(remark string) { tell("%s", remark) })
	if err != nil {
		return fmt.Errorf("%s: %w; nothing was imported", c.File, err)
	}
	cl, branches, closeAll, err := g.open(ctx, "import")
	if err != nil {
		return err
	}
	defer closeAll()
	job, progress := dump.NewImport(cl, entries), paced()
	if err := job.Check(ctx, branches, func(n int) { progress("checked %d of %d keys", n, len(entries)) }); err != nil {
		return fmt.Errorf("%s: %s; nothing was imported", c.File, err) //nolint:errorlint // an interruption is a failure here
	}
	verb := "would import"
	if !c.DryRun {
		if err := job.Apply(ctx, func(n int) { progress("imported %d of %d keys", n, len(entries)) }); err != nil {
			return fmt.Errorf("the import stopped part way (%s): run it again to finish", err) //nolint:errorlint // as above
		}
		verb = "imported"
	}
	if _, err = fmt.Printf("%s %d keys\n", verb, len(entries)-job.Earlier); job.Earlier > 0 {
		tell("%d keys were there from an earlier run of this import", job.Earlier)
	}
	return err
}
