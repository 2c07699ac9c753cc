package sim

import (
	"time"

	"github.com/txbus/txbus/internal/node"
)

// faults decides when to inject a fault while the workload runs, and which. A transaction takes milliseconds and a fault lasts
// seconds, so faults at random times would seldom meet a commit half done. They are set off by its messages and appends instead,
// and hit the sender or the receiver.
type faults struct {
	*World
	settings *settings
	cluster  *cluster
	load     *load
	monitor  *monitor

	network   *networkFaults
	processes *processFaults
	stateLoss *lossFaults
	streams   *streamFaults
	deploy    *deploy
	oneLink   *oneLink
	operator  *operator

	left  int // still to inject
	ended bool
}

func newFaults(c *cluster, l *load, m *monitor) *faults {
	w, s := c.World, c.settings
	f := &faults{World: w, settings: s, cluster: c, load: l, monitor: m, left: s.faults.strikes}
	f.network = &networkFaults{World: w, cluster: c, load: l, heldUntil: map[*Process]time.Duration{}}
	f.processes = &processFaults{World: w, settings: s, cluster: c, load: l, onRestart: f.network.repeatRecent}
	f.operator = &operator{World: w, cluster: c, monitor: m}
	f.stateLoss = &lossFaults{World: w, settings: s, cluster: c, losses: c.losses, monitor: m, processes: f.processes, operator: f.operator}
	f.streams = &streamFaults{World: w, settings: s}
	f.deploy = &deploy{World: w, settings: s, cluster: c, load: l, processes: f.processes}
	f.oneLink = &oneLink{World: w, cluster: c, load: l}
	return f
}

func (f *faults) begin() {
	plan, n, d := &f.settings.faults, &f.Net, &f.JetStream
	n.Loss, n.Repeat, n.Delay = plan.loss, plan.repeat, plan.delay
	n.MaxDelay = pick(f.World, 300*time.Millisecond, 2*time.Second, 6*time.Second)
	d.Timeout, d.Stale = plan.logTimeout, plan.logStale
	n.Intercept, d.OnAppend = f.onMessage, f.onAppend
	if plan.repeat > 0 {
		f.monitor.onForget = f.network.repeatRecent
	}
	f.monitor.onVerdict = sometimes(f.World, 3*plan.cancel, f.cancelDuringInquiry)
}

// end stops all faults, and restarts what is down.
func (f *faults) end() {
	f.Note("", "faults stop")
	f.ended, f.network.ended, f.deploy.ended, f.oneLink.ended = true, true, true, true
	f.load.pace.slowChance = 0
	f.Net.Heal()
	f.JetStream.Heal()
	f.cluster.reviveAll()
}

// quietAt returns when the faults that outlast end, such as a pause, are all over.
func (f *faults) quietAt() time.Duration {
	return max(f.network.quietAt, f.processes.quietAt, f.stateLoss.quietAt)
}

func (f *faults) onMessage(from, to *Process, packet *node.Packet, deliver func()) (intercepted bool) {
	f.operator.mayAbort()
	if f.left > 0 && f.Chance(f.settings.faults.chance) {
		f.inject(pick(f.World, from, to), pick(f.World, from, to))
	}
	return f.network.intercept(from, to, packet, deliver)
}

func (f *faults) onAppend(p *Process) {
	if sl := f.cluster.slotOf(p); sl != nil && f.Chance(f.settings.faults.strays) {
		f.After(f.Between(0, time.Millisecond), func() { f.streams.addStraysToLog(sl.branch) })
	}
	if f.left > 0 && f.Chance(f.settings.faults.chance) {
		f.After(f.Between(0, time.Millisecond), func() { f.inject(p, p) })
	}
}

// cancelDuringInquiry has a client give up transactions while it is asking the branches how one has ended.
func (f *faults) cancelDuringInquiry(p *Process) {
	d := f.load.driverOf(p)
	if d == nil {
		return
	}
	for _, t := range d.open {
		if t != nil && f.Chance(0.5) {
			f.After(0, pick(f.World, t.Cancel, t.Abandon))
		}
	}
}

// inject hits a process with a fault of the plan. Other is the far end, for a fault between two; it may be the same process.
func (f *faults) inject(p, other *Process) {
	switch plan := &f.settings.faults; {
	case f.ended || f.left == 0 || !p.Alive():
	case plan.oneLink:
		if f.oneLink.cut(p, other) {
			f.left--
		}
	case plan.deploy:
		if f.deploy.restart(p) {
			f.left--
		}
	default:
		f.left--
		f.injectAny(p, other)
	}
}

func (f *faults) injectAny(p, other *Process) {
	plan, sl, length := &f.settings.faults, f.cluster.slotOf(p), f.drawLength()
	if plan.splits && f.left == plan.strikes-1 {
		f.network.split()
		return
	}
	injected := sl != nil && f.stateLoss.mayInject(sl, length) || f.streams.mayInject(length) || f.streams.mayAddStrayChanges()
	if !injected {
		f.injectTransient(p, other, length)
	}
}

// drawLength is mostly either well short of the time that it takes to suspect a node, or just beyond it.
func (f *faults) drawLength() time.Duration {
	return pick(f.World, f.Between(0, 20*time.Millisecond), f.Between(0, time.Second),
		f.Between(3*time.Second, 5*time.Second), f.Between(3*time.Second, 5*time.Second), f.Between(5*time.Second, 11*time.Second))
}

// injectTransient injects a fault that loses nothing but messages and time.
func (f *faults) injectTransient(p, other *Process, d time.Duration) {
	sl := f.cluster.slotOf(p)
	switch n := f.Rand.IntN(22); {
	case n < 2:
		f.network.split()
	case n < 4:
		f.network.holdMessages(p, d)
	case n < 8:
		f.processes.crash(p, d)
	case n < 9:
		f.processes.stop(p)
	case n < 12:
		f.processes.pause(p, d)
	case n < 14:
		f.Note(p.Name, "is cut off for %v", d)
		f.Net.Partition(p.Host, nil, d)
	case n < 17:
		f.network.cutOneWay(p.Host, other.Host, d)
	case n < 18 && sl != nil && sl.branch != "" && f.settings.durable:
		f.Note(p.Name, "cannot reach its log for %v", d)
		f.JetStream.Outage(p.Host, d)
	case n < 20:
		f.processes.stepClock(p.Host)
	case n < 21:
		f.processes.stop(p)
	default:
		f.Note("", "a setting of JetStream's puts appends at risk for %v", d)
		f.JetStream.Hazard = "its stream may drop entries"
		f.After(d, func() { f.JetStream.Hazard = "" })
	}
}
