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

// The tagged fields of Config are the one list of a branch's settings. To add one, add its field, refuse any bad values in
// Config.check, and run `go generate ./branch`. That applies its default, and gives it a flag, a TXBUS_ variable and a field in
// embedded.Config. A test fails until it has been run.
//
//	help         The flag's help. ${default} in it stands for the default.
//	default      What zero stands for: a duration, a number or size, or a constant that coordinators use too.
//	parse        How the flag is read, if not as the field's type. size: 256MiB. age: 30d, or off for a negative value.
//	             time: the same, but off is zero.
//	nats         external, if it makes no sense on an embedded NATS. Then embedded.Config has no field for it.
//	placeholder  What the help shows for the flag's value.
//	env          Its variable, if that is not named after the flag.

//go:generate go run ../internal/tools/gensettings ..

const (
	// leastAge is the shortest time that a stream can be made to keep its messages for.
	leastAge      = time.Second
	maxReplicas   = 5
	leastMaxBytes = 64 << 10
)

// Config describes a branch. It needs Name, and one of NATSMonitor, NATSSync and InMemory.
//
// A field with tags is also a flag of the programs. If it has a default tag, zero stands for that value.
type Config struct {
	// Name is the BRANCH in BRANCH.name. Letter case does not matter.
	Name string
	// Prefix goes before every subject, so that deployments can share one NATS.
	Prefix string
	// Durable keeps the branch's log in JetStream. Start sets it, unless InMemory is set: then the branch starts empty,
	// and loses everything when it ends.
	Durable, InMemory bool
	// Domain is the JetStream domain, if the log lives in one. APIPrefix stands in its place for a JetStream that is
	// imported from another account.
	Domain, APIPrefix string
	// LogConn is the connection to JetStream, if that is not the one that carries the transactions.
	LogConn *nats.Conn
	// Rank orders the processes that serve one durable branch. The branch goes to one of the lowest
	// rank, also when that means taking it from a live owner.
	Rank int
	// AwaitJetStream makes Start return before JetStream is available, where it would otherwise fail.
	// It suits a NATS cluster that is itself starting up.
	AwaitJetStream bool
	// Sole tells that no other process can be serving this branch, so Start need not ask.
	Sole bool
	// NoEventsReason, if it is not empty, makes the branch refuse to publish, and is what the transaction is told. It suits a
	// JetStream that no consumer could reach.
	NoEventsReason string
	// OnCommit is called after each commit that wrote here, with the branch's name and its accounts in
	// order. The branch waits for it, and the sequence is valid only during the call. A durable branch ends if it has to wait for 15 s.
	OnCommit func(branch string, accounts iter.Seq2[string, int64])
	// Logger hears of trouble and of changes of owner. Nil discards them.
	Logger *slog.Logger

	// Replicas is the number of copies of the log. Zero means no change to an existing one, and for a new one three if
	// JetStream has three servers, or else one.
	Replicas int `nats:"external" placeholder:"N" help:"External NATS: copies of each log (default for a new log: 3 if JetStream has three servers, else 1)."`
	// MaxBytes is the size of the log's stream, which some accounts demand. Make it four times the branch's state.
	// Zero means no limit for a new log, and no change to an existing one.
	MaxBytes int64 `nats:"external" parse:"size" placeholder:"SIZE" help:"External NATS: the size of each log's stream, such as 256MiB (default: no limit for a new log)."`
	// NATSMonitor is the URLs of the monitoring ports of the NATS servers that may hold the branch's streams. The branch
	// neither starts nor commits while one that holds any says that it does not sync.
	NATSMonitor []string `nats:"external" placeholder:"URL" help:"External NATS: its servers' monitoring ports, to check that they sync before they acknowledge."`
	// NATSSync stands in place of NATSMonitor. If both are given, the servers are asked unless it is SyncUnsafe.
	NATSSync Sync `nats:"external" placeholder:"always|unsafe" help:"External NATS: vouch that it has sync_interval: always, or accept that a power cut can lose commits."`
	// MaxPayload is the least max_payload of any NATS server between the nodes and their clients, for one that none of
	// them is connected to. Zero means that there is no such server.
	MaxPayload int `nats:"external" parse:"size" placeholder:"SIZE" help:"External NATS: the least max_payload of its servers, if txbus is connected to none that has it."`

	// Deadlock is the cluster's policy. All its nodes must agree.
	Deadlock bus.Policy `placeholder:"wound-wait|detect" help:"How to deal with deadlock. All nodes must agree (default: wound-wait)."`
	// LocalCalls lets a coordinator on the same connection, with the same setting, skip NATS.
	LocalCalls bool `help:"Let the coordinator call branches in this process directly. Taps cannot see those calls."`

	// KeyLifetime is how long idempotency keys are kept.
	KeyLifetime time.Duration `default:"24h" help:"How long idempotency keys are kept."`
	// MaxKeyMemory is how many bytes idempotency keys may count for. Past it new ones are refused as busy. A key counts for 48
	// bytes, about what it takes of the live heap, and for its stored result. The process needs more, since Go lets its heap double
	// between collections: allow 120 bytes for each key.
	MaxKeyMemory int64 `default:"2GiB" parse:"size" placeholder:"SIZE" help:"How much a branch's idempotency keys may count for; then new ones are told busy. Each counts for 48 bytes and its result, and the process needs about 120 for it (default: ${default})."`
	// Retention is how long a commit is remembered for a coordinator that has died, so that its
	// client can still ask. Zero means ten minutes.
	Retention time.Duration `default:"node.Retention" help:"How long a commit is remembered for a client or coordinator that has died."`
	// SnapshotAfter is the least growth of the log, in bytes, that calls for a checkpoint.
	SnapshotAfter int `default:"8MiB" parse:"size" placeholder:"SIZE" help:"Least growth of a log between checkpoints (default: ${default})."`

	// Patience is how long an owner or a coordinator may be silent before it counts as gone: from 1 s to 10 minutes. Zero means 3 s.
	Patience time.Duration `default:"node.PatienceTime" help:"How long a node may be silent before it counts as gone: from 1s to 10m."`
	// Drain is how long Stop may go on serving while a standby gets ready. It is at least 200 ms, which is enough for one that has caught up.
	Drain time.Duration `parse:"time" placeholder:"TIME" help:"How long a stop may take to finish the open work, and then to hand each branch over: up to 1h, or off for the least (default: 10s for txbus serve; otherwise it stops within a second)."`
	// ColdStandby keeps no copy of the branch while the process stands by, so that it reads the whole log before it takes over.
	// Otherwise that is so only while a standby of a lower Rank has one.
	ColdStandby bool `help:"Keep no copy of a branch that this process stands by for. That saves its memory, and a crash then costs a read of its whole log."`

	// MaxSnapshotAge is how long a read-only transaction's snapshot is kept.
	MaxSnapshotAge time.Duration `default:"10m" help:"How long a branch keeps the snapshot of a read-only transaction, an export or a backup."`
	// MaxSnapshotMemory is how many bytes of overwritten state all snapshots together may keep. Past it the oldest is dropped.
	MaxSnapshotMemory int64 `default:"256MiB" parse:"size" placeholder:"SIZE" help:"How much overwritten state a branch keeps for snapshots (default: ${default})."`

	// History is how long the branch keeps its changes, for statements and watchers. Zero means no change: a new branch keeps
	// none, and a durable one that has kept them goes on. A negative value turns history off.
	// Its variable is not TXBUS_HISTORY, since that names the shell's file of lines.
	History time.Duration `parse:"age" env:"TXBUS_HISTORY_AGE" placeholder:"AGE" help:"Keep each branch's changes for this long, such as 720h or 30d, for HISTORY and txbus watch; off ends that (default: none, or as a durable branch has had it)."`
	// HistoryMaxBytes is the size of the stream that all the branches keep their changes in. Zero means no change to an existing
	// stream. A new one then gets the log's size, or a quarter of the log's room if only its account or server limits that, or else
	// no limit. In memory it bounds the branch's own changes, and zero means 64 MiB.
	HistoryMaxBytes int64 `parse:"size" placeholder:"SIZE" help:"The size of the stream of changes (default: a log's); in memory, of each branch's (default: 64MiB)."`
	// EventsAge is how long the stream of events keeps them, read or not. Zero means no change to a stream that has been given one.
	// Any other keeps an event for 7 days, and then until every consumer has acknowledged it.
	EventsAge time.Duration `parse:"age" placeholder:"AGE" help:"Drop events at this age, read or not (default: at 7d, once every consumer has acknowledged them). With it, the stream is made at the start."`
	// EventsMaxBytes is the size of the stream that all the branches keep their events in. Zero means what it does for the stream
	// of changes.
	EventsMaxBytes int64 `parse:"size" placeholder:"SIZE" help:"The size of the stream of events (default: a log's, for a new stream)."`
	// MaxBacklog is how many bytes of events, and how many of changes, may wait to be stored. Past it, transactions that would add
	// more are refused as busy. A log that has a limit lowers it to a sixteenth of its room.
	MaxBacklog int64 `default:"64MiB" parse:"size" placeholder:"SIZE" help:"How much of its events, or its changes, a branch may have yet to store; then more are told busy (default: ${default})."`
}

