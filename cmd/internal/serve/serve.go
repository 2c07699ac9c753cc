// Package serve turns the flags of `server`, `txbus up` and `txbus serve` into running nodes, on embedded or
// external NATS.
package serve

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"runtime"
	"strings"
	"time"

	"github.com/docker/go-units"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/cmd/internal/connect"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/embedded/host"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/script"
)

const (
	// natsWait is how long an external NATS gets to come up, since it may be started at the same time.
	natsWait       = 10 * time.Second
	syncingThreads = 2
)

// Flags is the flags of a process that runs nodes.
type Flags struct {
	StorageFlags

	Deadlock      bus.Policy    `default:"wound-wait" placeholder:"wound-wait|detect" help:"How to deal with deadlock. All nodes must agree (default: wound-wait)."`
	MaxPayload    Size          `placeholder:"SIZE" help:"External NATS: the least max_payload of its servers, if txbus is connected to none that has it."`
	BranchOnly    bool          `help:"Run no coordinator in this process."`
	LocalCalls    bool          `help:"Let the coordinator call branches in this process directly. Taps cannot see those calls."`
	PrintBalances bool          `negatable:"" default:"${balances=false}" help:"Print a branch's non-zero accounts each time it commits a write."`
	KeyLifetime   time.Duration `default:"24h" help:"How long idempotency keys are kept."`
	MaxKeyMemory  Size          `placeholder:"SIZE" help:"How much memory a branch's idempotency keys may take, at 48 bytes each; then new ones are told busy (default: 2GiB)."`
	Retention     time.Duration `default:"10m" help:"How long a commit is remembered for a client or coordinator that has died."`
	SnapshotAfter int           `default:"8388608" placeholder:"BYTES" help:"Least growth of a log between checkpoints (default: 8 MiB)."`

	HTTPFlags

	Patience    time.Duration `default:"3s" help:"How long a node may be silent before it counts as gone: from 1s to 10m."`
	Drain       Age           `placeholder:"TIME" help:"How long a stop may take to finish the open work, and then to hand each branch over: up to 1h, or off for the least (default: 10s for txbus serve; otherwise it stops within a second)."`
	ColdStandby bool          `help:"Keep no copy of a branch that this process stands by for. That saves its memory, and a crash then costs a read of its whole log."`
	Slow        Age           `placeholder:"TIME" help:"Log each transaction that takes longer, with where its time went; off for none (default: 1s for txbus serve; otherwise off)."`

	MaxSnapshotAge    time.Duration `default:"10m" help:"How long a branch keeps the snapshot of a read-only transaction, an export or a backup."`
	MaxSnapshotMemory Size          `placeholder:"SIZE" help:"How much overwritten state a branch keeps for snapshots (default: 256MiB)."`

	// TXBUS_HISTORY is the shell's file of lines.
	History         Age  `env:"TXBUS_HISTORY_AGE" placeholder:"AGE" help:"Keep each branch's changes for this long, such as 720h or 30d, for HISTORY and txbus watch; off ends that (default: none, or as a durable branch has had it)."`
	HistoryMaxBytes Size `placeholder:"SIZE" help:"The size of the stream of changes (default: a log's); in memory, of each branch's (default: 64MiB)."`
	EventsAge       Age  `placeholder:"AGE" help:"Drop events at this age, read or not (default: at 7d, once every consumer has acknowledged them). With it, the stream is made at the start."`
	EventsMaxBytes  Size `placeholder:"SIZE" help:"The size of the stream of events (default: a log's, for a new stream)."`
	MaxBacklog      Size `placeholder:"SIZE" help:"How much of its events, or its changes, a branch may have yet to store; then more are told busy (default: 64MiB)."`
}

// Age is a duration that may have days.
type Age time.Duration

// UnmarshalText accepts what EXPIRE does. For off and 0 it gives a negative Age.
func (a *Age) UnmarshalText(text []byte) error {
	if string(text) == "0" || strings.EqualFold(string(text), "off") {
		*a = -1
		return nil
	}
	d, err := script.ParseDuration(string(text))
	*a = Age(d)
	return err
}

// orZero returns zero for off.
func (a *Age) orZero() time.Duration { return time.Duration(max(*a, 0)) }

// Size is a number of bytes. As in NATS, both 1KB and 1KiB are 1,024.
type Size int64

// UnmarshalText accepts a number, with or without a unit.
func (s *Size) UnmarshalText(text []byte) error {
	n, err := units.RAMInBytes(string(text))
	if err != nil || n < 0 || n >= 1<<62 {
		return fmt.Errorf("bad size %s: write bytes, or a number and a unit, such as 256MiB", safe.Brief(string(text)))
	}
	*s = Size(n)
	return nil
}

