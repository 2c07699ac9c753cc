package sim

import (
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/history"
)

const (
	// faultTime is how long faults go on, unless the workload ends first.
	faultTime = 25 * time.Second
	// settleTime is how long everything may take to end once they have stopped.
	settleTime = time.Minute
	// checkTime is real time, and far more than any history has needed.
	checkTime = time.Minute
)

// Stats counts how transactions ended.
type Stats struct{ Committed, Aborted, Unknown int }

// Add adds other's counts.
func (s *Stats) Add(other Stats) {
	s.Committed, s.Aborted, s.Unknown = s.Committed+other.Committed, s.Aborted+other.Aborted, s.Unknown+other.Unknown
}

// Run plays the scenario that the world's seed picks. It checks safety: the history is strictly serializable.
// And it checks liveness: once faults stop, every transaction ends, and no lock or memory of one is left.
func Run(w *World) (stats Stats, err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("at %v: panic: %v\n%s", w.now, r, debug.Stack())
		}
	}()
	s := newScenario(w)
	s.play()
	txns := make([]history.Txn, len(s.txns))
	for i, t := range s.txns {
		switch txns[i] = t.Txn; t.Standing {
		case bus.Committed:
			stats.Committed++
		case bus.Aborted:
			stats.Aborted++
		default:
			stats.Unknown++
		}
	}
	if w.err != nil || s.amnesia {
		return stats, w.err
	}
	if err := history.Check(txns, checkTime); err != nil {
		return stats, fmt.Errorf("%w:\n%s", err, describe(txns))
	}
	return stats, nil
}

func describe(txns []history.Txn) string {
	var b strings.Builder
	for i := range txns {
		fmt.Fprintf(&b, "  %12v %12v  %s\n", time.Duration(txns[i].Call), time.Duration(txns[i].Return), &txns[i])
	}
	return b.String()
}

func (s *scenario) play() {
	auditor := s.StartClient(&Host{Name: "auditor"}, false)
	// The audit commits only when every branch is up.
	s.insist(auditor, s.workload.Audit())
	s.insist(auditor, s.workload.Opening(s.Rand))
	s.faults.begin()
	for _, d := range s.drivers {
		d.start()
	}
	finished := func() bool {
		return s.left == 0 && !slices.ContainsFunc(s.drivers, func(d *driver) bool { return !d.idle() })
	}
	if s.RunUntil(faultTime, finished) && s.Chance(0.3) {
		s.RunFor(s.Between(0, 6*time.Second)) // what the workload has left behind meets faults too
	}
	s.faults.end()
	if !s.RunUntil(settleTime, finished) {
		s.Failf("a transaction has not ended, %v after the faults", settleTime)
	}
	// Late messages and appends get their chance to do harm before anything is checked.
	s.RunFor(max(s.Net.lastCopy, s.Disk.lastLate, s.faults.quietAt, s.now) - s.now)
	if s.durable && s.Chance(0.3) {
		s.Note("", "everything crashes")
		for _, sl := range s.slots {
			if sl.isBranch || s.Chance(0.5) {
				sl.Crash()
				s.revive(sl)
			}
		}
	}
	s.insist(auditor, s.workload.Audit())
	for deadline := s.now + settleTime; s.err == nil && s.Leftovers() != ""; s.RunFor(250 * time.Millisecond) {
		if s.now > deadline {
			s.Failf("%s, %v after the last transaction", s.Leftovers(), settleTime)
		}
	}
}

// insist runs a whole transaction until it commits.
func (s *scenario) insist(c *Client, plan history.Plan) {
	for deadline := s.now + settleTime; s.err == nil; s.RunFor(100 * time.Millisecond) {
		t := c.Begin(0)
		t.Client, s.txns = len(s.txns), append(s.txns, t)
		t.Submit(bus.EndCommit, plan.Ops...)
		if s.RunUntil(deadline-s.now, t.Ended); t.Standing == bus.Committed {
			return
		}
		if s.now >= deadline {
			s.Failf("without faults, a transaction does not commit within %v: %s", settleTime, t)
		}
	}
}
