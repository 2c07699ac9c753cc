package sim

import (
	"fmt"
	"strconv"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/history"
)

// scenario is one seed's cluster, workload and faults.
type scenario struct {
	*World
	durable  bool
	policy   bus.Policy
	workload history.Workload

	slots   []*slot
	drivers []*driver
	txns    []*Txn
	left    int // transactions still to start

	faults faults
	// amnesia tells that a branch in memory has restarted. Atomicity is not promised then, but liveness is.
	amnesia bool
}

// slot is a place in the cluster that a node is restarted in.
type slot struct {
	*Process
	isBranch bool
	start    func() *Process
}

func pick[T any](w *World, choices ...T) T { return choices[w.Rand.IntN(len(choices))] }

func newScenario(w *World) *scenario {
	s := &scenario{World: w, durable: w.Chance(0.75), policy: pick(w, bus.WoundWait, bus.Detect)}
	w.MaxPayload = pick(w, 1<<20, 1<<20, bus.MinPayload)
	w.Net.Jitter = pick(w, 0, 200*time.Microsecond, 2*time.Millisecond)
	w.Disk.Slow = pick(w, 0, 0, 5*time.Millisecond)
	s.left = pick(w, 6, 10, 10, 16, 30)
	s.workload = history.Workload{
		Branches: []string{"A", "B", "C", "D"}[:pick(w, 1, 2, 2, 2, 2, 3, 3, 4)], Keys: pick(w, 1, 1, 2, 3),
		Whole: pick(w, 0, 0.5, 0.5, 0.9, 1), Once: pick(w, 0, 0.2, 0.6), Text: pick(w, 0, 0, 0.3, 0.7),
		Scan: pick(w, 0, 0, 0.3), Huge: pick(w, 0, 0, 0, 0.4), Padding: pick(w, 0, 0, 1500),
		Ordered: s.policy == bus.Detect && w.Chance(0.15),
	}
	retention := pick(w, 500*time.Millisecond, time.Second, 4*time.Second)
	for _, name := range s.workload.Branches {
		cfg := branch.Config{
			Name: name, Deadlock: s.policy, Durable: s.durable, Retention: retention, Sole: w.Chance(0.8),
			SnapshotAfter: pick(w, 200, 1000, 1<<20),
		}
		s.addBranch(name, cfg)
		if s.durable && w.Chance(0.4) {
			cfg.Rank, cfg.Sole = w.Rand.IntN(2), false
			s.addBranch(name+"'", cfg)
		}
	}
	for i := range pick(w, 1, 1, 2, 2, 3) {
		host := s.newHost("c" + strconv.Itoa(i+1))
		cfg := coord.Config{Label: host.Name, Deadlock: s.policy, Retention: retention, MaxOpen: pick(w, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3)}
		s.add(&slot{start: func() *Process { return w.StartCoordinator(host, cfg) }})
	}
	for i := range pick(w, 1, 2, 2, 3) {
		d := &driver{scenario: s, host: s.newHost("client" + strconv.Itoa(i+1)), spread: w.Chance(0.5), lanes: pick(w, 1, 2, 3)}
		s.drivers = append(s.drivers, d)
	}
	s.faults = newFaults(s)
	w.Note("", "%s", s)
	return s
}

func (s *scenario) String() string {
	return fmt.Sprintf("%d nodes, durable %v, %s, max_payload %d, %d transactions of %+v, faults %+v",
		len(s.slots), s.durable, s.policy, s.MaxPayload, s.left, s.workload, s.faults.plan)
}

func (s *scenario) newHost(name string) *Host {
	return &Host{Name: name, Skew: pick(s.World, 0, 0, s.Between(-time.Second, time.Second))}
}

func (s *scenario) addBranch(hostName string, cfg branch.Config) {
	host := s.newHost(hostName)
	s.add(&slot{isBranch: true, start: func() *Process { return s.StartBranch(host, cfg) }})
}

func (s *scenario) add(sl *slot) {
	sl.Process = sl.start()
	s.slots = append(s.slots, sl)
}

func (s *scenario) revive(sl *slot) {
	if !sl.Alive() {
		s.Note(sl.Name, "starts")
		sl.Process = sl.start()
	}
}

