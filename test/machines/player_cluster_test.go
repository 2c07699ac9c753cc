package machines

import (
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/test/sim"
)

const retention = 10 * time.Second

// cluster is a script's nodes, with the settings of their next start.
type cluster struct {
	*sim.World
	t   *testing.T
	out *output

	processes map[string]*sim.Process // the latest of each name, clients included
	starters  map[string]func()
	branches  map[string]*branch.Config
	coords    map[string]*coord.Config
}

func newCluster(w *sim.World, t *testing.T, out *output) *cluster {
	return &cluster{
		World: w, t: t, out: out, processes: map[string]*sim.Process{}, starters: map[string]func(){},
		branches: map[string]*branch.Config{}, coords: map[string]*coord.Config{},
	}
}

func (c *cluster) build(branches []string, options string) {
	policy := bus.WoundWait
	if strings.Contains(options, "detect") {
		policy = bus.Detect
	}
	for _, name := range branches {
		cfg := branch.Config{Name: name, Deadlock: policy, Sole: true, Retention: retention}
		cfg.Durable = strings.Contains(options, "durable")
		if strings.Contains(options, "history") {
			cfg.History = time.Hour
		}
		c.addBranch(name, cfg)
		if cfg.Durable && strings.Contains(options, "standby") {
			cfg.Sole = false
			c.addBranch(name+"2", cfg)
			if strings.Contains(options, "third") {
				c.addBranch(name+"3", cfg)
			}
		}
	}
	for _, name := range []string{"c1", "c2"} {
		cfg := &coord.Config{Label: name, Deadlock: policy, Retention: retention}
		c.coords[name] = cfg
		c.add(name, func(h *sim.Host) *sim.Process { return c.StartCoordinator(h, *cfg) })
	}
	c.processes["c2"].Crash() // so that c1 has every client, until a script starts c2
	c.RunFor(3 * time.Second)
}

// join starts a branch beside those that are running.
func (c *cluster) join(name, settings string) {
	c.branches[name] = &branch.Config{Name: name, Sole: true, Retention: retention}
	c.configure(name, settings)
	c.addBranch(name, *c.branches[name])
}

func (c *cluster) addBranch(name string, cfg branch.Config) {
	c.branches[name] = &cfg
	c.add(name, func(h *sim.Host) *sim.Process { return c.StartBranch(h, cfg) })
}

func (c *cluster) add(name string, start func(*sim.Host) *sim.Process) {
	host := &sim.Host{Name: name}
	c.starters[name] = func() {
		c.processes[name] = start(host)
		c.processes[name].OnExit = func(err error) {
			if err != nil {
				c.out.printf("%s stops: %v", name, err)
			}
		}
	}
	c.starters[name]()
	c.RunFor(time.Millisecond)
}

func (c *cluster) node(name string) *sim.Process {
	if c.processes[name] == nil {
		c.t.Fatalf("there is no node %q", name)
	}
	return c.processes[name]
}

// configure changes what a node is next started with.
func (c *cluster) configure(name, settings string) {
	b, co := c.branches[name], c.coords[name]
	for setting := range strings.FieldsSeq(settings) {
		switch key, value, _ := strings.Cut(setting, "="); {
		case co != nil && key == "detect":
			co.Deadlock = bus.Detect
		case co != nil && key == "patience":
			co.Patience = duration(c.t, value)
		case co != nil && key == "drain":
			co.Drain = duration(c.t, value)
		case co != nil && key == "slow":
			co.Slow = duration(c.t, value)
		case b == nil:
			c.t.Fatalf("%q takes no setting %q", name, setting)
		case key == "detect":
			b.Deadlock = bus.Detect
		case key == "durable", key == "memory":
			b.Durable = key == "durable"
		case key == "lifetime":
			b.KeyLifetime = duration(c.t, value)
		case key == "retention":
			b.Retention = duration(c.t, value)
		case key == "snapshot-age":
			b.MaxSnapshotAge = duration(c.t, value)
		case key == "snapshot-memory":
			b.MaxSnapshotMemory = int64(number(c.t, value))
		case key == "key-memory":
			b.MaxKeyMemory = int64(number(c.t, value))
		case key == "history":
			b.History = duration(c.t, value)
		case key == "backlog":
			b.MaxBacklog = int64(number(c.t, value))
		case key == "patience":
			b.Patience = duration(c.t, value)
		case key == "drain":
			b.Drain = duration(c.t, value)
		case key == "rank":
			b.Rank = number(c.t, value)
		case key == "cold":
			b.ColdStandby = true
		case key == "checkpoint":
			b.SnapshotAfter = number(c.t, value)
		default:
			c.t.Fatalf("unknown setting %q", setting)
		}
	}
}
