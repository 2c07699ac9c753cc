package sim

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/tools/history"
)

// scenario is one seed's cluster, workload and faults.
type scenario struct {
	*World
	policy    bus.Policy
	durable   bool
	lifetime  time.Duration // of idempotency keys; zero for a day
	keyMemory int64         // the limit on those, or zero
	workload  history.Workload
	// crowded has many scans and writers at once, which take turns in the shortest slices.
	crowded bool
	shrinking
	inherited [][]bus.Op // the commits under an idempotency key that logs of format 1 have
	// The limits on snapshots, or zero for those that no seed reaches.
	snapshotAge    time.Duration
	snapshotMemory int64

	slots   []*slot
	drivers []*driver
	senders []*sender
	records []record
	left    int // transactions still to start

	crashedAll bool // after the workload
	inEpisode  bool // which alone starts processes

	faults   faults
	losses   losses
	relays   relays
	operator operator
	monitor  *monitor

	keptReadAt time.Duration // when a request for a kept snapshot was last sent
}

// record is a transaction of the history. Client is nil for one in plain text.
type record struct {
	*history.Txn
	client *Txn
}

// slot is a place in the cluster that a node is restarted in.
type slot struct {
	*Process
	branch string // empty for a coordinator
	cfg    branch.Config
	start  func() *Process
}

func pick[T any](w *World, choices ...T) T { return choices[w.Rand.IntN(len(choices))] }

// sometimes returns value with probability p, and otherwise its zero.
func sometimes[T any](w *World, p float64, value T) (zero T) {
	if w.Chance(p) {
		return value
	}
	return zero
}

func newScenario(w *World) *scenario {
	s := &scenario{World: w, policy: pick(w, bus.WoundWait, bus.Detect), monitor: newMonitor(w)}
	w.MaxPayload = pick(w, 1<<20, 1<<20, bus.MinPayload)
	w.Net.Jitter = pick(w, 0, 200*time.Microsecond, 2*time.Millisecond)
	w.Net.Hints, w.Net.Nameless = w.Chance(0.6), w.Chance(0.3)
	s.faults = newFaults(s)
	s.losses = losses{scenario: s, latest: map[string]loss{}, watchers: map[string][]func(){}}
	s.pickWorkload()
	s.pickJetStream()
	s.relays.scenario = s
	s.relays.pick()
	s.pickThresholds()
	s.startNodes()
	for i := range pick(w, 1, 2, 2, 3) {
		d := &driver{scenario: s, host: s.newHost("client" + strconv.Itoa(i+1)), spread: w.Chance(0.5), lanes: pick(w, 1, 2, 3)}
		if s.crowded {
			d.lanes = 3
		}
		s.drivers = append(s.drivers, d)
	}
	// The command language cannot take an exclusive lock for a read.
	for i := range sometimes(w, 0.4, pick(w, 1, 2, 3)) {
		if !s.workload.Ordered {
			s.senders = append(s.senders, &sender{scenario: s, caller: w.StartCaller(&Host{Name: "text" + strconv.Itoa(i+1)})})
		}
	}
	s.operator = operator{scenario: s, caller: w.StartCaller(&Host{Name: "operator"}), aborts: sometimes(w, 0.25, 5)}
	w.OnLull = sometimes(w, 0.1, func(p *Process) { p.Report(true) }) // as txbus top would
	w.Note("", "%s", s)
	return s
}

