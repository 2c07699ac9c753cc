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
	plan      faultPlan
	left      int
	healed    bool
	slowUntil time.Duration // until when clients take their time
	quietAt   time.Duration // when the last pause or stall ends

	stalled map[*Process]time.Duration // until when its transactions' messages are held up
	recent  []sent                     // the latest of those, to be repeated to a node that has restarted
}

type sent struct {
	to     *Host
	packet *node.Packet
}

type faultPlan struct {
	calm                 bool // none at all
	strikes              int
	chance               float64 // of a strike, for each message and append
	loss, repeat, delay  float64
	logTimeout, logStale float64
	dawdle, cancel       float64 // the chances that a client thinks for long, and that it gives up
	amnesia              bool    // branches in memory may crash
}

func newFaults(s *scenario) faults {
	w := s.World
	plan := faultPlan{calm: w.Chance(0.1), cancel: pick(w, 0, 0, 0.15)}
	if !plan.calm {
		plan.strikes, plan.chance = pick(w, 0, 1, 2, 2, 3, 3, 5), pick(w, 0.02, 0.05, 0.2)
		plan.loss, plan.repeat, plan.delay = pick(w, 0, 0, 0.02, 0.15), pick(w, 0, 0.03, 0.2), pick(w, 0, 0.03, 0.15)
		plan.logTimeout, plan.logStale = pick(w, 0, 0, 0.02, 0.15), pick(w, 0, 0.5)
		plan.dawdle, plan.amnesia = pick(w, 0, 0.02, 0.1), w.Chance(0.2)
	}
	return faults{scenario: s, plan: plan, left: plan.strikes, stalled: map[*Process]time.Duration{}}
}

func (f *faults) begin() {
	n, d := &f.Net, &f.Disk
	n.Loss, n.Repeat, n.Delay, n.MaxDelay = f.plan.loss, f.plan.repeat, f.plan.delay, pick(f.World, 300*time.Millisecond, 2*time.Second, 6*time.Second)
	d.Timeout, d.Stale = f.plan.logTimeout, f.plan.logStale
	n.Intercept = func(from, to *Process, packet *node.Packet, deliver func()) bool {
		if f.left > 0 && f.Chance(f.plan.chance) {
			f.strike(pick(f.World, from, to), pick(f.World, from, to))
		}
		f.recent = append(f.recent[max(len(f.recent)-recentSent, 0):], sent{to.Host, packet})
		if f.now < f.stalled[from] {
			f.After(f.stalled[from]-f.now, deliver)
		}
		return f.now < f.stalled[from]
	}
	d.OnAppend = func(p *Process) {
		if f.left > 0 && f.Chance(f.plan.chance) {
			f.After(f.Between(0, time.Millisecond), func() { f.strike(p, p) })
		}
	}
}

// end stops all faults, and restarts what is down.
func (f *faults) end() {
	f.Note("", "faults stop")
	f.healed, f.plan.dawdle = true, 0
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
	if f.healed || !p.Alive() {
		return
	}
	f.left--
	d := f.length()
	switch n := f.Rand.IntN(20); {
	case n < 2:
		f.split()
	case n < 4:
		f.Note(p.Name, "has all but its heartbeats held up for %v", d)
		f.stalled[p], f.quietAt = f.now+d, max(f.quietAt, f.now+d+time.Millisecond)
	case n < 9:
		f.crash(p, d)
	case n < 12:
		f.Note(p.Name, "pauses for %v", d)
		f.quietAt = max(f.quietAt, f.now+d)
		p.Pause(d)
	case n < 14:
		f.Note(p.Name, "is cut off for %v", d)
		f.Net.Cut(p.Host, nil, d)
		f.Net.Cut(nil, p.Host, d)
	case n < 17:
		from, to := p.Host, other.Host
		if from == to && f.Chance(0.5) {
			from = nil
		} else if from == to {
			to = nil
		}
		f.Note(p.Name, "loses messages for %v, from %s to %s", d, nameOf(from), nameOf(to))
		f.Net.Cut(from, to, d)
	case n < 18 && f.durable && slices.ContainsFunc(f.slots, func(sl *slot) bool { return sl.Process == p && sl.isBranch }):
		f.Note(p.Name, "cannot reach its log for %v", d)
		f.Disk.Outage(p.Host, d)
	case n < 19:
		p.Skew += f.Between(-time.Hour, time.Hour)
		f.Note(p.Name, "has its clock set %v off", p.Skew)
	default:
		f.stop(p, d)
	}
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
			f.Net.Cut(a, b, d)
			f.Net.Cut(b, a, d)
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

// slotOf returns the slot of a node that may be taken down, or nil.
func (f *faults) slotOf(p *Process) *slot {
	at := slices.IndexFunc(f.slots, func(sl *slot) bool { return sl.Process == p })
	if at < 0 {
		return nil
	}
	if f.slots[at].isBranch && !f.durable {
		if !f.plan.amnesia {
			return nil
		}
		f.amnesia = true
	}
	return f.slots[at]
}

func (f *faults) crash(p *Process, down time.Duration) {
	if sl := f.slotOf(p); sl != nil {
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
			p.Crash()
			for _, t := range d.open {
				if t != nil {
					t.Orphan()
				}
			}
			f.After(0, d.start)
		}
	}
}

// haunt gives a node that has restarted late copies of what its predecessor was sent.
func (f *faults) haunt(p *Process) {
	for _, s := range f.recent {
		if !f.healed && s.to == p.Host && f.Chance(0.5) && slices.ContainsFunc(f.Net.subs[s.packet.Subject], func(s subscriber) bool { return s.Process == p }) {
			f.Net.send(p, s.packet, f.Between(time.Millisecond, 20*time.Millisecond))
		}
	}
}

// stop is SIGTERM.
func (f *faults) stop(p *Process, down time.Duration) {
	if sl := f.slotOf(p); sl != nil {
		f.Note(p.Name, "is told to stop")
		p.OnExit = func(error) { f.After(min(down, time.Second), func() { f.revive(sl) }) }
		f.After(0, func() { p.Do(func() { p.Machine.Stop(p.Now()) }) })
	}
}
