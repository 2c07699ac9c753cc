package sim

import (
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/tools/history"
)

// cluster is a seed's branches and coordinators. Like a supervisor, it starts a node again that has ended by itself.
type cluster struct {
	*World
	settings *settings
	losses   *losses

	slots []*slot
	// crashedAll tells that the durable branches have been crashed together, after the workload.
	crashedAll bool
	// unsupervised tells that no node is started again, since an episode does that itself.
	unsupervised bool
}

// slot is a place in the cluster, with the process that has last been started in it.
type slot struct {
	*Process
	branch string // empty for a coordinator
	cfg    branch.Config
	start  func() *Process
}

// startBranch starts a branch's first process, and perhaps standbys.
func (c *cluster) startBranch(name string, inheritLog func(branch string)) {
	s := c.settings
	cfg := branch.Config{
		Name: name, Deadlock: s.policy, Durable: s.durable, Retention: s.retention, Sole: c.Chance(0.8),
		SnapshotAfter: pick(c.World, 200, 1000, 1<<20), KeyLifetime: s.keyLifetime, MaxKeyMemory: s.keyMemory,
		MaxSnapshotAge: s.snapshotAge, MaxSnapshotMemory: s.snapshotMemory, Patience: s.patience, Drain: s.drain,
		MaxBacklog: s.backlog, EventsAge: s.eventsAge, History: s.history(false),
	}
	if s.durable && s.workload.History == 0 && s.workload.Ledger == 0 && c.Chance(0.15) {
		inheritLog(name)
	}
	cfg.OnCommit = sometimes(c.World, 0.2, c.checkAccounts)
	c.addBranch(name, cfg)
	if !cfg.Durable || !c.Chance(s.faults.standbys) {
		return
	}
	cfg.Sole, cfg.History = false, s.history(true)
	for _, suffix := range []string{"'", "''"}[:pick(c.World, 1, 1, 1, 2)] {
		cfg.Rank, cfg.ColdStandby = cfg.Rank+c.Rand.IntN(2), c.Chance(0.15)
		c.addBranch(name+suffix, cfg)
	}
}

// checkAccounts is a branch's OnCommit. It checks the order and the balances of the first few accounts.
func (c *cluster) checkAccounts(branch string, accounts iter.Seq2[string, int64]) {
	previous := ""
	for name, balance := range accounts {
		if name <= previous || balance < 0 && c.settings.workload.Ledger == 0 {
			c.Failf("%s shows %s = %d after %q", branch, name, balance, previous)
		}
		if name >= "a1" {
			break
		}
		previous = name
	}
}

func (c *cluster) startCoordinators() {
	w, s := c.World, c.settings
	for i := range max(pick(w, 1, 1, 2, 2, 3), sometimes(w, s.faults.standbys, 2)) {
		host := c.newHost("c" + strconv.Itoa(i+1))
		cfg := coord.Config{
			Label: host.Name, Deadlock: s.policy, Retention: s.retention, MaxOpen: sometimes(w, 0.1, 3),
			Patience: s.patience, Drain: s.drain, Slow: time.Millisecond,
		}
		if !s.durable && !s.faults.forget {
			cfg.ExpectBranches = sometimes(w, 0.3, strings.Join(s.workload.Branches, ","))
		}
		start := func() *Process { return w.StartCoordinator(host, cfg) }
		if denied := w.Chance(0.2); w.Chance(0.7) {
			start = func() *Process { return w.startCoordinatorWithRegister(host, cfg, denied) }
		}
		c.add(&slot{start: start})
	}
}

// newHost returns one whose clock may be off, unless JetStream's is going to be.
func (c *cluster) newHost(name string) *Host {
	if c.settings.faults.jetStreamSteps {
		return &Host{Name: name}
	}
	return &Host{Name: name, Skew: pick(c.World, 0, 0, c.Between(-time.Second, time.Second))}
}

func (c *cluster) addBranch(hostName string, cfg branch.Config) {
	host := c.newHost(hostName)
	c.add(&slot{branch: cfg.Name, cfg: cfg, start: func() *Process { return c.StartBranch(host, cfg) }})
}

func (c *cluster) add(sl *slot) {
	c.slots = append(c.slots, sl)
	c.launch(sl)
}

// launch starts a process in a slot. The seed fails if that stops with an error, unless its log has been lost.
func (c *cluster) launch(sl *slot) {
	sl.Process = sl.start()
	sl.OnExit = func(err error) {
		if err != nil && !c.lostLog(sl.branch) {
			c.Failf("%s stopped: %w", sl.Name, err)
		}
		c.Note(sl.Name, "has stopped: %v", err)
		c.After(c.Between(0, time.Second), func() { c.revive(sl) })
	}
}

// revive starts a node that is down, unless it is to stay so.
func (c *cluster) revive(sl *slot) {
	if sl.Alive() || c.unsupervised || c.losses.isGone(sl.branch) {
		return
	}
	c.Note(sl.Name, "starts")
	if sl.branch != "" && !c.settings.durable {
		c.losses.latest[sl.branch] = loss{at: c.now, total: true}
	}
	c.launch(sl)
}

func (c *cluster) reviveAll() {
	for _, sl := range c.slots {
		c.revive(sl)
	}
}

// crashAll restarts every durable branch, so that the audit reads what the logs hold, and some coordinators.
func (c *cluster) crashAll() {
	c.Note("", "everything crashes")
	c.crashedAll = true
	for _, sl := range c.slots {
		if c.settings.durable && sl.branch != "" || sl.branch == "" && c.Chance(0.5) {
			sl.Crash()
			c.revive(sl)
		}
	}
}

// lostLog reports whether a durable branch has lost its log, or the end of it. A process that has known the former log must stop then.
func (c *cluster) lostLog(branch string) bool { return c.settings.durable && !c.losses.intact(branch) }

// slotOf returns nil for a process that is no node.
func (c *cluster) slotOf(p *Process) *slot {
	if at := slices.IndexFunc(c.slots, func(sl *slot) bool { return sl.Process == p }); at >= 0 {
		return c.slots[at]
	}
	return nil
}

// slotsOf returns those of a branch, or for "" those of the coordinators.
func (c *cluster) slotsOf(branch string) []*slot {
	return slices.DeleteFunc(slices.Clone(c.slots), func(sl *slot) bool { return sl.branch != branch })
}

// audit returns a transaction that reads every key of the branches that are left.
func (c *cluster) audit() history.Plan {
	plan := c.settings.workload.Audit()
	plan.Ops = slices.DeleteFunc(plan.Ops, func(op bus.Op) bool { return c.losses.isGone(op.Branch) })
	return plan
}
