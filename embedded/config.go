package embedded

import (
	"crypto/tls"
	"iter"
	"log/slog"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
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

	// Prefix, OnCommit and Logger are as in branch.Config.
	Prefix   string
	OnCommit func(branch string, accounts iter.Seq2[string, int64])
	Logger   *slog.Logger

	// The rest are the settings of a branch. They are generated from branch.Config, which describes them.
	//settings:fields
	Deadlock          bus.Policy
	LocalCalls        bool
	KeyLifetime       time.Duration
	MaxKeyMemory      int64
	Retention         time.Duration
	SnapshotAfter     int
	Patience          time.Duration
	Drain             time.Duration
	ColdStandby       bool
	MaxSnapshotAge    time.Duration
	MaxSnapshotMemory int64
	History           time.Duration
	HistoryMaxBytes   int64
	EventsAge         time.Duration
	EventsMaxBytes    int64
	MaxBacklog        int64
	//settings:end
}

// branchConfig returns what all the branches have in common.
func (cfg *Config) branchConfig() branch.Config {
	return branch.Config{
		Prefix: cfg.Prefix, InMemory: cfg.InMemory, OnCommit: cfg.OnCommit, Logger: cfg.Logger,
		NATSSync: branch.SyncAlways, // as natsd sets its server up

		// Generated from branch.Config.
		//settings:to-branch
		Deadlock:          cfg.Deadlock,
		LocalCalls:        cfg.LocalCalls,
		KeyLifetime:       cfg.KeyLifetime,
		MaxKeyMemory:      cfg.MaxKeyMemory,
		Retention:         cfg.Retention,
		SnapshotAfter:     cfg.SnapshotAfter,
		Patience:          cfg.Patience,
		Drain:             cfg.Drain,
		ColdStandby:       cfg.ColdStandby,
		MaxSnapshotAge:    cfg.MaxSnapshotAge,
		MaxSnapshotMemory: cfg.MaxSnapshotMemory,
		History:           cfg.History,
		HistoryMaxBytes:   cfg.HistoryMaxBytes,
		EventsAge:         cfg.EventsAge,
		EventsMaxBytes:    cfg.EventsMaxBytes,
		MaxBacklog:        cfg.MaxBacklog,
		//settings:end
	}
}
