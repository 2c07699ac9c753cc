// Package embedded runs txbus on a NATS server inside the process: a whole cluster in one call, for tests
// and small deployments, or one server of a mesh.
//
// It composes branch and coord, through package host, and client. It is the only public package that links nats-server.
package embedded

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded/host"
	"github.com/txbus/txbus/embedded/internal/natsd"
)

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
		dir, release, err := p.reserveDataDir(cfg.DataDir)
		if err != nil {
			return err
		}
		c.closers = append(c.closers, release)
		for _, name := range p.unserved(dir) {
			cfg.Logger.Warn("the data directory has the log of a branch that this process does not serve: add it to --branches, or see txbus forget", "branch", name)
		}
		if p.privateLog {
			_, p.template.LogConn, err = c.startNATS(ctx, natsd.Config{Name: p.nats.Name, StoreDir: dir, Logger: cfg.Logger})
			if err != nil {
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
	c.nodes, err = host.Start(ctx, conn, p.nodes(cfg))
	if err != nil {
		return err
	}
	c.closers = append(c.closers, c.nodes.Stop)
	c.client, err = client.New(conn, client.Config{Prefix: cfg.Prefix})
	if err != nil {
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