// Setting is what a process needs besides its Flags.
type Setting struct {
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
func (f *Flags) Embed(ctx context.Context, s Setting, cfg embedded.Config) (*Process, error) {
	switch err := f.checkEmbedded(); {
	case err != nil:
		return nil, err
	case f.MaxPayload != 0:
		return nil, errors.New("--max-payload is for an external NATS")
	case s.NATS.Creds != "" || s.NATS.NKey != "" || s.NATS.JWT != "":
		return nil, errors.New("an embedded NATS cannot demand --creds, --nkey or --jwt: use --user and --password, or --token")
	}
	err := s.NATS.Resolve()
	if err != nil {
		return nil, err
	}
	if cfg.TLS, err = serverTLS(s.NATS); err != nil {
		return nil, err
	}
	if f.Data != "" && os.Getenv("GOMAXPROCS") == "" {
		// A thread in fsync keeps its place in Go's scheduler for a while. With a few logs and few cores, those would be
		// all the places, and the cores would idle.
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + syncingThreads)
	}
	p := &Process{printer: f.newPrinter(s.Logger)}
	cfg.User, cfg.Password, cfg.Token = s.NATS.Secret()
	cfg.Prefix, cfg.Logger, cfg.OnCommit = s.Prefix, s.Logger, p.printer.hook()
	cfg.Deadlock, cfg.DataDir, cfg.NoCoordinator, cfg.LocalCalls = f.Deadlock, f.Data, f.BranchOnly, f.LocalCalls
	cfg.InMemory = f.Data == ""
	cfg.KeyLifetime, cfg.Retention, cfg.SnapshotAfter = f.KeyLifetime, f.Retention, f.SnapshotAfter
	cfg.MaxSnapshotAge, cfg.MaxSnapshotMemory, cfg.MaxKeyMemory = f.MaxSnapshotAge, int64(f.MaxSnapshotMemory), int64(f.MaxKeyMemory)
	cfg.History, cfg.HistoryMaxBytes, cfg.MaxBacklog = time.Duration(f.History), int64(f.HistoryMaxBytes), int64(f.MaxBacklog)
	cfg.EventsAge, cfg.EventsMaxBytes = time.Duration(f.EventsAge), int64(f.EventsMaxBytes)
	cfg.Patience, cfg.Drain, cfg.ColdStandby, cfg.Slow = f.Patience, f.Drain.orZero(), f.ColdStandby, f.Slow.orZero()
	cluster, err := embedded.Start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	p.Conn, p.URL, p.nodes, p.stops = cluster.Conn(), cluster.URL(), cluster, []func(){cluster.Close}
	return p.expose(ctx, f.HTTPFlags, s)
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
		if cfg.RootCAs = x509.NewCertPool(); !cfg.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--tlsca: %s holds no certificate", f.CA)
		}
	}
	return cfg, nil
}

// Join starts branches, and a coordinator, on an external NATS.
func (f *Flags) Join(ctx context.Context, s Setting, branches []string) (*Process, error) {
	switch err := f.checkExternal(); {
	case err != nil:
		return nil, err
	case f.BranchOnly && len(branches) == 0:
		return nil, errors.New("--branch-only needs a branch")
	}
	p := &Process{printer: f.newPrinter(s.Logger)}
	cfg, err := f.nodes(s, branches, p.printer)
	if err != nil {
		return nil, err
	}
	if p.Conn, err = s.NATS.Connect(ctx, connect.Options{Name: "txbus", Wait: natsWait, Logger: s.Logger, Nodes: true}); err != nil {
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
	if p, err = p.expose(ctx, f.HTTPFlags, s); err == nil {
		p.stops = append(p.stops, nodes.Stop) // first of all, so that the health checks answer meanwhile
	}
	return p, err
}

func (f *Flags) nodes(s Setting, branches []string, out *printer) (cfg host.Config, err error) {
	if _, err := bus.NewSubjects(s.Prefix); err != nil {
		return cfg, err
	}
	if err := s.NATS.UseContext(); err != nil {
		return cfg, err
	}
	maxPayload := int(min(f.MaxPayload, math.MaxInt32))
	for _, name := range branches {
		if name, err = bus.BranchName(name); err != nil {
			return cfg, err
		}
		cfg.Branches = append(cfg.Branches, branch.Config{
			Name: name, Prefix: s.Prefix, Deadlock: f.Deadlock, InMemory: !f.Durable, Replicas: f.Replicas, MaxBytes: int64(f.MaxBytes),
			NATSMonitor: f.NATSMonitor, NATSSync: f.NATSSync, Domain: s.NATS.Domain, APIPrefix: s.NATS.APIPrefix,
			KeyLifetime: f.KeyLifetime, MaxKeyMemory: int64(f.MaxKeyMemory), Retention: f.Retention, SnapshotAfter: f.SnapshotAfter,
			MaxSnapshotAge: f.MaxSnapshotAge, MaxSnapshotMemory: int64(f.MaxSnapshotMemory),
			History: time.Duration(f.History), HistoryMaxBytes: int64(f.HistoryMaxBytes), MaxBacklog: int64(f.MaxBacklog),
			EventsAge: time.Duration(f.EventsAge), EventsMaxBytes: int64(f.EventsMaxBytes),
			Patience: f.Patience, Drain: f.Drain.orZero(), ColdStandby: f.ColdStandby,
			MaxPayload: maxPayload, LocalCalls: f.LocalCalls, OnCommit: out.hook(), Logger: s.Logger,
		})
	}
	if !f.BranchOnly {
		cfg.Coordinator = &coord.Config{
			Prefix: s.Prefix, Deadlock: f.Deadlock, Retention: f.Retention, Domain: s.NATS.Domain, APIPrefix: s.NATS.APIPrefix,
			Patience: f.Patience, Drain: f.Drain.orZero(), Slow: f.Slow.orZero(),
			MaxPayload: maxPayload, LocalCalls: f.LocalCalls, Logger: s.Logger,
		}
		if len(branches) == 1 {
			cfg.Coordinator.Label = cfg.Branches[0].Name
		}
	}
	return cfg, nil
}
