package sim

import (
	"slices"
	"time"

	"github.com/txbus/txbus/internal/node"
)

const recentSent = 64

// faults strikes while transactions run. A transaction takes milliseconds and a fault lasts seconds, so faults
// at random times would seldom meet a commit half done. They are set off by its messages and appends instead,
// and hit the sender or the receiver.
type faults struct {
	*scenario
	plan       faultPlan
	left       int
	healed     bool
	restarting bool          // a step of a deploy is under way
	slowUntil  time.Duration // until when clients take their time
	quietAt    time.Duration // when the last pause or stall ends
	cutLink    []*Host       // in a plan of one link, its two ends

	stalled map[*Process]time.Duration // until when its transactions' messages are held up
	recent  []sent                     // the latest of those, to be repeated to a node that has restarted or forgotten
}

type sent struct {
	to     *Host
	packet *node.Packet
}

type faultPlan struct {
	calm                 bool // none at all
	oneLink              bool // none but one cut link, which stays cut until the cluster has shown that it can do without
	deploy               bool // none but planned restarts: see deploy.go
	splits               bool // the first strike gives branches two owners
	strikes              int
	chance               float64 // of a strike, for each message and append
	loss, repeat, delay  float64
	logTimeout, logStale float64
	strays               float64 // the chance that an append meets a stranger's message, about then
	dawdle, cancel       float64 // the chances that a client thinks for long, and that it gives up
	standbys             float64 // the chance that a durable branch has one
	amnesia              bool    // branches in memory may restart
	logLoss, forget      bool    // logs may be lost, and a branch forgotten
	// Keys outlive the steps of JetStream's clock, or those of the hosts', and nothing is promised of both together.
	jetStreamSteps bool
}

// gentle reports whether nothing is lost or slow, but on one link.
func (p *faultPlan) gentle() bool { return p.calm || p.oneLink || p.deploy }

func (p *faultPlan) mayLose() bool { return p.amnesia || p.logLoss || p.forget }

func newFaults(s *scenario) faults {
	w := s.World
	plan := faultPlan{cancel: pick(w, 0, 0, 0.15), standbys: 0.4, chance: pick(w, 0.02, 0.05, 0.2)}
	switch n := w.Rand.IntN(100); {
	case n < 10:
		plan.calm = true
	case n < 16:
		plan.oneLink, plan.strikes, plan.standbys = true, 1, 0
	case n >= 92:
		plan.deploy, plan.strikes, plan.standbys = true, pick(w, 2, 4, 8), 1
	default:
		plan.strikes = pick(w, 0, 1, 2, 2, 3, 3, 5)
		plan.loss, plan.repeat, plan.delay = pick(w, 0, 0, 0.02, 0.15), pick(w, 0, 0.03, 0.2), pick(w, 0, 0.03, 0.15)
		plan.logTimeout, plan.logStale = pick(w, 0, 0, 0.02, 0.15), pick(w, 0, 0.5)
		plan.dawdle = pick(w, 0, 0.02, 0.1)
		plan.amnesia, plan.logLoss, plan.forget = w.Chance(0.25), w.Chance(0.15), w.Chance(0.06)
		plan.jetStreamSteps, plan.strays = w.Chance(0.2), pick(w, 0, 0, 0.03, 0.25)
		if n < 24 {
			plan.splits, plan.standbys = true, 1
			plan.strikes++
		}
	}
	return faults{scenario: s, plan: plan, left: plan.strikes, stalled: map[*Process]time.Duration{}}
}

