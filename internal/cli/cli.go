// Package cli is the commands of the txbus program.
package cli

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/alecthomas/kong"
	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/internal/connect"
	"github.com/txbus/txbus/internal/program"
	"github.com/txbus/txbus/internal/serve"
)

// clusterWait is how long a command waits for a cluster that may just have been started.
const clusterWait = 3 * time.Second

// globals is the flags of every command.
type globals struct {
	program.Common
	NATS connect.Flags `embed:"" group:"NATS (default: 127.0.0.1:4222)"`
}

type commands struct {
	globals

	Up     upCommand     `cmd:"" group:"Run" help:"Run a whole cluster in this process, on embedded NATS."`
	Serve  serveCommand  `cmd:"" group:"Run" help:"Run branches and a coordinator on an external NATS."`
	Shell  shellCommand  `cmd:"" group:"Use" help:"Run transactions from the keyboard or from a file."`
	Tap    tapCommand    `cmd:"" group:"Watch" help:"Show the messages on the bus, one to a line."`
	Decode decodeCommand `cmd:"" group:"Watch" help:"Show a payload on stdin as text, for nats sub --translate 'txbus decode'."`
}

// Main runs the txbus program, and exits.
func Main() {
	c := &commands{}
	program.Main("txbus", "Distributed transactions over NATS.", c, kong.Bind(&c.globals), kong.BindToProvider(givenIn))
}

func (g *globals) setting() serve.Setting {
	return serve.Setting{Prefix: g.Prefix, NATS: &g.NATS, Logger: serve.NewLogger(slog.LevelInfo)}
}

// connect reaches the external NATS.
func (g *globals) connect(ctx context.Context, o connect.Options) (*nats.Conn, error) {
	if _, err := g.Subjects(); err != nil {
		return nil, err
	}
	if err := g.NATS.UseContext(); err != nil {
		return nil, err
	}
	o.Wait = clusterWait
	conn, err := g.NATS.Connect(ctx, o)
	if err != nil && g.NATS.URL == "" && ctx.Err() == nil {
		return nil, fmt.Errorf("%w (start a cluster with `txbus up`, or name one with --nats)", err)
	}
	return conn, err
}

// tell writes a line for people, where it does not mix with a command's output.
func tell(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

// flagsGiven reports whether a flag is on the command line, and not only in the environment.
type flagsGiven func(name string) bool

func givenIn(ctx *kong.Context) (flagsGiven, error) {
	return func(name string) bool {
		return slices.ContainsFunc(ctx.Path, func(p *kong.Path) bool { return p.Flag != nil && p.Flag.Name == name })
	}, nil
}
