package machines

import (
	"fmt"
	"log/slog"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/test/sim"
)

const retention = 10 * time.Second

func (s *stage) build(branches []string, options string) {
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
		s.addBranch(name, cfg)
		if cfg.Durable && strings.Contains(options, "standby") {
			cfg.Sole = false
			s.addBranch(name+"2", cfg)
			if strings.Contains(options, "third") {
				s.addBranch(name+"3", cfg)
			}
		}
	}
	for _, name := range []string{"c1", "c2"} {
		cfg := &coord.Config{Label: name, Deadlock: policy, Retention: retention}
		s.coords[name] = cfg
		s.add(name, func(h *sim.Host) *sim.Process { return s.StartCoordinator(h, *cfg) })
	}
	s.nodes["c2"].Crash() // so that c1 has every client, until a script starts c2
	s.RunFor(3 * time.Second)
}

// join starts a branch beside those that are running.
func (s *stage) join(name, settings string) {
	s.branches[name] = &branch.Config{Name: name, Sole: true, Retention: retention}
	s.configure(name, settings)
	s.addBranch(name, *s.branches[name])
}

func (s *stage) addBranch(name string, cfg branch.Config) {
	s.branches[name] = &cfg
	s.add(name, func(h *sim.Host) *sim.Process { return s.StartBranch(h, cfg) })
}

func (s *stage) add(name string, start func(*sim.Host) *sim.Process) {
	host := &sim.Host{Name: name}
	s.starters[name] = func() {
		s.nodes[name] = start(host)
		s.nodes[name].OnExit = func(err error) {
			if err != nil {
				s.printf("%s stops: %v", name, err)
			}
		}
	}
	s.starters[name]()
	s.RunFor(time.Millisecond)
}

func (s *stage) node(name string) *sim.Process {
	if s.nodes[name] == nil {
		s.t.Fatalf("there is no node %q", name)
	}
	return s.nodes[name]
}

// configure changes what a node is next started with.
func (s *stage) configure(name, settings string) {
	b, c := s.branches[name], s.coords[name]
	for setting := range strings.FieldsSeq(settings) {
		switch key, value, _ := strings.Cut(setting, "="); {
		case c != nil && key == "detect":
			c.Deadlock = bus.Detect
		case c != nil && key == "patience":
			c.Patience = s.duration(value)
		case c != nil && key == "drain":
			c.Drain = s.duration(value)
		case c != nil && key == "slow":
			c.Slow = s.duration(value)
		case b == nil:
			s.t.Fatalf("%q takes no setting %q", name, setting)
		case key == "detect":
			b.Deadlock = bus.Detect
		case key == "durable", key == "memory":
			b.Durable = key == "durable"
		case key == "lifetime":
			b.KeyLifetime = s.duration(value)
		case key == "retention":
			b.Retention = s.duration(value)
		case key == "snapshot-age":
			b.MaxSnapshotAge = s.duration(value)
		case key == "snapshot-memory":
			b.MaxSnapshotMemory = int64(s.number(value))
		case key == "key-memory":
			b.MaxKeyMemory = int64(s.number(value))
		case key == "history":
			b.History = s.duration(value)
		case key == "backlog":
			b.MaxBacklog = int64(s.number(value))
		case key == "patience":
			b.Patience = s.duration(value)
		case key == "drain":
			b.Drain = s.duration(value)
		case key == "rank":
			b.Rank = s.number(value)
		case key == "cold":
			b.ColdStandby = true
		case key == "checkpoint":
			b.SnapshotAfter = s.number(value)
		default:
			s.t.Fatalf("unknown setting %q", setting)
		}
	}
}

// configureJetStream changes the logs of all branches at once.
func (s *stage) configureJetStream(settings string) {
	for setting := range strings.FieldsSeq(settings) {
		switch key, value, _ := strings.Cut(setting, "="); key {
		case "room":
			s.Disk.Limits.Bytes = int64(s.number(value))
		case "narrow":
			s.Disk.DropsAbove = s.number(value)
		case "clock":
			s.Disk.Skew += s.duration(value)
		case "slow":
			s.Disk.Slow = s.duration(value)
		case "mirror":
			s.Disk.Mirror = 1
		default:
			s.t.Fatalf("unknown setting %q", setting)
		}
	}
}

func (s *stage) printReport(name string) {
	r := s.node(name).Report(false)
	s.printf("%s: open %d, remembered %d, in doubt %d, appends %d, trouble %q", name, r.Open, r.Remembered, r.InDoubt, r.Appends, r.Trouble)
}

func (s *stage) printCuts() {
	var counts []string
	for _, name := range slices.Sorted(maps.Keys(s.branches)) {
		counts = append(counts, fmt.Sprint(name, " ", s.nodes[name].Report(false).Snapshots))
	}
	s.printf("cuts: %s", strings.Join(counts, ", "))
}

func (s *stage) printStatus(name string) {
	r := s.node(name).Report(false)
	if f := r.Following; f != nil {
		s.printf("%s: %s with %d keys, caught up: %v", name, r.Role, r.Keys, f.CaughtUp)
	} else {
		s.printf("%s: %s", name, r.Role)
	}
	for _, problem := range r.Problems {
		s.printf("%s: problem: %s", name, problem)
	}
	for _, warning := range r.Warnings {
		s.printf("%s: warning: %s", name, warning)
	}
}

func (s *stage) printLocks() {
	for _, name := range slices.Sorted(maps.Keys(s.starters)) {
		for _, lock := range s.nodes[name].Report(true).Locks {
			line := name + "." + lock.Name + ":"
			for i, p := range slices.Concat(lock.Holders, lock.Waiters) {
				line += map[bool]string{true: " <-"}[i == len(lock.Holders)] + fmt.Sprintf(" %s (%s, %s)", p.Txn, p.Mode, p.State)
			}
			s.printf("%s", line)
		}
	}
}

// printTop rounds the time waited to whole steps, which leaves out the network's delays.
func (s *stage) printTop() {
	for _, name := range slices.Sorted(maps.Keys(s.branches)) {
		for _, c := range s.nodes[name].Report(true).Contended {
			s.printf("%s.%s: waits %d (%d now) for %v, wounds %d, refusals %d", name, c.Name, c.Waits, c.Waiting, c.Waited.Round(stepTime), c.Wounds, c.Refusals)
		}
	}
}

// jitter matches what depends on the bus's latency, in a log: the parts of a few milliseconds, and all but the tenths of the others.
var jitter = regexp.MustCompile(` log=\dms log_of=\w+| other=\dms|(=\d+\.\d)\d+| retries=\dm?s`)

// logLines prints what a node logs, while the script asks for that.
type logLines struct {
	*stage
	host string
}

func (l logLines) Write(line []byte) (int, error) {
	if l.logging {
		l.printf("%s logs: %s", l.host, jitter.ReplaceAllString(strings.TrimSpace(string(line)), "$1"))
	}
	return len(line), nil
}

func (s *stage) newLogger(host *sim.Host) *slog.Logger {
	return slog.New(slog.NewTextHandler(logLines{s, host.Name}, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey || a.Key == slog.LevelKey {
			return slog.Attr{}
		}
		return a
	}}))
}