// driver is a client that runs several transactions at a time, each after the last of its lane.
type driver struct {
	*scenario
	host       *Host
	spread     bool
	lanes      int
	client     *Client
	open       []*Txn        // by lane; nil while it has none
	readsUntil time.Duration // until when it only reads
	done       []int         // the lanes that found no more work
}

func (d *driver) start() {
	d.client, d.open, d.done = d.StartClient(d.host, d.spread), make([]*Txn, d.lanes), nil
	for lane := range d.lanes {
		d.later(func() { d.next(lane) })
	}
}

// later calls f after a moment's thought, unless the client dies first.
func (d *driver) later(f func()) {
	client, thought := d.client, d.Between(0, time.Millisecond)
	if d.Chance(d.faults.plan.dawdle) || d.now < d.faults.slowUntil {
		thought = d.Between(0, 1500*time.Millisecond)
	}
	d.After(thought, func() {
		if client.Alive() {
			f()
		}
	})
}

func (d *driver) next(lane int) {
	if d.open[lane] = nil; d.left > 0 {
		d.left--
		plan := d.workload.Next(d.Rand)
		if d.now < d.readsUntil && !d.workload.Ordered {
			audit := d.workload.Audit().Ops
			plan.Ops = audit[:1+d.Rand.IntN(len(audit))]
		}
		d.run(lane, plan, 0)
	} else {
		d.done = append(d.done, lane)
	}
}

// extend adds transactions to the workload.
func (s *scenario) extend(n int) {
	s.left += n
	for _, d := range s.drivers {
		for _, lane := range d.done {
			d.later(func() { d.next(lane) })
		}
		d.done = nil
	}
}

func (d *driver) run(lane int, plan history.Plan, age int64) {
	t := d.client.Begin(age)
	t.Client, d.open[lane], d.txns = len(d.txns), t, append(d.txns, t)
	t.OnEnd = func() {
		d.judge(t, plan.Whole)
		d.later(func() {
			if f := t.Failure; f != nil && (f.Cause == bus.Wounded || f.Cause == bus.Deadlock) && d.Chance(0.6) {
				d.run(lane, plan, t.Age())
			} else {
				d.next(lane)
			}
		})
	}
	end := bus.EndAbort
	if plan.Commit {
		end = bus.EndCommit
	}
	if d.Chance(d.faults.plan.cancel) {
		d.After(d.Between(0, 3*time.Millisecond), pick(d.World, t.Cancel, t.Cancel, t.Abandon))
	}
	if plan.Whole {
		t.Submit(end, plan.Ops...)
		return
	}
	rest := plan.Ops
	step := func() {
		n := min(len(rest), 1)
		if !d.workload.Ordered && d.Chance(0.25) {
			n = min(len(rest), 2)
		}
		if n == 0 {
			t.Submit(end)
			return
		}
		t.Submit(bus.EndOpen, rest[:n]...)
		rest = rest[n:]
	}
	if t.OnReply = func() { d.later(step) }; d.Chance(0.3) {
		t.Submit(bus.EndOpen)
	} else {
		step()
	}
}

func (d *driver) idle() bool {
	for _, t := range d.open {
		if t != nil {
			return false
		}
	}
	return true
}

// judge checks that a transaction's end has a cause that this scenario can give it.
func (s *scenario) judge(t *Txn, whole bool) {
	f := t.Failure
	if f == nil {
		return
	}
	lostFight := f.Cause == bus.Wounded || f.Cause == bus.Deadlock
	switch {
	case f.Cause == bus.Deadlock && (s.policy != bus.Detect || s.workload.Ordered), f.Cause == bus.Wounded && s.policy == bus.Detect:
		s.Failf("a transaction was aborted without a deadlock: %s", t)
	case lostFight && whole && t.Standing == bus.Aborted:
		s.Failf("a whole transaction was not retried: %s", t)
	case f.Cause == bus.Invalid || f.Cause == bus.TooLarge || f.Cause == bus.StaleView:
		s.Failf("a valid transaction was refused: %s", t)
	case s.faults.plan.calm && (f.Cause == bus.Unavailable || f.Cause == bus.UnknownBranch):
		s.Failf("a transaction failed without any fault: %s", t)
	}
}