func (f *faults) begin() {
	n, d := &f.Net, &f.Disk
	n.Loss, n.Repeat, n.Delay = f.plan.loss, f.plan.repeat, f.plan.delay
	n.MaxDelay = pick(f.World, 300*time.Millisecond, 2*time.Second, 6*time.Second)
	d.Timeout, d.Stale = f.plan.logTimeout, f.plan.logStale
	n.Intercept = f.intercept
	if f.plan.repeat > 0 {
		f.monitor.onForget = f.haunt
	}
	f.monitor.onVerdict = sometimes(f.World, 3*f.plan.cancel, f.losePatience)
	d.OnAppend = func(p *Process) {
		if sl := f.slotOf(p); sl != nil && f.Chance(f.plan.strays) {
			f.After(f.Between(0, time.Millisecond), func() { f.intrude(sl.branch) })
		}
		if f.left > 0 && f.Chance(f.plan.chance) {
			f.After(f.Between(0, time.Millisecond), func() { f.strike(p, p) })
		}
	}
}

func (f *faults) intercept(from, to *Process, packet *node.Packet, deliver func()) bool {
	f.operator.mayAbort()
	if f.left > 0 && f.Chance(f.plan.chance) {
		f.strike(pick(f.World, from, to), pick(f.World, from, to))
	}
	if isTextRequest(packet) {
		return false
	}
	f.recent = append(f.recent[max(len(f.recent)-recentSent, 0):], sent{to.Host, packet})
	if f.now < f.stalled[from] {
		f.After(f.stalled[from]-f.now, deliver)
	}
	return f.now < f.stalled[from]
}

// losePatience has a client give up its transactions while it is asking how one has ended.
func (f *faults) losePatience(p *Process) {
	for _, d := range f.drivers {
		for _, t := range d.open {
			if t != nil && d.client.Process == p && f.Chance(0.5) {
				f.After(0, pick(f.World, t.Cancel, t.Abandon))
			}
		}
	}
}

// end stops all faults, and restarts what is down.
func (f *faults) end() {
	f.Note("", "faults stop")
	f.healed = true
	f.Net.Heal()
	f.Disk.Heal()
	for _, sl := range f.slots {
		f.revive(sl)
	}
}

// length is mostly either well short of the time to suspect a node, or just beyond it.
func (f *faults) length() time.Duration {
	return pick(f.World, f.Between(0, 20*time.Millisecond), f.Between(0, time.Second),
		f.Between(3*time.Second, 5*time.Second), f.Between(3*time.Second, 5*time.Second), f.Between(5*time.Second, 11*time.Second))
}

func (f *faults) strike(p, other *Process) {
	if f.healed || f.left == 0 || !p.Alive() {
		return
	}
	if f.plan.oneLink {
		f.cutOneLink(p, other)
		return
	}
	if f.plan.deploy {
		f.restart(p)
		return
	}
	f.left--
	sl, d := f.slotOf(p), f.length()
	switch {
	case f.plan.splits && f.left == f.plan.strikes-1:
		f.split()
	case sl != nil && f.losses.strike(sl, d), f.relays.strike(d), f.intrudeOnChanges():
	default:
		f.disturb(p, other, d)
	}
}

// disturb strikes with a fault that loses nothing but messages and time.
func (f *faults) disturb(p, other *Process, d time.Duration) {
	sl := f.slotOf(p)
	switch n := f.Rand.IntN(22); {
	case n < 2:
		f.split()
	case n < 4:
		f.Note(p.Name, "has all but its heartbeats held up for %v", d)
		f.stalled[p], f.quietAt = f.now+d, max(f.quietAt, f.now+d+time.Millisecond)
	case n < 8:
		f.crash(p, d)
	case n < 9:
		f.stop(p)
	case n < 12:
		f.Note(p.Name, "pauses for %v", d)
		f.quietAt = max(f.quietAt, f.now+d)
		p.Pause(d)
	case n < 14:
		f.Note(p.Name, "is cut off for %v", d)
		f.Net.Part(p.Host, nil, d)
	case n < 17:
		f.cutOneWay(p.Host, other.Host, d)
	case n < 18 && sl != nil && sl.branch != "" && f.durable:
		f.Note(p.Name, "cannot reach its log for %v", d)
		f.Disk.Outage(p.Host, d)
	case n < 20:
		f.stepClock(p.Host)
	case n < 21:
		f.stop(p)
	default:
		f.Note("", "a setting of JetStream's puts appends at risk for %v", d)
		f.Disk.Hazard = "its stream may drop entries"
		f.After(d, func() { f.Disk.Hazard = "" })
	}
}

