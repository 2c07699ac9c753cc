// Package coord runs a coordinator: it takes clients' transactions, routes their operations to the
// branches, runs two-phase commit, acts on wounds, and retries whole transactions. It keeps no log,
// so any number may run, and the death of one blocks nobody. Each also carries a deadlock detector,
// which works when the branches choose it.
//
// Start is all that a program needs. Behind it is a state machine with no goroutine, clock or I/O of
// its own, in machine.go. docs/internals/transfer.md follows a transaction through its packages.
//
// Of this module's public packages it imports only bus.
package coord

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/coord/internal/drain"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/noderunner"
	"github.com/txbus/txbus/internal/nodesurvey"
	"github.com/txbus/txbus/internal/register"
)

const (
	defaultMaxOpen = 1 << 16
	maxLabelBytes  = 48
)

// Config describes a coordinator. The zero value works.
type Config struct {
	// Label starts the coordinator's name, which has a random end that is new at each start.
	Label string
	// Prefix goes before every subject, so that deployments can share one NATS.
	Prefix string
	// Deadlock is the cluster's policy. All its nodes must agree.
	Deadlock bus.Policy
	// MaxOpen is how many transactions may be open before clients are told "busy". Zero means 65,536.
	MaxOpen int
	// Retention is how long a commit is remembered for a client that has fallen silent before it heard
	// the outcome. Zero means ten minutes.
	Retention time.Duration
	// Patience is how long a branch, a client or another coordinator may be silent before it counts as gone: from 1 s to 10 minutes.
	// Zero means 3 s. Its clients are as patient with it.
	Patience time.Duration
	// Drain is how long Stop lets the open transactions go on. It is at least 100 ms. Those of Go clients get 500 ms at most,
	// since their clients can move them to another coordinator.
	Drain time.Duration
	// Slow, if it is not zero, has the Logger told of each transaction that takes longer, and of where the time went.
	Slow time.Duration
	// Domain or APIPrefix names the JetStream that has the register of durable branches, as in branch.Config.
	Domain, APIPrefix string
	// ExpectBranches names durable branches that must exist besides those in the register, such as those of another JetStream.
	// It has commas between them, since a Config must stay comparable.
	ExpectBranches string
	// NoRegister tells that this NATS has no JetStream, so that Start need not ask.
	NoRegister bool
	// MaxPayload is as in branch.Config.
	MaxPayload int
	// LocalCalls lets branches on the same connection, with the same setting, skip NATS.
	LocalCalls bool
	// Logger hears of trouble. Nil discards it.
	Logger *slog.Logger
}

// normalize checks the config, fills in its defaults, and returns its subjects.
func (c *Config) normalize() (bus.Subjects, error) {
	c.Label = cmp.Or(c.Label, "c")
	c.MaxOpen = cmp.Or(c.MaxOpen, defaultMaxOpen)
	c.Retention = cmp.Or(c.Retention, node.Retention)
	c.Patience = cmp.Or(c.Patience, node.PatienceTime)
	if err := node.CheckTimes(c.Patience, c.Drain); err != nil {
		return bus.Subjects{}, err
	}
	switch {
	case c.Slow < 0:
		return bus.Subjects{}, errors.New("--slow is negative")
	case len(c.Label) > maxLabelBytes || safe.Token(c.Label) != nil:
		return bus.Subjects{}, fmt.Errorf("bad coordinator label %q: use up to %d letters, digits, - or _", c.Label, maxLabelBytes)
	case c.Deadlock > bus.Detect:
		return bus.Subjects{}, fmt.Errorf("unknown deadlock policy %s", c.Deadlock)
	case c.MaxOpen < 0 || c.Retention < 0:
		return bus.Subjects{}, errors.New("a limit or retention is negative")
	}
	for _, name := range c.expected() {
		if _, err := bus.BranchName(name); err != nil {
			return bus.Subjects{}, err
		}
	}
	return bus.NewSubjects(c.Prefix)
}

// expected returns the names in ExpectBranches, in upper case.
func (c *Config) expected() []string {
	return strings.FieldsFunc(strings.ToUpper(c.ExpectBranches), func(r rune) bool { return r == ',' })
}

// Server is a running coordinator.
type Server struct {
	runner *noderunner.Runner
	name   string
}

// Start runs a coordinator on conn, which stays the caller's to close. Ctx bounds only the start. It fails beside nodes of
// another protocol version.
func Start(ctx context.Context, conn *nats.Conn, cfg Config) (*Server, error) {
	runner, env, err := noderunner.New(conn, noderunner.Options{
		Logger: cfg.Logger, Local: cfg.LocalCalls, MaxPayload: cfg.MaxPayload, Drain: cfg.Drain + drain.Least, Stall: noderunner.StallTime,
	})
	if err != nil {
		return nil, err
	}
	reread := make(chan struct{}, 1)
	if !cfg.NoRegister {
		env.ReadRegister = func() { natsconn.Signal(reread) }
	}
	m, err := newMachine(cfg, env)
	if err != nil {
		return nil, err
	}
	if err := nodesurvey.CheckCompatible(ctx, conn, m.subjects, func(*nodereport.Report) (bool, error) { return true, nil }); err != nil {
		return nil, fmt.Errorf("the coordinator cannot start: %w", err)
	}
	if err := run(conn, runner, m, reread); err != nil {
		return nil, err
	}
	if err := runner.Await(ctx); err != nil {
		return nil, err
	}
	return &Server{runner: runner, name: m.name}, nil
}

// run starts the machine, and has the register read for as long as it runs.
func run(conn *nats.Conn, runner *noderunner.Runner, m *machine, reread <-chan struct{}) error {
	if m.cfg.NoRegister {
		return runner.Start(m, m.subjects)
	}
	api, err := jsapi.New(conn, jsapi.Place{Domain: m.cfg.Domain, APIPrefix: m.cfg.APIPrefix})
	if err != nil {
		return err
	}
	if err := runner.Start(m, m.subjects); err != nil {
		api.Close()
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	go followRegister(ctx, register.New(api, m.cfg.Prefix), runner, m, reread)
	go func() {
		<-runner.Done()
		cancel()
		api.Close()
	}()
	return nil
}

// Name returns the name in the coordinator's subjects and in its transactions' IDs.
func (s *Server) Name() string { return s.name }

// Stop sends the clients to other coordinators, finishes the open transactions or aborts them, and returns when the
// coordinator has ended, within a second and Config.Drain. It may be called more than once.
func (s *Server) Stop() { s.runner.Stop() }

// Done is closed when the coordinator has ended, by Stop or by itself.
func (s *Server) Done() <-chan struct{} { return s.runner.Done() }

// Err returns why the coordinator ended by itself, such as a policy that is not the cluster's, or 15 s without progress.
// Otherwise it is nil.
func (s *Server) Err() error { return s.runner.Err() }