// normalize fills in the config's defaults, checks it, and returns its subjects.
func (c *Config) normalize() (bus.Subjects, error) {
	name, err := bus.BranchName(c.Name)
	if err != nil {
		return bus.Subjects{}, err
	}
	c.Name = name
	c.fillDefaults()
	if err := c.check(); err != nil {
		return bus.Subjects{}, err
	}
	return bus.NewSubjects(c.Prefix)
}

// check refuses settings that are out of range, or that contradict each other.
func (c *Config) check() error {
	switch {
	case c.Deadlock > bus.Detect:
		return fmt.Errorf("unknown deadlock policy %s", c.Deadlock)
	case c.Replicas < 0 || c.Replicas > maxReplicas:
		return fmt.Errorf("a log can have 1 to %d replicas, not %d", maxReplicas, c.Replicas)
	case c.Replicas != 0 && !c.Durable:
		return errors.New("replicas are for durable branches only")
	case c.MaxBytes != 0 && (!c.Durable || c.MaxBytes < leastMaxBytes):
		return errors.New("a log's size is for durable branches only, and must be at least 64 KiB")
	case c.Rank < 0 || c.KeyLifetime < 0 || c.Retention < 0 || c.SnapshotAfter < 0:
		return errors.New("a rank, lifetime, retention or checkpoint size is negative")
	case c.MaxSnapshotAge < 0 || c.MaxSnapshotMemory < 0 || c.MaxKeyMemory < 0:
		return errors.New("--max-snapshot-age, --max-snapshot-memory or --max-key-memory is negative")
	}
	return cmp.Or(c.checkStreams(), node.CheckTimes(c.Patience, c.Drain))
}

// checkStreams is the part of check for the streams of events and of changes.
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

// fillDefaults applies the default tags. Its body is generated.
func (c *Config) fillDefaults() {
	//settings:defaults
	c.KeyLifetime = cmp.Or(c.KeyLifetime, 24*time.Hour)
	c.MaxKeyMemory = cmp.Or(c.MaxKeyMemory, 2147483648)
	c.Retention = cmp.Or(c.Retention, node.Retention)
	c.SnapshotAfter = cmp.Or(c.SnapshotAfter, 8388608)
	c.Patience = cmp.Or(c.Patience, node.PatienceTime)
	c.MaxSnapshotAge = cmp.Or(c.MaxSnapshotAge, 10*time.Minute)
	c.MaxSnapshotMemory = cmp.Or(c.MaxSnapshotMemory, 268435456)
	c.MaxBacklog = cmp.Or(c.MaxBacklog, 67108864)
	//settings:end
}