func (f *faults) cutOneWay(from, to *Host, d time.Duration) {
	if from == to && f.Chance(0.5) {
		from = nil
	} else if from == to {
		to = nil
	}
	f.Note("", "messages from %s to %s are lost for %v", nameOf(from), nameOf(to), d)
	f.Net.Cut(from, to, d)
}

func (f *faults) stepClock(h *Host) {
	most := pick(f.World, time.Hour, 50*time.Hour)
	step := f.Between(-most, most)
	if f.plan.jetStreamSteps {
		f.Disk.Skew += step
		f.Note("", "JetStream has its clock set %v off", f.Disk.Skew)
		return
	}
	h.Skew += step
	f.Note(h.Name, "has its clock set %v off", h.Skew)
}

// split divides the hosts in two for long enough that a branch gets an owner on each side, while both can reach
// its log. The clients slow down, so that they still have work then.
func (f *faults) split() {
	d := f.Between(5*time.Second, 9*time.Second)
	var sides [2][]*Host
	side, fair := f.Rand.IntN(2), f.Chance(0.7)
	// Neighbours in the list are of one kind, so taking turns gives each side one of each.
	deal := func(h *Host) int {
		if side = 1 - side; !fair {
			side = f.Rand.IntN(2)
		}
		sides[side] = append(sides[side], h)
		f.Note(h.Name, "is on side %d of a split for %v", side, d)
		return side
	}
	for _, sl := range f.slots {
		deal(sl.Host)
	}
	// A former owner finds out at its first append, so only readers can meet it for long.
	readers := f.Rand.IntN(3)
	for _, driver := range f.drivers {
		if deal(driver.host) == readers {
			driver.readsUntil = f.now + d
		}
	}
	for _, a := range sides[0] {
		for _, b := range sides[1] {
			f.Net.Part(a, b, d)
		}
	}
	f.slowUntil = f.now + d
	f.extend(24)
}

func nameOf(h *Host) string {
	if h == nil {
		return "anywhere"
	}
	return h.Name
}

// mayRestart returns the slot of a node that may be taken down, or nil.
func (f *faults) mayRestart(p *Process) *slot {
	sl := f.slotOf(p)
	if sl == nil || sl.branch != "" && !f.durable && !f.plan.amnesia {
		return nil
	}
	return sl
}

func (f *faults) crash(p *Process, down time.Duration) {
	if sl := f.mayRestart(p); sl != nil {
		f.Note(p.Name, "crashes")
		p.Crash()
		f.After(down, func() {
			f.revive(sl)
			f.haunt(sl.Process)
		})
	}
	for _, d := range f.drivers {
		if d.client != nil && d.client.Process == p {
			f.Note(p.Name, "crashes")
			d.crash()
		}
	}
}

// haunt gives a node late copies of what it or its predecessor was sent.
func (f *faults) haunt(p *Process) {
	for _, s := range f.recent {
		if !f.healed && s.to == p.Host && f.Chance(0.5) && slices.ContainsFunc(f.Net.subs[s.packet.Subject], func(s subscriber) bool { return s.Process == p }) {
			f.Net.send(p, s.packet, f.Between(time.Millisecond, 20*time.Millisecond))
		}
	}
}

// stop is SIGTERM, or a client's Close.
func (f *faults) stop(p *Process) {
	isClient := slices.ContainsFunc(f.drivers, func(d *driver) bool { return d.client != nil && d.client.Process == p })
	if isClient || f.mayRestart(p) != nil {
		f.Note(p.Name, "is told to stop")
		f.quietAt = max(f.quietAt, f.now+2*time.Second)
		f.After(0, p.Stop)
	}
}

// dawdle returns the chance that a client now thinks for long. The plan keeps its own, which the judge goes by.
func (f *faults) dawdle() float64 {
	if f.healed {
		return 0
	}
	return f.plan.dawdle
}
