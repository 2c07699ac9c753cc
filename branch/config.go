package branch

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

const (
	defaultKeyLifetime    = 24 * time.Hour
	defaultKeyMemory      = 2 << 30
	defaultSnapshotAfter  = 8 << 20
	defaultSnapshotAge    = 10 * time.Minute
	defaultSnapshotMemory = 256 << 20
	defaultMaxBacklog     = 64 << 20
	// leastAge is the shortest time that a stream can be made to keep its messages for.
	leastAge      = time.Second
	maxReplicas   = 5
	leastMaxBytes = 64 << 10
)

// Config describes a branch. It needs Name, and one of NATSMonitor, NATSSync and InMemory.
type Config struct {
	// Name is the BRANCH in BRANCH.name. Letter case does not matter.
	Name string
	// Prefix goes before every subject, so that deployments can share one NATS.
	Prefix string
	// Deadlock is the cluster's policy. All its nodes must agree.
	Deadlock bus.Policy

	// Durable keeps the branch's log in JetStream. Start sets it, unless InMemory is set: then the branch starts empty,
	// and loses everything when it ends.
	Durable, InMemory bool
	// NATSMonitor is the URLs of the monitoring ports of the NATS servers that may hold the branch's streams. The branch
	// neither starts nor commits while one that holds any says that it does not sync.
	NATSMonitor []string
	// NATSSync stands in place of NATSMonitor. If both are given, the servers are asked unless it is SyncUnsafe.
	NATSSync Sync
	// Replicas is the number of copies of the log. Zero means no change to an existing one, and for a new one three if
	// JetStream has three servers, or else one.
	Replicas int
	// MaxBytes is the size of the log's stream, which some accounts demand. Make it four times the branch's state.
	// Zero means no limit for a new log, and no change to an existing one.
	MaxBytes int64
	// Domain is the JetStream domain, if the log lives in one. APIPrefix stands in its place for a JetStream that is
	// imported from another account.
	Domain, APIPrefix string
	// LogConn is the connection to JetStream, if that is not the one that carries the transactions.
	LogConn *nats.Conn
	// Rank orders the processes that serve one durable branch. The branch goes to one of the lowest
	// rank, also when that means taking it from a live owner.
	Rank int
	// ColdStandby keeps no copy of the branch while the process stands by, so that it reads the whole log before it takes over.
	// Otherwise that is so only while a standby of a lower Rank has one.
	ColdStandby bool
	// Patience is how long an owner or a coordinator may be silent before it counts as gone: from 1 s to 10 minutes. Zero means 3 s.
	Patience time.Duration
	// Drain is how long Stop may go on serving while a standby gets ready. It is at least 200 ms, which is enough for one that has caught up.
	Drain time.Duration
	// AwaitJetStream makes Start return before JetStream is available, where it would otherwise fail.
	// It suits a NATS cluster that is itself starting up.
	AwaitJetStream bool
	// Sole tells that no other process can be serving this branch, so Start need not ask.
	Sole bool

	// KeyLifetime is how long idempotency keys are kept. Zero means 24 hours.
	KeyLifetime time.Duration
	// MaxKeyMemory is how many bytes idempotency keys may take, at 48 for each and the size of its result. Past it new
	// ones are refused as busy. Zero means 2 GiB.
	MaxKeyMemory int64
	// Retention is how long a commit is remembered for a coordinator that has died, so that its
	// client can still ask. Zero means ten minutes.
	Retention time.Duration
	// SnapshotAfter is the least growth of the log, in bytes, that calls for a checkpoint. Zero means 8 MiB.
	SnapshotAfter int
	// MaxSnapshotAge is how long a read-only transaction's snapshot is kept. Zero means ten minutes.
	MaxSnapshotAge time.Duration
	// MaxSnapshotMemory is how many bytes of overwritten state all snapshots together may keep. Past it the oldest is
	// dropped. Zero means 256 MiB.
	MaxSnapshotMemory int64

	// History is how long the branch keeps its changes, for statements and watchers. Zero means no change: a new branch keeps
	// none, and a durable one that has kept them goes on. A negative value turns history off.
	History time.Duration
	// HistoryMaxBytes and EventsMaxBytes are the sizes of the streams that all the branches keep their changes and their events in.
	// Zero means no change to an existing stream. A new one then gets the log's size, or a quarter of the log's room if only its
	// account or server limits that, or else no limit. In memory, HistoryMaxBytes bounds the changes, and zero means 64 MiB.
	HistoryMaxBytes, EventsMaxBytes int64
	// EventsAge is how long the stream of events keeps them, read or not. Zero means no change to a stream that has been given one.
	// Any other keeps an event for 7 days, and then until every consumer has acknowledged it.
	EventsAge time.Duration
	// MaxBacklog is how many bytes of events, and how many of changes, may wait to be stored. Past it, transactions that would add
	// more are refused as busy. Zero means 64 MiB. A log that has a limit lowers it to a sixteenth of its room.
	MaxBacklog int64
	// NoEventsReason, if it is not empty, makes the branch refuse to publish, and is what the transaction is told. It suits a
	// JetStream that no consumer could reach.
	NoEventsReason string

	// MaxPayload is the least max_payload of any NATS server between the nodes and their clients, for one that none of
	// them is connected to. Zero means that there is no such server.
	MaxPayload int
	// LocalCalls lets a coordinator on the same connection, with the same setting, skip NATS.
	LocalCalls bool
	// OnCommit is called after each commit that wrote here, with the branch's name and its accounts in
	// order. The branch waits for it, and the sequence is valid only during the call. A durable branch ends if it has to wait for 15 s.
	OnCommit func(branch string, accounts iter.Seq2[string, int64])
	// Logger hears of trouble and of changes of owner. Nil discards them.
	Logger *slog.Logger
}

