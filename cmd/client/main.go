// Command client is the client of the course assignment's interface: it runs the commands on stdin, and
// prints their replies and nothing else.
package main

import (
	"context"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/txbus/txbus/cmd/internal/config"
	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/cmd/internal/console"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/natsconn"
)

// clusterWait is how long the servers get to start. Graders launch them and the client in the same instant.
const clusterWait = 10 * time.Second

type command struct {
	ID     string `arg:"" help:"A name for this client. It need not be unique."`
	Config string `arg:"" help:"A file with a line of BRANCH HOST PORT [ROUTE_PORT] for each server."`

	Step bool `help:"Send every transaction line by line, even if all its lines are waiting."`
	Many bool `help:"Go on to the end of input, not only to the end of a transaction."`
	program.Common
	program.TextFlags
	NATS connect.Flags `embed:"" group:"NATS"`
}

func main() {
	program.Main("client", "Run the transactions on stdin against a txbus cluster.", &command{})
}

func (c *command) Run(ctx context.Context) error {
	deadline := time.Now().Add(clusterWait)
	servers, err := config.Load(c.Config, c.Encoding, c.NATS.External())
	if err != nil {
		return err
	}
	if c.NATS.External() {
		if err := c.NATS.UseContext(); err != nil {
			return err
		}
	} else {
		addresses := make([]string, len(servers))
		for i := range servers {
			addresses[i] = servers[i].Address()
		}
		c.NATS.URL = strings.Join(addresses, ",")
	}
	conn, err := c.NATS.Connect(ctx, connect.Options{Name: "txbus client " + c.ID, Wait: clusterWait})
	if err != nil {
		return err
	}
	defer natsconn.CloseConn(conn)
	con, err := console.New(conn, console.Config{
		Prefix: c.Prefix, Input: console.NewInput(os.Stdin, c.Encoding), Out: os.Stdout, Err: os.Stderr,
		Branches: config.Branches(servers), Step: c.Step, Many: c.Many, Terminal: term.IsTerminal(int(os.Stdin.Fd())),
	})
	if err != nil {
		return err
	}
	defer con.Close()
	if err := con.Await(ctx, deadline); err != nil {
		return err
	}
	return con.Run(ctx)
}
