// Package serve turns the flags of `server`, `txbus up` and `txbus serve` into running nodes, on embedded or
// external NATS. It owns the process that runs them: its HTTP server, its printing of balances, and its stop.
//
// It links the NATS server, so the program client must not import it.
package serve

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/embedded/host"
	"github.com/txbus/txbus/internal/natsconn"
)

const (
	// natsWait is how long an external NATS gets to come up, since it may be started at the same time.
	natsWait       = 10 * time.Second
	syncingThreads = 2
)

// Flags is the flags of a process that runs nodes.
type Flags struct {
	StorageFlags
	Settings

	BranchOnly    bool `help:"Run no coordinator in this process."`
	PrintBalances bool `negatable:"" default:"${balances=false}" help:"Print a branch's non-zero accounts each time it commits a write."`
	Slow          Age  `placeholder:"TIME" help:"Log each transaction that takes longer, with where its time went; off for none (default: 1s for txbus serve; otherwise off)."`

	HTTPFlags
}

// Options is what a program adds to the Flags.
type Options struct {
	Prefix string
	NATS   *connect.Flags
	Logger *slog.Logger
	// UsualHTTP is where to serve if --http is not given, or on a free port if that is taken.
	UsualHTTP string
}

// NewLogger returns a logger to stderr.
func NewLogger(level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(program.Stderr(), &slog.HandlerOptions{Level: level}))
}

// Embed starts nodes on an embedded NATS. Cfg says which, and where it listens.
func (f *Flags) Embed(ctx context.Context, o Options, cfg embedded.Config) (*Process, error) {
	switch err := f.checkEmbedded(); {
	case err != nil:
		return nil, err
	case o.NATS.Creds != "" || o.NATS.NKey != "" || o.NATS.JWT != "":
		return nil, errors.New("an embedded NATS cannot demand --creds, --nkey or --jwt: use --user and --password, or --token")
	}
	err := o.NATS.Resolve()
	if err != nil {
		return nil, err
	}
	cfg.TLS, err = serverTLS(o.NATS)
	if err != nil {
		return nil, err
	}
	if f.Data != "" && os.Getenv("GOMAXPROCS") == "" {
		// A thread in fsync keeps its place in Go's scheduler for a while. With a few logs and few cores, those would be
		// all the places, and the cores would idle.
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + syncingThreads)
	}
	p := &Process{printer: f.newPrinter(o.Logger)}
	cfg.User, cfg.Password, cfg.Token = o.NATS.Secret()
	cfg.Prefix, cfg.Logger, cfg.OnCommit = o.Prefix, o.Logger, p.printer.hook()
	cfg.DataDir, cfg.InMemory = f.Data, f.Data == ""
	cfg.NoCoordinator, cfg.Slow = f.BranchOnly, f.Slow.orZero()
	f.configure(&cfg)
	cluster, err := embedded.Start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	p.Conn, p.URL, p.nodes, p.stops = cluster.Conn(), cluster.URL(), cluster, []func(){cluster.Close}
	if err := p.expose(ctx, f.HTTPFlags, o); err != nil {
		return nil, err
	}
	return p, nil
}

func serverTLS(f *connect.Flags) (*tls.Config, error) {
	if f.Cert == "" && f.Key == "" {
		return nil, nil //nolint:nilnil // no TLS
	}
	pair, err := tls.LoadX509KeyPair(f.Cert, f.Key)
	if err != nil {
		return nil, fmt.Errorf("--tlscert and --tlskey: %w", err)
	}
	cfg := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	if f.CA != "" {
		pem, err := os.ReadFile(f.CA)
		if err != nil {
			return nil, fmt.Errorf("--tlsca: %w", err)
		}
		cfg.RootCAs = x509.NewCertPool()
		if !cfg.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--tlsca: %s holds no certificate", f.CA)
		}
	}
	return cfg, nil
}

// Join starts branches, and a coordinator, on an external NATS.
func (f *Flags) Join(ctx context.Context, o Options, branches []string) (*Process, error) {
	switch err := f.checkExternal(); {
	case err != nil:
		return nil, err
	case f.BranchOnly && len(branches) == 0:
		return nil, errors.New("--branch-only needs a branch")
	}
	p := &Process{printer: f.newPrinter(o.Logger)}
	cfg, err := f.nodes(o, branches, p.printer)
	if err != nil {
		return nil, err
	}
	p.Conn, err = o.NATS.Connect(ctx, connect.Options{Name: "txbus", Wait: natsWait, Logger: o.Logger, Nodes: true})
	if err != nil {
		return nil, err
	}
	p.URL = connect.Address(p.Conn)
	hangUp := func() { natsconn.CloseConn(p.Conn) }
	nodes, err := host.Start(ctx, p.Conn, cfg)
	if err != nil {
		hangUp()
		return nil, err
	}
	p.nodes, p.stops = nodes, []func(){hangUp, nodes.Stop}
	if err := p.expose(ctx, f.HTTPFlags, o); err != nil {
		return nil, err
	}
	p.stops = append(p.stops, nodes.Stop) // it now runs first, so that the health checks answer while the nodes drain
	return p, nil
}

// nodes returns the branches and the coordinator to run on an external NATS.
func (f *Flags) nodes(o Options, branches []string, out *printer) (cfg host.Config, err error) {
	if _, err := bus.NewSubjects(o.Prefix); err != nil {
		return cfg, err
	}
	if err := o.NATS.UseContext(); err != nil {
		return cfg, err
	}
	template := f.branchConfig()
	template.Prefix, template.Domain, template.APIPrefix = o.Prefix, o.NATS.Domain, o.NATS.APIPrefix
	template.InMemory, template.OnCommit, template.Logger = !f.Durable, out.hook(), o.Logger
	for _, name := range branches {
		b := template
		b.Name, err = bus.BranchName(name)
		if err != nil {
			return cfg, err
		}
		cfg.Branches = append(cfg.Branches, b)
	}
	if f.BranchOnly {
		return cfg, nil
	}
	cfg.Coordinator = host.CoordinatorFor(&template)
	cfg.Coordinator.Slow = f.Slow.orZero()
	if len(branches) == 1 {
		cfg.Coordinator.Label = cfg.Branches[0].Name
	}
	return cfg, nil
}
