// Package embedded runs txbus on a NATS server inside the process: a whole cluster in one call, for tests
// and small deployments, or one server of a mesh.
//
// It composes branch, coord and client, and is the only public package that links nats-server.
package embedded

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"iter"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/embedded/host"
	"github.com/txbus/txbus/embedded/internal/natsd"
)

// Config describes a cluster. It needs DataDir or InMemory. The defaults are branches A to E, on a free loopback port.
type Config struct {
	// Branches names the branches.
	Branches []string
	// Listen is the NATS server's host:port. Port 0 picks a free one.
	Listen string
	// Mesh makes this process one of several that form a cluster, in place of Branches and Listen.
	Mesh *Mesh
	// DataDir keeps the branches' logs, synced before any commit is acknowledged. Only one process can use
	// it at a time. A mesh that has used it cannot change its branches.
	DataDir string
	// InMemory stands in place of DataDir: the cluster starts empty, and loses everything when it ends.
	InMemory bool
	// NoCoordinator runs branches only.
	NoCoordinator bool

	// User and Password, or else Token, are demanded of every NATS client, and of the other servers of a mesh.
	User, Password, Token string
	// TLS is demanded of them too. Its certificate serves both ends of a route, and its RootCAs verify those
	// of the other servers.
	TLS *tls.Config
	// Insecure lets the server listen beyond loopback with no credentials or client certificates. A Mesh in memory
	// does without it.
	Insecure bool

	// Slow is as in coord.Config.
	Slow time.Duration

	// The rest are as in branch.Config.
	Prefix            string
	Deadlock          bus.Policy
	LocalCalls        bool
	Patience          time.Duration
	Drain             time.Duration
	ColdStandby       bool
	KeyLifetime       time.Duration
	MaxKeyMemory      int64
	Retention         time.Duration
	SnapshotAfter     int
	MaxSnapshotAge    time.Duration
	MaxSnapshotMemory int64
	History           time.Duration
	HistoryMaxBytes   int64
	EventsAge         time.Duration
	EventsMaxBytes    int64
	MaxBacklog        int64
	OnCommit          func(branch string, accounts iter.Seq2[string, int64])
	Logger            *slog.Logger
}

// Cluster is a NATS server with its branches and coordinator.
type Cluster struct {
	url    string
	conn   *nats.Conn
	client *client.Client
	nodes  *host.Host

	closers []func() // run in reverse
	close   sync.Once
}

// Start returns a cluster that takes transactions. One server of a mesh returns without waiting for the
// others. Ctx bounds only the start.
func Start(ctx context.Context, cfg Config) (*Cluster, error) {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	p, err := planOf(&cfg)
	if err == nil {
		err = p.checkAccess(&cfg)
	}
	if err != nil {
		return nil, err
	}
	c := &Cluster{}
	if err := c.start(ctx, &cfg, p); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Cluster) start(ctx context.Context, cfg *Config, p *plan) (err error) {
	if cfg.DataDir != "" {
		dir, release, err := p.claimDataDir(cfg.DataDir)
		if err != nil {
			return err
		}
		c.closers = append(c.closers, release)
		for _, name := range p.unserved(dir) {
			cfg.Logger.Warn("the data directory has the log of a branch that this process does not serve: add it to --branches, or see txbus forget", "branch", name)
		}
		if p.privateLog {
			if _, p.template.LogConn, err = c.startNATS(ctx, natsd.Config{Name: p.nats.Name, StoreDir: dir, Logger: cfg.Logger}); err != nil {
				return err
			}
		} else {
			p.nats.StoreDir = dir
		}
	}
	server, conn, err := c.startNATS(ctx, p.nats)
	if err != nil {
		return p.explain(err)
	}
	c.url, c.conn = server.URL(), conn
	if c.nodes, err = host.Start(ctx, conn, p.nodes(cfg)); err != nil {
		return err
	}
	c.closers = append(c.closers, c.nodes.Stop)
	if c.client, err = client.New(conn, client.Config{Prefix: cfg.Prefix}); err != nil {
		return err
	}
	c.closers = append(c.closers, c.client.Close)
	if cfg.Mesh != nil || cfg.NoCoordinator {
		return nil
	}
	return c.awaitBranches(ctx, p.branches)
}

func (c *Cluster) awaitBranches(ctx context.Context, names []string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-c.nodes.Done():
			cancel()
		case <-ctx.Done():
		}
	}()
	err := c.client.WaitFor(ctx, names...)
	return cmp.Or(c.nodes.Err(), err)
}

