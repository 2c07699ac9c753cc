package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/scratch"
)

// ownKeys is the flags of a command that makes keys of its own.
type ownKeys struct {
	Keep   bool   `xor:"keys" help:"Leave its keys behind."`
	Remove string `xor:"keys" env:"-" placeholder:"RUN" help:"Run nothing, but remove the keys that an earlier run has left under RUN/."`
}

// newRun names a run. From now on a closed pipe does not kill the program: Ctrl-C also ends whoever reads its output, and the
// keys have yet to be removed then.
func newRun(kind *scratch.Kind) *scratch.Run {
	signal.Ignore(syscall.SIGPIPE)
	return kind.NewRun()
}

// removeEarlier is --remove.
func (o *ownKeys) removeEarlier(ctx context.Context, g *globals, kind *scratch.Kind) error {
	run, err := kind.Earlier(o.Remove)
	if err != nil {
		return err
	}
	cl, branches, closeAll, err := g.open(ctx, "remove")
	if err != nil {
		return failed("%s", err)
	}
	defer closeAll()
	removed, err := run.Remove(ctx, cl, branches)
	if err != nil {
		return err
	}
	_, err = fmt.Printf("removed %d keys under %s\n", removed, run.Prefix())
	return err
}

// cleanUp removes a run's keys as its command ends, or says what is left, and reports whether it removed them. The command's verdict
// stands either way. A signal may be why it ends, so only a further one stops this.
func (o *ownKeys) cleanUp(cl *client.Client, branches []string, run *scratch.Run) (removed bool) {
	if o.Keep {
		tell("its keys stay under %s: `%s` removes them", run.Prefix(), run.Remedy())
		return false
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	slow := time.AfterFunc(2*time.Second, func() { tell("removing the keys under %s; Ctrl-C leaves the rest", run.Prefix()) })
	defer slow.Stop()
	_, err := run.Remove(ctx, cl, branches)
	if err != nil {
		tell("%s: `%s` removes them", safe.Text(err.Error()), run.Remedy())
	}
	return err == nil
}
