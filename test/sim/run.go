package sim

import (
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/tools/history"
)

const (
	// faultTime is how long faults go on, unless the workload ends first.
	faultTime = 25 * time.Second
	// settleTime is how long everything may take to end once they have stopped.
	settleTime = time.Minute
)

// Stats counts how transactions ended.
type Stats struct{ Committed, Aborted, Unknown int }

// Add adds other's counts.
func (s *Stats) Add(other Stats) {
	s.Committed += other.Committed
	s.Aborted += other.Aborted
	s.Unknown += other.Unknown
}

// Run plays the scenario that the world's seed picks. It checks safety: the history is strictly serializable.
// And it checks liveness: once faults stop, every transaction ends, and no lock or memory of one is left.
func Run(w *World) (Stats, error) {
	return w.unlessHung(func() (Stats, error) { return run(w) })
}

func run(w *World) (stats Stats, err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("at %v: panic: %v\n%s", w.now, r, debug.Stack())
		}
	}()
	s := newScenario(w)
	settledAt := s.play()
	for _, r := range s.records {
		switch r.Standing {
		case bus.Committed:
			stats.Committed++
		case bus.Aborted:
			stats.Aborted++
		default:
			stats.Unknown++
		}
	}
	if w.err != nil {
		return stats, w.err
	}
	txns := s.history(settledAt)
	if err := s.relays.check(txns); err != nil {
		return stats, err
	}
	for i := range txns {
		txns[i] = txns[i].OnKeys()
	}
	if err := s.check(txns); err != nil {
		return stats, err
	}
	s.playEpisode()
	return stats, w.err
}

// play returns when the last transaction was forgotten.
func (s *scenario) play() (settledAt time.Duration) {
	auditor := s.StartClient(&Host{Name: "auditor"}, false)
	// The audit commits only when every branch is up.
	s.insist(auditor, s.audit(), settleTime)
	s.insist(auditor, s.workload.Opening(s.Rand), settleTime)
	for _, ops := range s.inherited {
		s.runNow(auditor, ops, bus.EndCommit, settleTime)
	}
	s.relays.begin()
	s.runWorkload()
	// Late messages and appends get their chance to do harm before anything is checked.
	s.RunFor(max(s.Net.lastCopy, s.Disk.lastLate, s.faults.quietAt, s.now) - s.now)
	if s.Chance(0.3) {
		s.crashAll()
	}
	if s.shrunk("journal.sliceBytes") {
		s.After(settleTime/2, s.raiseFullLogs)
	}
	s.resendKeyed(auditor, bus.EndCommit)
	s.insist(auditor, s.audit(), settleTime)
	s.awaitLeftovers()
	settledAt = s.now
	if s.lifetime > 0 {
		s.RunFor(s.lifetime + expiryTime)
		s.resendKeyed(auditor, bus.EndAbort)
	}
	if s.workload.Ledger > 0 {
		s.outliveExpiries(auditor)
	}
	if s.faults.plan.calm {
		s.drainAccounts(auditor)
		s.judgeCalm()
	}
	if s.workload.Events+s.workload.History > 0 {
		s.awaitLeftovers()
		s.relays.end(auditor)
	}
	return settledAt
}

func (s *scenario) awaitLeftovers() {
	for deadline := s.now + settleTime; s.err == nil && s.Leftovers() != ""; s.RunFor(250 * time.Millisecond) {
		if s.now > deadline {
			s.Failf("%s, %v after the last transaction", s.Leftovers(), settleTime)
		}
	}
}

func (s *scenario) runWorkload() {
	s.faults.begin()
	s.refuse(true)
	for _, d := range s.drivers {
		d.start()
	}
	for _, t := range s.senders {
		t.resume()
	}
	if s.RunUntil(faultTime, s.finished) && s.Chance(0.3) {
		s.RunFor(s.Between(0, 6*time.Second)) // what the workload has left behind meets faults too
	}
	s.refuse(false)
	if s.faults.cutLink != nil {
		s.outliveCut()
	}
	s.faults.end()
	if !s.RunUntil(settleTime, s.finished) {
		s.Failf("a transaction has not ended, %v after the faults", settleTime)
	}
}

