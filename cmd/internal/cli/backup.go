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
	File string `arg:"" help:"Where to put it. A file of that name is replaced once the backup is complete."`
}

func (c *backupCommand) Run(ctx context.Context, g *globals) error {
	file, err := backup.Create(c.File)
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
	File  string `arg:"" help:"A file that txbus backup has written."`
	Check bool   `help:"Only check the file. That needs no cluster."`
}

func (c *restoreCommand) Run(ctx context.Context, g *globals) error {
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
		return failed("%s: it cannot finish, so restore into a new deployment, and keep applications off it until then", err)
	case err != nil:
		return failed("the restore stopped part way (%s): run it again to finish", err)
	}
	_, err = fmt.Println("restored", content)
	return err
}
