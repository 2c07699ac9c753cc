// Command server is one server of the course assignment's interface: a branch, a coordinator, and an
// embedded NATS server that clusters with the others in the config.
package main

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/txbus/txbus/cmd/internal/config"
	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/cmd/internal/serve"
	"github.com/txbus/txbus/embedded"
)

// stopTime keeps the promise to exit within a second, however busy the machine is.
const stopTime = 850 * time.Millisecond

type command struct {
	Branch string `arg:"" help:"This server's branch."`
	Config string `arg:"" help:"A file with a line of BRANCH HOST PORT [ROUTE_PORT] for each server."`

	Insecure bool `help:"With --data: listen beyond loopback without credentials."`

	program.Common
	program.TextFlags
	Nodes serve.Flags   `embed:""`
	NATS  connect.Flags `embed:"" group:"NATS"`
}

func main() {
	program.Main("server", "Run one branch of a txbus cluster.", &command{}, kong.Vars{"balances": "true"})
}

func (c *command) Run(ctx context.Context) error {
	program.OutlastReaders()
	servers, err := config.Load(c.Config, c.Encoding, c.NATS.External())
	if err != nil {
		return err
	}
	if names := config.Branches(servers); !slices.Contains(names, strings.ToUpper(c.Branch)) {
		return fmt.Errorf("unknown branch %q: config %s has %s", c.Branch, c.Config, strings.Join(names, ", "))
	}
	options := serve.Options{Prefix: c.Prefix, NATS: &c.NATS, Logger: serve.NewLogger(slog.LevelWarn)}
	var process *serve.Process
	if c.NATS.External() {
		process, err = c.Nodes.Join(ctx, options, []string{c.Branch})
	} else {
		mesh := &embedded.Mesh{Self: c.Branch}
		for _, s := range servers {
			mesh.Servers = append(mesh.Servers, embedded.Server(s))
		}
		process, err = c.Nodes.Embed(ctx, options, embedded.Config{Mesh: mesh, Insecure: c.Insecure})
	}
	if err != nil {
		return err
	}
	process.ShowPage()
	if c.Nodes.Drain <= 0 {
		process.StopWithin = stopTime
	}
	return process.Wait(ctx)
}
