package sim

import (
	"slices"
	"time"
)

// load is the clients that run the workload: drivers, which have a session, and senders, which have none.
type load struct {
	pace    *pace
	drivers []*driver
	senders []*sender
}

// clientEnv is what each of those clients works with.
type clientEnv struct {
	*World
	settings  *settings
	pace      *pace
	recording *recording
	judge     *judge
}

// pace is how much the clients still have to do, and how fast they go.
type pace struct {
	world *World
	left  int // transactions still to start
	// A client takes long over its next step with slowChance, and always before slowUntil.
	slowChance float64
	slowUntil  time.Duration
	// snapshotReadAt is when a sender last read from a snapshot that a coordinator keeps between requests.
	snapshotReadAt time.Duration
}

// thinkTime is how long a client takes before its next step.
func (p *pace) thinkTime() time.Duration {
	if p.world.Chance(p.slowChance) || p.world.now < p.slowUntil {
		return p.world.Between(0, 1500*time.Millisecond)
	}
	return p.world.Between(0, time.Millisecond)
}

func newLoad(w *World, s *settings) *load {
	return &load{pace: &pace{world: w, left: s.transactions, slowChance: s.faults.dawdle}}
}

func (l *load) start() {
	for _, d := range l.drivers {
		d.start()
	}
	for _, s := range l.senders {
		s.resume()
	}
}

// extend adds transactions to the workload.
func (l *load) extend(n int) {
	l.pace.left += n
	for _, d := range l.drivers {
		d.resume()
	}
	for _, s := range l.senders {
		s.resume()
	}
}

// finished reports whether every transaction of the workload has ended.
func (l *load) finished() bool {
	return l.pace.left == 0 && !slices.ContainsFunc(l.drivers, (*driver).busy) && !slices.ContainsFunc(l.senders, (*sender).busy)
}

// driverOf returns nil for a process that is no driver's client.
func (l *load) driverOf(p *Process) *driver {
	for _, d := range l.drivers {
		if d.client != nil && d.client.Process == p {
			return d
		}
	}
	return nil
}
