package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/backup"
)

type backupCommand struct {
	File  string `arg:"" help:"Where to put it."`
	Force bool   `help:"Replace a file of that name, once the backup is complete."`
}

func (c *backupCommand) Run(ctx context.Context, g *globals) error {
	file, err := backup.Create(c.File, c.Force)
	if err != nil {
		return failed("%s: %s; no backup was made", c.File, err)
	}
	defer file.Discard()
	cl, _, closeAll, err := g.open(ctx, "backup")
	if err != nil {
		return failed("no backup was made: %s", err)
	}
	defer closeAll()
	progress := paced()
	made, err := backup.Take(ctx, cl, file, func(so backup.Counts) { progress("copied %s so far", so) })
	if err == nil {
		err = file.Keep()
	}
	if err != nil {
		return failed("no backup was made: %s", err)
	}
	_, err = fmt.Printf("backed up %s from branches %s\n", made.Counts, strings.Join(made.Branches, ", "))
	return err
}

type restoreCommand struct {
	File    string `arg:"" optional:"" help:"A file that txbus backup has written."`
	Check   bool   `help:"Only check the file. That needs no cluster."`
	Abandon bool   `env:"-" help:"Give up a restore that has not finished, and serve the part that it has restored. It takes no file, and needs --yes."`
	Yes     bool   `short:"y" env:"-" help:"With --abandon: give up the money that is still to be restored."`
}

func (c *restoreCommand) Validate() error {
	switch {
	case c.Abandon && (c.File != "" || c.Check):
		return errors.New("--abandon takes no file, and no --check")
	case c.Yes && !c.Abandon:
		return errors.New("--yes goes only with --abandon")
	case !c.Abandon && c.File == "":
		return errors.New(`expected "<file>"`)
	}
	return nil
}

func (c *restoreCommand) abandon(ctx context.Context, g *globals) error {
	if !c.Yes {
		return failed("nothing has changed: an abandoned restore can never be finished, so money stays missing, and a paid idempotency key " +
			"may pay again. If you have the backup, restore that instead; otherwise add --yes")
	}
	cl, _, closeAll, err := g.open(ctx, "restore")
	if err != nil {
		return failed("%s", err)
	}
	defer closeAll()
	if err := backup.Abandon(ctx, cl); err != nil {
		return failed("%s", err)
	}
	_, err = fmt.Println("abandoned the restore: the deployment serves again, without the keys, money and idempotency keys that were still to come")
	return err
}

func (c *restoreCommand) Run(ctx context.Context, g *globals) error {
	if c.Abandon {
		return c.abandon(ctx, g)
	}
	progress := paced()
	file, err := backup.Open(ctx, c.File, func(so backup.Counts) { progress("checked %s so far", so) })
	if err != nil {
		return failed("%s: %s; nothing was restored", c.File, err)
	}
	defer file.Close()
	content := fmt.Sprintf("%s on branches %s, as of %s", file.Counts, strings.Join(file.Branches, ", "), file.Taken.UTC().Format(time.RFC3339))
	if c.Check {
		_, err = fmt.Println("the backup is whole:", content)
		return err
	}
	cl, _, closeAll, err := g.open(ctx, "restore")
	if err != nil {
		return failed("%s; nothing was restored", err)
	}
	defer closeAll()
	job, err := backup.Begin(ctx, cl, file)
	switch {
	case errors.Is(err, client.ErrUnknownOutcome):
		return failed("the restore stopped as it began (%s): run it again", err)
	case err != nil:
		return failed("%s; nothing was restored", err)
	case job.Resumed:
		tell("going on with a restore of this backup that has not finished")
	}
	switch err := job.Finish(ctx, func(so backup.Counts) { progress("restored %d of %d keys", so.Total(), file.Total()) }); {
	case errors.Is(err, backup.ErrOvertaken):
		return failed("%s: it cannot finish, so restore into a new deployment", err)
	case errors.Is(err, backup.ErrNotServing):
		return failed("%s: see txbus status", err)
	case err != nil:
		return failed("the restore stopped part way (%s): run it again to finish; until then the deployment refuses all else", err)
	}
	if job.Expired > 0 {
		tell("%d of the keys have expired since the backup, and are left out", job.Expired)
	}
	if job.Unrecorded != nil {
		tell("some keys have made no changes, so their statements begin with their next (%s)", job.Unrecorded)
	}
	_, err = fmt.Println("restored", content)
	return err
}
