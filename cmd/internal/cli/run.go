package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/cmd/internal/console"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/natsconn"
)

type runCommand struct {
	Lines verbatim `arg:"" name:"line" help:"The commands, one to an argument, such as 'WITHDRAW A.alice 30' 'CREDIT B.bob 30'. BEGIN and COMMIT may be left out. A last ABORT makes it a dry run."`
	JSON  bool     `help:"Print the outcome and the results as coord.any.run gives them in JSON."`
}

func (c *runCommand) Run(ctx context.Context, g *globals) error {
	arguments, err := console.ParseArguments(c.Lines)
	if err != nil {
		return c.refuse(err, false)
	}
	conn, err := g.connect(ctx, connect.Options{Name: "txbus run"})
	if err != nil {
		return c.refuse(err, true)
	}
	defer natsconn.CloseConn(conn)
	con, err := console.New(conn, console.Config{Prefix: g.Prefix, Input: console.NoInput{}, Out: os.Stdout, Err: os.Stderr, Explain: true})
	if err != nil {
		return c.refuse(err, true)
	}
	defer con.Close()
	if err := con.Await(ctx, time.Now().Add(clusterWait)); err != nil {
		return c.refuse(fmt.Errorf("NATS is there, but txbus is not ready: %w", err), true)
	}
	return con.RunArguments(ctx, arguments, c.JSON)
}

// refuse reports that nothing has run. It is a failure even if a signal is the cause.
func (c *runCommand) refuse(err error, parsed bool) error {
	if !c.JSON {
		return errors.New(err.Error())
	}
	fmt.Printf("%s\n", console.Refusal(err, parsed))
	return program.ErrReported
}