// crashAll restarts every durable branch, so that the audit reads what the logs hold.
func (s *scenario) crashAll() {
	s.Note("", "everything crashes")
	s.crashedAll = true
	for _, sl := range s.slots {
		if s.durable && sl.branch != "" || sl.branch == "" && s.Chance(0.5) {
			sl.Crash()
			s.revive(sl)
		}
	}
}

// raiseFullLogs does as docs/jetstream.md tells an operator, when what a crash has left of a checkpoint has filled a log. Only a
// checkpoint of several slices can be cut short.
func (s *scenario) raiseFullLogs() {
	if slices.ContainsFunc(s.slots, func(sl *slot) bool { return strings.Contains(sl.Report(false).Trouble, errFull.Error()) }) {
		s.Note("", "the logs get twice the room")
		s.Disk.Limits.Bytes *= 2
		s.Disk.Limits.Entries *= 2
	}
}

// audit reads every key of the branches that are left.
func (s *scenario) audit() history.Plan {
	plan := s.workload.Audit()
	plan.Ops = slices.DeleteFunc(plan.Ops, func(op bus.Op) bool { return s.losses.isGone(op.Branch) })
	return plan
}

// resendKeyed shows the checker whether the latest idempotency keys still hold.
func (s *scenario) resendKeyed(c *Client, end bus.End) {
	for _, plan := range s.workload.Keyed() {
		if t := s.runNow(c, plan.Ops, end, settleTime); !t.Ended() {
			s.Failf("without faults, a transaction does not end within %v: %s", settleTime, t)
		}
	}
}

// outliveExpiries shows the checker that every key with an expiry goes, and what that leaves.
func (s *scenario) outliveExpiries(c *Client) {
	if slices.ContainsFunc(s.slots, func(sl *slot) bool { return sl.Alive() && sl.Report(false).Expiring > 0 }) {
		s.RunFor(slices.Max(s.workload.Lives) + expiryTime)
		s.insist(c, s.audit(), settleTime)
	}
	if s.workload.Closed && len(s.losses.latest) == 0 {
		s.runNow(c, s.workload.Totals(), bus.EndCommit, settleTime)
	}
}

// drainAccounts takes an idle branch's balances out in two halves at once. Neither may wait for the other, as one would
// if an ended transaction still had a part of the balance reserved.
func (s *scenario) drainAccounts(c *Client) {
	audit := s.insist(c, s.audit(), settleTime)
	if audit == nil {
		return
	}
	var halves []bus.Op
	for i, v := range audit.Values {
		if op := audit.Ops[i]; v.Kind == bus.Account && v.Amount > 1 && v.Amount-v.Held > 1 && op.Branch == audit.Ops[0].Branch {
			halves = append(halves, bus.Op{Verb: bus.Withdraw, Branch: op.Branch, Name: op.Name, Amount: (v.Amount - v.Held) / 2})
		}
	}
	lockWaits := func() (sum uint64) {
		for _, sl := range s.slots {
			sum += sl.Report(false).LockWaits
		}
		return sum
	}
	before, first := lockWaits(), c.Begin(0)
	s.keep(&first.Txn, first)
	first.Submit(bus.EndCommit, halves...)
	s.runNow(c, halves, bus.EndCommit, settleTime)
	if !s.RunUntil(settleTime, first.Ended) || lockWaits() > before {
		s.Failf("two withdrawals that the balances cover do not pass each other: %s", first)
	}
}

func (s *scenario) runNow(c *Client, ops []bus.Op, end bus.End, limit time.Duration) *Txn {
	t := c.Begin(0)
	s.keep(&t.Txn, t)
	t.Submit(end, ops...)
	s.RunUntil(limit, t.Ended)
	return t
}

// insist runs a whole transaction until it commits, and wants its values. It returns nil only if the world has failed.
func (s *scenario) insist(c *Client, plan history.Plan, limit time.Duration) *Txn {
	for deadline := s.now + limit; s.err == nil; s.RunFor(100 * time.Millisecond) {
		t := s.runNow(c, plan.Ops, bus.EndCommit, deadline-s.now)
		switch {
		case t.Standing == bus.Committed && t.LacksValues():
			s.Failf("an audit's values are missing: %s", t)
		case t.Standing == bus.Committed:
			return t
		case s.now >= deadline:
			s.Failf("nothing is in the way of %s, and a transaction does not commit within %v: %s", c.Name, limit, t)
		}
	}
	return nil
}
