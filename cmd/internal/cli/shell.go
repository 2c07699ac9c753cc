package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/term"

	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/cmd/internal/console"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/cmd/internal/serve"
	"github.com/txbus/txbus/cmd/internal/shell"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/internal/natsconn"
)

type shellCommand struct {
	File string `arg:"" optional:"" help:"A script to run. Without it, commands come from stdin."`
	Step bool   `help:"Send every transaction line by line, even if all its lines are waiting."`
	program.TextFlags

	Embedded bool        `help:"Bring a cluster of its own, which ends with the shell."`
	Branches []string    `default:"A,B,C,D,E" group:"With --embedded" help:"The branches."`
	Nodes    serve.Flags `embed:"" group:"With --embedded"`
}

func (c *shellCommand) Run(ctx context.Context, g *globals, given flagsGiven) error {
	in := os.Stdin
	if c.File != "" && c.File != "-" {
		var err error
		in, err = os.Open(c.File)
		if err != nil {
			return err
		}
		defer func() { _ = in.Close() }()
	}
	conn, url, stop, err := c.cluster(ctx, g, given)
	if err != nil {
		return err
	}
	defer stop()
	cfg := console.Config{
		Prefix: g.Prefix, Input: console.NewInput(in, c.Encoding), Out: os.Stdout, Err: os.Stderr, Step: c.Step, Many: true, Explain: true,
		Terminal: term.IsTerminal(int(in.Fd())), Strict: c.File != "",
	}
	if c.Embedded {
		cfg.Branches = strings.Split(strings.ToUpper(strings.Join(c.Branches, ",")), ",")
	}
	var editor *shell.Editor
	if cfg.Terminal && term.IsTerminal(int(os.Stdout.Fd())) {
		editor, err = shell.Open(in, os.Stdout)
		if err != nil {
			return err
		}
		defer editor.Close()
		cfg.Input, cfg.Out, cfg.Err, cfg.Interrupts, cfg.OnTransaction = editor, editor, editor, editor.Interrupts(), editor.ShowTransaction
	}
	con, err := console.New(conn, cfg)
	if err != nil {
		return err
	}
	defer con.Close()
	if err := con.Await(ctx, time.Now().Add(clusterWait)); err != nil {
		return fmt.Errorf("NATS is there, but txbus is not ready: %w", err)
	}
	if editor != nil {
		branches, err := con.Client().Branches(ctx)
		if err != nil {
			return err
		}
		editor.SetBranches(console.Names(branches))
		_, _ = fmt.Fprintf(editor, "Connected to %s, with branches %s. Type HELP for the commands.\n", url, strings.Join(console.Names(branches), ", "))
		editor.Start()
	}
	return con.Run(ctx)
}

func (c *shellCommand) cluster(ctx context.Context, g *globals, given flagsGiven) (conn *nats.Conn, url string, stop func(), err error) {
	if !c.Embedded {
		if given("data") {
			return nil, "", nil, errors.New("--data needs --embedded")
		}
		conn, err = g.connect(ctx, connect.Options{Name: "txbus shell"})
		if err != nil {
			return nil, "", nil, err
		}
		return conn, connect.Address(conn), func() { natsconn.CloseConn(conn) }, nil
	}
	if given("nats") {
		return nil, "", nil, errors.New("--embedded and --nats exclude each other")
	}
	options := serve.Options{Prefix: g.Prefix, NATS: &connect.Flags{}, Logger: serve.NewLogger(slog.LevelWarn)}
	process, err := c.Nodes.Embed(ctx, options, embedded.Config{Branches: c.Branches})
	if err != nil {
		return nil, "", nil, err
	}
	process.ShowPage()
	return process.Conn, process.URL, process.Stop, nil
}