func (s *scenario) pickWorkload() {
	w := s.World
	s.left = pick(w, 6, 10, 10, 16, 30)
	s.workload = history.Workload{
		Branches: []string{"A", "B", "C", "D"}[:pick(w, 1, 2, 2, 2, 2, 3, 3, 4)], Keys: pick(w, 1, 1, 2, 3),
		Whole: pick(w, 0, 0.5, 0.5, 0.9, 1), Once: pick(w, 0, 0.2, 0.6), Text: pick(w, 0, 0, 0.3, 0.7),
		Scan: pick(w, 0, 0, 0.3, 0.7), Huge: pick(w, 0, 0, 0, 0.4), Padding: pick(w, 0, 0, 1500),
		Wide: sometimes(w, 0.1, 0.2), Large: sometimes(w, 0.015, 0.25),
		Snapshot: pick(w, 0.05, 0.15, 0.15, 0.4), Ordered: s.policy == bus.Detect && w.Chance(0.15),
	}
	if s.faults.plan.mayLose() && w.Chance(0.7) {
		// It takes two survivors of one transaction to disagree.
		s.workload.Branches = []string{"A", "B", "C", "D"}[:pick(w, 3, 3, 4)]
		s.workload.Spanning = 0.5
	}
	if s.crowded = w.Chance(0.1) && !s.workload.Ordered; s.crowded {
		s.left, s.workload.Scan, s.workload.Whole = 30, 0.7, pick(w, 0.5, 1)
	}
	s.pickLedger()
	if s.workload.Large > 0 {
		w.MaxPayload = pick(w, 1<<20, 100<<10)
	}
	if s.workload.Once > 0 && s.workload.Whole > 0 && w.Chance(0.4) {
		s.lifetime = pick(w, time.Second, 6*time.Second)
		s.faults.plan.dawdle = pick(w, s.faults.plan.dawdle, 0.3)
	} else {
		s.workload.Backup = pick(w, 0, 0.5)
	}
	s.snapshotAge, s.snapshotMemory = sometimes(w, 0.1, time.Second), sometimes(w, 0.1, int64(300))
}

// lives are shorter than a commit, than a lock's wait, and than most faults; and longer than those.
var lives = []time.Duration{200 * time.Microsecond, 3 * time.Millisecond, 20 * time.Millisecond, time.Second, 5 * time.Second}

func (s *scenario) pickLedger() {
	w, load := s.World, &s.workload
	load.Ledger, load.Lives = pick(w, 0, 0, 0.3, 0.7), lives[w.Rand.IntN(4):]
	load.Closed = load.Ledger > 0 && !load.Ordered && load.Spanning == 0 && w.Chance(0.3)
	if load.Ledger > 0 && load.Large == 0 {
		load.Expire = pick(w, 0, 0.5, 0.9)
	}
	s.keyMemory = sometimes(w, 0.05, int64(350))
}

func (s *scenario) pickJetStream() {
	w, d := s.World, &s.Disk
	d.NoGrafts = true
	d.Slow = pick(w, 0, 0, 5*time.Millisecond)
	d.Mirror = pick(w, 0, 0, 0.3, 1)
	if s.workload.Large > 0 {
		return
	}
	switch w.Rand.IntN(20) {
	case 0, 1:
		d.Limits.Bytes = pick[int64](w, 32<<10, 64<<10)
		s.workload.Text, s.workload.Padding = 0.7, pick(w, 1500, 5000)
		s.left = 30
	case 2:
		d.Limits.Entries, s.workload.Padding = 120, 0
	case 3:
		d.Limits.EntryBytes = bus.MinPayload
	case 4:
		if !s.faults.plan.gentle() {
			d.Narrow = 700
		}
	case 5:
		if !s.faults.plan.gentle() {
			w.Net.Narrow = 4 << 10
			s.workload.Text, s.workload.Padding = 0.7, 5000
		}
	}
}

