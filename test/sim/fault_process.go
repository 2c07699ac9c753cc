package sim

import "time"

// processFaults crashes, stops and pauses nodes and clients, and makes their clocks jump.
type processFaults struct {
	*World
	settings *settings
	cluster  *cluster
	load     *load
	// onRestart is told of a node that is due back after a crash.
	onRestart func(*Process)

	quietAt time.Duration // when the last pause or stop is over
}

// restartable returns the slot of a node that may be taken down, or nil.
func (f *processFaults) restartable(p *Process) *slot {
	sl := f.cluster.slotOf(p)
	if sl == nil || sl.branch != "" && !f.settings.durable && !f.settings.faults.amnesia {
		return nil
	}
	return sl
}

func (f *processFaults) crash(p *Process, down time.Duration) {
	if sl := f.restartable(p); sl != nil {
		f.Note(p.Name, "crashes")
		p.Crash()
		f.After(down, func() {
			f.cluster.revive(sl)
			f.onRestart(sl.Process)
		})
	}
	if d := f.load.driverOf(p); d != nil {
		f.Note(p.Name, "crashes")
		d.crash()
	}
}

// stop is SIGTERM, or a client's Close.
func (f *processFaults) stop(p *Process) {
	if f.load.driverOf(p) != nil || f.restartable(p) != nil {
		f.Note(p.Name, "is told to stop")
		f.quietAt = max(f.quietAt, f.now+2*time.Second)
		f.After(0, p.Stop)
	}
}

func (f *processFaults) pause(p *Process, d time.Duration) {
	f.Note(p.Name, "pauses for %v", d)
	f.quietAt = max(f.quietAt, f.now+d)
	p.Pause(d)
}

// stepClock makes a host's wall clock jump, or JetStream's if the plan says so.
func (f *processFaults) stepClock(h *Host) {
	most := pick(f.World, time.Hour, 50*time.Hour)
	step := f.Between(-most, most)
	if f.settings.faults.jetStreamSteps {
		f.JetStream.Skew += step
		f.Note("", "JetStream has its clock set %v off", f.JetStream.Skew)
		return
	}
	h.Skew += step
	f.Note(h.Name, "has its clock set %v off", h.Skew)
}