func (c *Cluster) startNATS(ctx context.Context, cfg natsd.Config) (*natsd.Server, *nats.Conn, error) {
	server, err := natsd.Start(ctx, cfg)
	if err != nil {
		return nil, nil, err
	}
	c.closers = append(c.closers, server.Stop)
	conn, err := server.Connect("txbus")
	if err != nil {
		return nil, nil, err
	}
	c.closers = append(c.closers, conn.Close)
	return server, conn, nil
}

func (p *plan) nodes(cfg *Config) host.Config {
	var nodes host.Config
	for rank, name := range slices.Concat(p.branches, p.standbys) {
		b := p.template
		if b.Name = name; rank >= len(p.branches) {
			b.Rank = rank
		}
		nodes.Branches = append(nodes.Branches, b)
	}
	if !cfg.NoCoordinator {
		nodes.Coordinator = &coord.Config{
			Label: p.subdir, Prefix: cfg.Prefix, Deadlock: cfg.Deadlock, Retention: cfg.Retention,
			Patience: cfg.Patience, Drain: cfg.Drain, Slow: cfg.Slow,
			LocalCalls: cfg.LocalCalls, Logger: cfg.Logger, NoRegister: p.nats.StoreDir == "",
		}
		if !cfg.InMemory && len(p.servers) > 1 {
			nodes.Coordinator.ExpectBranches = strings.Join(p.servers, ",")
		}
	}
	return nodes
}

// plan is how a Config turns into servers.
type plan struct {
	nats       natsd.Config
	template   branch.Config
	branches   []string
	standbys   []string // the others' branches, the likeliest to come here first
	servers    []string // the branches of a mesh, in order
	subdir     string   // of the data directory
	privateLog bool     // JetStream runs in a server of its own, outside the cluster
}

func planOf(cfg *Config) (*plan, error) {
	if _, err := bus.NewSubjects(cfg.Prefix); err != nil {
		return nil, err
	}
	if (cfg.DataDir != "") == cfg.InMemory {
		return nil, errors.New("choose one: DataDir, to keep the branches on disk, or InMemory, to lose them at Close")
	}
	server := natsd.Config{Name: "txbus", User: cfg.User, Password: cfg.Password, Token: cfg.Token, TLS: cfg.TLS, Logger: cfg.Logger}
	p := &plan{nats: server, template: branch.Config{
		Prefix: cfg.Prefix, Deadlock: cfg.Deadlock, InMemory: cfg.InMemory, NATSSync: branch.SyncAlways, LocalCalls: cfg.LocalCalls,
		KeyLifetime: cfg.KeyLifetime, MaxKeyMemory: cfg.MaxKeyMemory, Retention: cfg.Retention, SnapshotAfter: cfg.SnapshotAfter,
		MaxSnapshotAge: cfg.MaxSnapshotAge, MaxSnapshotMemory: cfg.MaxSnapshotMemory,
		History: cfg.History, HistoryMaxBytes: cfg.HistoryMaxBytes, EventsAge: cfg.EventsAge, EventsMaxBytes: cfg.EventsMaxBytes, MaxBacklog: cfg.MaxBacklog,
		Patience: cfg.Patience, Drain: cfg.Drain, ColdStandby: cfg.ColdStandby, OnCommit: cfg.OnCommit, Logger: cfg.Logger,
	}}
	if cfg.Mesh != nil {
		if cfg.Branches != nil || cfg.Listen != "" {
			return nil, errors.New("a mesh takes its branch and address from its own list of servers")
		}
		return p, p.join(cfg.Mesh)
	}
	if p.branches = cfg.Branches; len(p.branches) == 0 {
		p.branches = []string{"A", "B", "C", "D", "E"}
	}
	p.template.Sole = true // the NATS server is new
	var err error
	p.nats.Host, p.nats.Port, err = splitListen(cmp.Or(cfg.Listen, "127.0.0.1:0"))
	return p, err
}

// URL returns the NATS server's address, for other connections and for the nats CLI.
func (c *Cluster) URL() string { return c.url }

// Conn returns the cluster's own connection to NATS. Close closes it.
func (c *Cluster) Conn() *nats.Conn { return c.conn }

// Client returns a client of the cluster. Close closes it.
func (c *Cluster) Client() *client.Client { return c.client }

// Done is closed when the nodes have ended, by Close or because one failed.
func (c *Cluster) Done() <-chan struct{} { return c.nodes.Done() }

// Err returns the failure that ended the nodes, or nil.
func (c *Cluster) Err() error { return c.nodes.Err() }

// Close stops everything, and returns when it has stopped. It may be called more than once.
func (c *Cluster) Close() {
	c.close.Do(func() {
		for _, closer := range slices.Backward(c.closers) {
			closer()
		}
	})
}
