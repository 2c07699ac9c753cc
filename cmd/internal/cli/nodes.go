package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"syscall"
	"time"

	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/cmd/internal/serve"
	"github.com/txbus/txbus/cmd/internal/web"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/internal/node"
)

type upCommand struct {
	Listen   string   `default:"127.0.0.1:4222" placeholder:"HOST:PORT" help:"Where NATS listens (default: 127.0.0.1:4222)."`
	Branches []string `default:"A,B,C,D,E" help:"The branches."`
	Insecure bool     `help:"Listen beyond loopback without credentials."`
	serve.Flags
}

func (c *upCommand) Run(ctx context.Context, g *globals) error {
	program.OutlastReaders()
	c.DefaultToData("./txbus-data")
	options := g.serveOptions()
	options.Logger, options.UsualHTTP = serve.NewLogger(slog.LevelWarn), "127.0.0.1:4280"
	process, err := c.Embed(ctx, options, embedded.Config{Listen: c.Listen, Branches: c.Branches, Insecure: c.Insecure})
	switch {
	case errors.Is(err, syscall.EADDRINUSE) && !errors.Is(err, web.ErrStart):
		return fmt.Errorf("%w; choose another with --listen, or use the NATS that is there with `txbus serve`", err)
	case errors.Is(err, node.ErrForgotten):
		// The remedies that it names need a running NATS, which is inside this process.
		return fmt.Errorf("%w; to reach those streams, or to go on without the branch, leave it out of --branches", err)
	case err != nil:
		return err
	}
	where := "in memory"
	if c.Data != "" {
		where = "with logs in " + c.Data
	}
	tell("txbus is up on %s: branches %s, %s, %s", process.URL, strings.ToUpper(strings.Join(c.Branches, ", ")), where, c.Deadlock)
	process.ShowPage()
	return process.Wait(ctx)
}

type serveCommand struct {
	Branches []string `arg:"" optional:"" help:"The branches. With none, a coordinator runs alone."`
	serve.Flags
}

func (c *serveCommand) Run(ctx context.Context, g *globals) error {
	program.OutlastReaders()
	var branches []string
	for _, list := range c.Branches {
		branches = append(branches, strings.Split(list, ",")...)
	}
	options := g.serveOptions()
	c.DefaultToDurable()
	c.Drain, c.Slow = cmp.Or(c.Drain, serve.Age(10*time.Second)), cmp.Or(c.Slow, serve.Age(time.Second))
	process, err := c.Join(ctx, options, branches)
	if err != nil {
		return err
	}
	options.Logger.Info("ready", "nats", process.URL, "branches", strings.ToUpper(strings.Join(branches, ",")),
		"coordinator", !c.BranchOnly, "durable", c.Durable, "deadlock", c.Deadlock, "http", process.Page)
	return process.Wait(ctx)
}