func (s *scenario) startNodes() {
	w, plan := s.World, &s.faults.plan
	retention := pick(w, 500*time.Millisecond, time.Second, 4*time.Second)
	if plan.oneLink {
		retention = 2 * doubtTime // or its end would settle what the branches should have
	}
	s.durable = w.Chance(0.75) || plan.deploy
	patience, drain := s.pickTimes()
	for _, name := range s.workload.Branches {
		cfg := branch.Config{
			Name: name, Deadlock: s.policy, Durable: s.durable, Retention: retention, Sole: w.Chance(0.8),
			SnapshotAfter: pick(w, 200, 1000, 1<<20), KeyLifetime: s.lifetime, MaxKeyMemory: s.keyMemory,
			MaxSnapshotAge: s.snapshotAge, MaxSnapshotMemory: s.snapshotMemory, Patience: patience, Drain: drain,
		}
		if s.durable && s.workload.History == 0 && s.workload.Ledger == 0 && w.Chance(0.15) {
			s.inheritLog(name)
		}
		cfg.OnCommit = sometimes(w, 0.2, s.checkAccounts)
		s.relays.configure(&cfg, false)
		s.addBranch(name, cfg)
		if cfg.Durable && w.Chance(plan.standbys) {
			for _, suffix := range []string{"'", "''"}[:pick(w, 1, 1, 1, 2)] {
				cfg.Rank, cfg.Sole, cfg.ColdStandby = cfg.Rank+w.Rand.IntN(2), false, w.Chance(0.15)
				s.relays.configure(&cfg, true)
				s.addBranch(name+suffix, cfg)
			}
		}
	}
	for i := range max(pick(w, 1, 1, 2, 2, 3), sometimes(w, plan.standbys, 2)) {
		host := s.newHost("c" + strconv.Itoa(i+1))
		cfg := coord.Config{Label: host.Name, Deadlock: s.policy, Retention: retention, MaxOpen: sometimes(w, 0.1, 3), Patience: patience, Drain: drain, Slow: time.Millisecond}
		if !s.durable && !plan.forget {
			cfg.ExpectBranches = sometimes(w, 0.3, strings.Join(s.workload.Branches, ","))
		}
		start := func() *Process { return w.StartCoordinator(host, cfg) }
		if denied := w.Chance(0.2); w.Chance(0.7) {
			start = func() *Process { return w.startReading(host, cfg, denied) }
		}
		s.add(&slot{start: start})
	}
}

func (s *scenario) String() string {
	return fmt.Sprintf("%d nodes, durable %v, %s, max_payload %d, logs %+v, narrow %d, keys live %v, %d transactions of %+v, faults %+v, thresholds %s",
		len(s.slots), s.durable, s.policy, s.MaxPayload, s.Disk.Limits, s.Disk.Narrow, s.lifetime, s.left, s.workload, s.faults.plan, &s.shrinking)
}

func (s *scenario) newHost(name string) *Host {
	if s.faults.plan.jetStreamSteps {
		return &Host{Name: name}
	}
	return &Host{Name: name, Skew: pick(s.World, 0, 0, s.Between(-time.Second, time.Second))}
}

func (s *scenario) addBranch(hostName string, cfg branch.Config) {
	host := s.newHost(hostName)
	s.add(&slot{branch: cfg.Name, cfg: cfg, start: func() *Process { return s.StartBranch(host, cfg) }})
}

func (s *scenario) add(sl *slot) {
	s.slots = append(s.slots, sl)
	s.launch(sl)
}

func (s *scenario) launch(sl *slot) {
	sl.Process = sl.start()
	sl.OnExit = func(err error) {
		if err != nil && !s.losses.lostLog(sl.branch) {
			s.Failf("%s stopped: %w", sl.Name, err)
		}
		s.Note(sl.Name, "has stopped: %v", err)
		s.After(s.Between(0, time.Second), func() { s.revive(sl) })
	}
}

func (s *scenario) revive(sl *slot) {
	if sl.Alive() || s.inEpisode || s.losses.isGone(sl.branch) {
		return
	}
	s.Note(sl.Name, "starts")
	if sl.branch != "" && !s.durable {
		s.losses.note(sl.branch, true)
	}
	s.launch(sl)
}

// slotOf returns nil for a process that is no node.
func (s *scenario) slotOf(p *Process) *slot {
	if at := slices.IndexFunc(s.slots, func(sl *slot) bool { return sl.Process == p }); at >= 0 {
		return s.slots[at]
	}
	return nil
}

// keep adds a transaction to the history.
func (s *scenario) keep(t *history.Txn, client *Txn) {
	t.Client = len(s.records)
	s.records = append(s.records, record{t, client})
}

// thought is how long a client takes before its next step.
func (s *scenario) thought() time.Duration {
	if s.Chance(s.faults.dawdle()) || s.now < s.faults.slowUntil {
		return s.Between(0, 1500*time.Millisecond)
	}
	return s.Between(0, time.Millisecond)
}

// extend adds transactions to the workload.
func (s *scenario) extend(n int) {
	s.left += n
	for _, d := range s.drivers {
		d.resume()
	}
	for _, t := range s.senders {
		t.resume()
	}
}

// finished reports whether every transaction of the workload has ended.
func (s *scenario) finished() bool {
	return s.left == 0 && !slices.ContainsFunc(s.drivers, (*driver).busy) && !slices.ContainsFunc(s.senders, (*sender).busy)
}
