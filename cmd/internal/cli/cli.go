// Package cli is the commands of the txbus program: their flags, and what they print. The work is done by the packages beside it, none
// of which imports this one.
package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/alecthomas/kong"
	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/cmd/internal/serve"
	"github.com/txbus/txbus/cmd/internal/walk"
	"github.com/txbus/txbus/internal/natsconn"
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

	Up         upCommand         `cmd:"" group:"Run" help:"Run a whole cluster in this process, on embedded NATS."`
	Serve      serveCommand      `cmd:"" group:"Run" help:"Run branches and a coordinator on an external NATS."`
	Shell      shellCommand      `cmd:"" group:"Use" help:"Run transactions from the keyboard or from a file."`
	One        runCommand        `cmd:"" name:"run" group:"Use" help:"Run the arguments as one whole transaction."`
	Export     exportCommand     `cmd:"" group:"Use" help:"Write one snapshot of all accounts to stdout, as CSV."`
	Import     importCommand     `cmd:"" group:"Use" help:"Create the accounts in a CSV or JSON file."`
	Backup     backupCommand     `cmd:"" group:"Use" help:"Copy one snapshot of everything to a file, while commits go on."`
	Restore    restoreCommand    `cmd:"" group:"Use" help:"Fill an empty deployment from a backup."`
	Place      placeCommand      `cmd:"" group:"Use" help:"Print the key for an ID: its branch by a stable hash, and the ID escaped."`
	Watch      watchCommand      `cmd:"" group:"Use" help:"Follow a branch's changes, if it keeps history."`
	Status     statusCommand     `cmd:"" group:"Watch" help:"Show the nodes. The exit status is not zero if the cluster is unhealthy."`
	Locks      locksCommand      `cmd:"" group:"Watch" help:"Show who holds locks, and who waits for them."`
	Top        topCommand        `cmd:"" group:"Watch" help:"Show the keys that transactions have waited for most, in the last few minutes."`
	Abort      abortCommand      `cmd:"" group:"Watch" help:"End a stuck transaction, if that is safe."`
	Forget     forgetCommand     `cmd:"" group:"Watch" help:"Give up a branch that has gone for good, and its money. It asks first."`
	Tap        tapCommand        `cmd:"" group:"Watch" help:"Show the messages on the bus, one to a line."`
	Decode     decodeCommand     `cmd:"" group:"Watch" help:"Show a payload on stdin as text, for nats sub --translate 'txbus decode'."`
	Bench      benchCommand      `cmd:"" group:"Check" help:"Measure transfers, on keys of its own that it then removes."`
	Verify     verifyCommand     `cmd:"" group:"Check" help:"Run a random workload on keys of its own, check that it is strictly serializable, and remove them."`
	Completion completionCommand `cmd:"" group:"Other" help:"Print a completion script for bash, zsh or fish."`
}

// Main runs the txbus program, and exits.
func Main() {
	c := &commands{}
	program.Main("txbus", "Distributed transactions over NATS.", c, kong.Bind(&c.globals), kong.BindToProvider(givenIn))
}

func (g *globals) serveOptions() serve.Options {
	return serve.Options{Prefix: g.Prefix, NATS: &g.NATS, Logger: serve.NewLogger(slog.LevelInfo)}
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

// open returns a client of a cluster that answers, its branches, and a function that closes it.
func (g *globals) open(ctx context.Context, name string) (c *client.Client, branches []string, closeAll func(), err error) {
	conn, err := g.connect(ctx, connect.Options{Name: "txbus " + name})
	if err != nil {
		return nil, nil, nil, err
	}
	c, err = client.New(conn, client.Config{Prefix: g.Prefix})
	if err != nil {
		natsconn.CloseConn(conn)
		return nil, nil, nil, err
	}
	closeAll = func() {
		c.Close()
		natsconn.CloseConn(conn)
	}
	branches, err = walk.Branches(ctx, c)
	if err != nil {
		closeAll()
		return nil, nil, nil, err
	}
	return c, branches, closeAll, nil
}

// printJSON writes a command's result to stdout.
func printJSON[T any](result T) error {
	enc := json.NewEncoder(os.Stdout)
	enc.SetIndent("", "  ")
	return enc.Encode(result)
}

// tell writes a line for people, where it does not mix with a command's output.
func tell(format string, args ...any) { _, _ = fmt.Fprintf(program.Stderr(), format+"\n", args...) }

// verbatim is a list of arguments, byte for byte. In a []string, kong would replace whatever is not UTF-8.
type verbatim []string

// Decode is part of kong.MapperValue.
func (v *verbatim) Decode(ctx *kong.DecodeContext) error {
	for _, token := range ctx.Scan.PopWhile(kong.Token.IsValue) {
		*v = append(*v, token.String())
	}
	return nil
}

// flagsGiven reports whether a flag is on the command line, and not only in the environment.
type flagsGiven func(name string) bool

func givenIn(ctx *kong.Context) (flagsGiven, error) {
	return func(name string) bool {
		return slices.ContainsFunc(ctx.Path, func(p *kong.Path) bool { return p.Flag != nil && p.Flag.Name == name })
	}, nil
}
