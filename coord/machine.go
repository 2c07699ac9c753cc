package coord

// The machine only wires the coordinator's parts together, and routes messages and time to them. A transfer passes through these,
// all in internal/:
//
//	gateway   Frames.Receive, or Sessionless.Receive for JSON and text, reads the request
//	manager   Manager.Run checks it, and gives it an age and an attempt
//	launch    Launcher.Launch enlists its branches, and waits for any that is not ready
//	twophase  Protocol.Start sends PREPARE; Protocol.Receive takes the votes, and evaluateVotes decides
//	manager   Manager.End gives the outcome to the transaction's Responder, which is the gateway's
//	twophase  announce sends COMMIT; retire ends the attempt when the branches and the client have acknowledged it
//
// Imports run from gateway to manager, launch and twophase, in that order. News comes back through two interfaces,
// twophase.Listener and txn.Responder. Package txn has the record that they all work on, and describes its states.

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord/internal/budget"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/detect"
	"github.com/txbus/txbus/coord/internal/drain"
	"github.com/txbus/txbus/coord/internal/gateway"
	"github.com/txbus/txbus/coord/internal/keeper"
	"github.com/txbus/txbus/coord/internal/launch"
	"github.com/txbus/txbus/coord/internal/manager"
	"github.com/txbus/txbus/coord/internal/slowlog"
	"github.com/txbus/txbus/coord/internal/snapshotter"
	"github.com/txbus/txbus/coord/internal/stats"
	"github.com/txbus/txbus/coord/internal/turns"
	"github.com/txbus/txbus/coord/internal/twophase"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/coord/internal/waitlist"
	"github.com/txbus/txbus/internal/node"
)

type machine struct {
	cfg      Config
	env      node.Env
	subjects bus.Subjects
	name     string
	now      *node.Now // the time of the step under way, which the parts read

	// The subjects that Receive tells apart.
	inbox, control, detectorSubject, coordBeats, branchBeats, run string

	// The path of a transaction.
	frames      *gateway.Frames
	sessionless *gateway.Sessionless
	manager     *manager.Manager
	launcher    *launch.Launcher
	protocol    *twophase.Protocol

	// What those work with.
	attempts  *txn.Table
	pool      *txn.Pool
	waitlist  *waitlist.List
	budget    *budget.Budget
	cluster   *cluster.Cluster
	snapshots *snapshotter.Snapshotter[*txn.Attempt]
	keeper    *keeper.Keeper
	drain     *drain.Drain
	stats     *stats.Stats
	slowLog   *slowlog.Log

	// What a coordinator does besides.
	detector *detect.Detector
	turns    *turns.Queue
	versions *node.VersionGuard

	tick      node.Timer
	discovery node.DiscoveryTimer // times the first heartbeats
	err       error               // why it must stop
}

// NewMachine returns the state machine that Start runs, for this module's simulator. The types in
// its signature are internal, and it is no part of the public API.
func NewMachine(cfg Config, env node.Env) (node.Coordinator, error) {
	m, err := newMachine(cfg, env)
	if err != nil {
		return nil, err
	}
	return m, nil
}

func newMachine(cfg Config, env node.Env) (*machine, error) {
	s, err := cfg.normalize()
	if err != nil {
		return nil, err
	}
	name := node.Name(cfg.Label, env.Rand)
	m := &machine{
		cfg: cfg, env: env, subjects: s, name: name, now: new(env.Start),
		inbox: s.Inbox(name), control: s.CoordControl(name), detectorSubject: s.Detector(name),
		coordBeats: s.CoordBeats(), branchBeats: s.BranchBeats(), run: s.Run(),
		attempts: txn.NewTable(name, env.Thresholds), pool: txn.NewPool(env.Thresholds), waitlist: waitlist.New(),
		budget: budget.New(name, cfg.MaxOpen, env), drain: drain.New(name, cfg.Drain), stats: stats.New(), slowLog: slowlog.New(cfg.Slow, env),
		detector: detect.New(env.Port, s, env.Thresholds), turns: turns.New(env, s), versions: node.NewVersionGuard(env, s),
	}
	m.wire()
	env.Port.Identify(name, m.inbox)
	m.tick.At = env.Start.Mono + node.Tick
	m.discovery.Start(env.Start)
	return m, nil
}

// wire makes the parts that need others, from the bottom up.
func (m *machine) wire() {
	patience := node.Ticks(m.cfg.Patience)
	m.cluster = cluster.New(cluster.Config{
		Name: m.name, Policy: m.cfg.Deadlock, Subjects: m.subjects, Patience: patience, Expected: m.cfg.expected(),
		Changed: func(l *cluster.Link) {
			m.protocol.LinkChanged(l)
			m.launcher.LinkChanged(l)
		},
		Dropped: func(l *cluster.Link) { m.protocol.LinkDropped(l) },
	}, m.env)
	m.snapshots = snapshotter.New(m.cluster, m.env, func(a *txn.Attempt, f *bus.Failure) { m.launcher.OnSnapshot(a, f) })
	m.keeper = keeper.New(keeper.Config{
		Env: m.env, Now: m.now, Name: m.name, Subjects: m.subjects, Patience: patience, Cluster: m.cluster, Snapshots: m.snapshots,
	})
	m.protocol = twophase.New(twophase.Config{
		Env: m.env, Now: m.now, Retention: m.cfg.Retention,
		Cluster: m.cluster, Snapshots: m.snapshots, Attempts: m.attempts, Pool: m.pool, Waitlist: m.waitlist, Budget: m.budget,
	})
	m.launcher = launch.New(launch.Config{
		Env: m.env, Now: m.now,
		Cluster: m.cluster, Snapshots: m.snapshots, Attempts: m.attempts, Waitlist: m.waitlist, Budget: m.budget, Protocol: m.protocol,
	})
	m.manager = manager.New(manager.Config{
		Env: m.env, Now: m.now, Attempts: m.attempts, Pool: m.pool, Budget: m.budget,
		Drain: m.drain, Stats: m.stats, SlowLog: m.slowLog, Launcher: m.launcher, Protocol: m.protocol,
	})
	m.protocol.ReportTo(m.manager)
	adapters := gateway.Config{
		Env: m.env, Now: m.now, Name: m.name, Subjects: m.subjects, Patience: patience,
		Manager: m.manager, Keeper: m.keeper, Cluster: m.cluster, Budget: m.budget, Drain: m.drain, Stats: m.stats,
	}
	m.frames, m.sessionless = gateway.NewFrames(adapters), gateway.NewSessionless(adapters)
}