// normalize checks the config, fills in its defaults, and returns its subjects.
func (c *Config) normalize() (subjects bus.Subjects, err error) {
	if c.Name, err = bus.BranchName(c.Name); err != nil {
		return subjects, err
	}
	switch {
	case c.Deadlock > bus.Detect:
		return subjects, fmt.Errorf("unknown deadlock policy %s", c.Deadlock)
	case c.Replicas < 0 || c.Replicas > maxReplicas:
		return subjects, fmt.Errorf("a log can have 1 to %d replicas, not %d", maxReplicas, c.Replicas)
	case c.Replicas != 0 && !c.Durable:
		return subjects, errors.New("replicas are for durable branches only")
	case c.MaxBytes != 0 && (!c.Durable || c.MaxBytes < leastMaxBytes):
		return subjects, errors.New("a log's size is for durable branches only, and must be at least 64 KiB")
	case c.Rank < 0 || c.KeyLifetime < 0 || c.Retention < 0 || c.SnapshotAfter < 0:
		return subjects, errors.New("a rank, lifetime, retention or checkpoint size is negative")
	case c.MaxSnapshotAge < 0 || c.MaxSnapshotMemory < 0 || c.MaxKeyMemory < 0:
		return subjects, errors.New("--max-snapshot-age, --max-snapshot-memory or --max-key-memory is negative")
	}
	c.Patience = cmp.Or(c.Patience, node.PatienceTime)
	if err := cmp.Or(c.checkStreams(), node.CheckTimes(c.Patience, c.Drain)); err != nil {
		return subjects, err
	}
	c.MaxBacklog = cmp.Or(c.MaxBacklog, defaultMaxBacklog)
	c.KeyLifetime = cmp.Or(c.KeyLifetime, defaultKeyLifetime)
	c.MaxKeyMemory = cmp.Or(c.MaxKeyMemory, defaultKeyMemory)
	c.Retention = cmp.Or(c.Retention, node.Retention)
	c.SnapshotAfter = cmp.Or(c.SnapshotAfter, defaultSnapshotAfter)
	c.MaxSnapshotAge = cmp.Or(c.MaxSnapshotAge, defaultSnapshotAge)
	c.MaxSnapshotMemory = cmp.Or(c.MaxSnapshotMemory, defaultSnapshotMemory)
	return bus.NewSubjects(c.Prefix)
}

func (c *Config) checkStreams() error {
	switch {
	case c.EventsAge < 0:
		return errors.New("--events-age cannot be off: to keep events for good, give a long one such as 36500d")
	case c.History > 0 && c.History < leastAge, c.EventsAge != 0 && c.EventsAge < leastAge:
		return errors.New("--history and --events-age must be at least 1s")
	case c.HistoryMaxBytes != 0 && c.HistoryMaxBytes < leastMaxBytes, c.EventsMaxBytes != 0 && c.EventsMaxBytes < leastMaxBytes:
		return errors.New("--history-max-bytes and --events-max-bytes must be at least 64 KiB")
	case c.HistoryMaxBytes != 0 && c.History <= 0:
		return errors.New("--history-max-bytes needs --history")
	case c.MaxBacklog < 0:
		return errors.New("--max-backlog is negative")
	}
	return nil
}
