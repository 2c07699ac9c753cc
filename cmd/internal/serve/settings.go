package serve

import (
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/embedded"
)

// The three lists in this file are generated. To change them, edit branch.Config and run `go generate ./branch`.

// Settings is the flags for the settings of a branch.
type Settings struct {
	//settings:flags
	Replicas          int           `placeholder:"N" help:"External NATS: copies of each log (default for a new log: 3 if JetStream has three servers, else 1)."`
	MaxBytes          Size          `placeholder:"SIZE" help:"External NATS: the size of each log's stream, such as 256MiB (default: no limit for a new log)."`
	NATSMonitor       []string      `placeholder:"URL" help:"External NATS: its servers' monitoring ports, to check that they sync before they acknowledge."`
	NATSSync          branch.Sync   `placeholder:"always|unsafe" help:"External NATS: vouch that it has sync_interval: always, or accept that a power cut can lose commits."`
	MaxPayload        Size          `placeholder:"SIZE" help:"External NATS: the least max_payload of its servers, if txbus is connected to none that has it."`
	Deadlock          bus.Policy    `placeholder:"wound-wait|detect" help:"How to deal with deadlock. All nodes must agree (default: wound-wait)."`
	LocalCalls        bool          `help:"Let the coordinator call branches in this process directly. Taps cannot see those calls."`
	KeyLifetime       time.Duration `default:"24h" help:"How long idempotency keys are kept."`
	MaxKeyMemory      Size          `default:"2147483648" placeholder:"SIZE" help:"How much a branch's idempotency keys may count for; then new ones are told busy. Each counts for 48 bytes and its result, and the process needs about 120 for it (default: 2GiB)."`
	Retention         time.Duration `default:"10m" help:"How long a commit is remembered for a client or coordinator that has died."`
	SnapshotAfter     Size          `default:"8388608" placeholder:"SIZE" help:"Least growth of a log between checkpoints (default: 8MiB)."`
	Patience          time.Duration `default:"3s" help:"How long a node may be silent before it counts as gone: from 1s to 10m."`
	Drain             Age           `placeholder:"TIME" help:"How long a stop may take to finish the open work, and then to hand each branch over: up to 1h, or off for the least (default: 10s for txbus serve; otherwise it stops within a second)."`
	ColdStandby       bool          `help:"Keep no copy of a branch that this process stands by for. That saves its memory, and a crash then costs a read of its whole log."`
	MaxSnapshotAge    time.Duration `default:"10m" help:"How long a branch keeps the snapshot of a read-only transaction, an export or a backup."`
	MaxSnapshotMemory Size          `default:"268435456" placeholder:"SIZE" help:"How much overwritten state a branch keeps for snapshots (default: 256MiB)."`
	History           Age           `env:"TXBUS_HISTORY_AGE" placeholder:"AGE" help:"Keep each branch's changes for this long, such as 720h or 30d, for HISTORY and txbus watch; off ends that (default: none, or as a durable branch has had it)."`
	HistoryMaxBytes   Size          `placeholder:"SIZE" help:"The size of the stream of changes (default: a log's); in memory, of each branch's (default: 64MiB)."`
	EventsAge         Age           `placeholder:"AGE" help:"Drop events at this age, read or not (default: at 7d, once every consumer has acknowledged them). With it, the stream is made at the start."`
	EventsMaxBytes    Size          `placeholder:"SIZE" help:"The size of the stream of events (default: a log's, for a new stream)."`
	MaxBacklog        Size          `default:"67108864" placeholder:"SIZE" help:"How much of its events, or its changes, a branch may have yet to store; then more are told busy (default: 64MiB)."`
	//settings:end
}

// branchConfig returns the config of a branch on an external NATS, with only its settings filled in.
func (f *Settings) branchConfig() branch.Config {
	return branch.Config{
		//settings:to-branch
		Replicas:          f.Replicas,
		MaxBytes:          int64(f.MaxBytes),
		NATSMonitor:       f.NATSMonitor,
		NATSSync:          f.NATSSync,
		MaxPayload:        f.MaxPayload.toInt(),
		Deadlock:          f.Deadlock,
		LocalCalls:        f.LocalCalls,
		KeyLifetime:       f.KeyLifetime,
		MaxKeyMemory:      int64(f.MaxKeyMemory),
		Retention:         f.Retention,
		SnapshotAfter:     f.SnapshotAfter.toInt(),
		Patience:          f.Patience,
		Drain:             f.Drain.orZero(),
		ColdStandby:       f.ColdStandby,
		MaxSnapshotAge:    f.MaxSnapshotAge,
		MaxSnapshotMemory: int64(f.MaxSnapshotMemory),
		History:           time.Duration(f.History),
		HistoryMaxBytes:   int64(f.HistoryMaxBytes),
		EventsAge:         time.Duration(f.EventsAge),
		EventsMaxBytes:    int64(f.EventsMaxBytes),
		MaxBacklog:        int64(f.MaxBacklog),
		//settings:end
	}
}

// configure fills in the settings of a cluster on an embedded NATS.
func (f *Settings) configure(cfg *embedded.Config) {
	//settings:to-embedded
	cfg.Deadlock = f.Deadlock
	cfg.LocalCalls = f.LocalCalls
	cfg.KeyLifetime = f.KeyLifetime
	cfg.MaxKeyMemory = int64(f.MaxKeyMemory)
	cfg.Retention = f.Retention
	cfg.SnapshotAfter = f.SnapshotAfter.toInt()
	cfg.Patience = f.Patience
	cfg.Drain = f.Drain.orZero()
	cfg.ColdStandby = f.ColdStandby
	cfg.MaxSnapshotAge = f.MaxSnapshotAge
	cfg.MaxSnapshotMemory = int64(f.MaxSnapshotMemory)
	cfg.History = time.Duration(f.History)
	cfg.HistoryMaxBytes = int64(f.HistoryMaxBytes)
	cfg.EventsAge = time.Duration(f.EventsAge)
	cfg.EventsMaxBytes = int64(f.EventsMaxBytes)
	cfg.MaxBacklog = int64(f.MaxBacklog)
	//settings:end
}
