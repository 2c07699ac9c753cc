package sim

import (
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/history"
)

const (
	// checkTime is real time. A history with over a dozen unknown outcomes can need a good part of it.
	checkTime = 5 * time.Minute
	// expiryTime is how long an undisturbed branch may keep a key beyond its lifetime.
	expiryTime = 2 * node.Tick
)

// manner is how a transaction is driven.
type manner uint8

const (
	stepwise manner = iota
	atOnce          // a whole transaction
	byHand          // plain text to the branches
)

// judge checks that a transaction's end is one that this scenario can give it.
func (s *scenario) judge(t *history.Txn, how manner) {
	switch {
	case s.faults.plan.calm && t.Standing != bus.Unknown && t.LacksValues():
		s.Failf("values are missing without any fault: %s", t)
	case t.Failure == nil:
	case strings.Contains(t.Failure.Detail, node.SelfCheck):
		s.Failf("a branch has worked a transaction out wrongly: %s", t)
	default:
		s.judgeFailure(t, how)
	}
}

func (s *scenario) judgeFailure(t *history.Txn, how manner) {
	whole, calm, f := how == atOnce, s.faults.plan.calm, t.Failure
	lostFight := f.Cause == bus.Wounded || f.Cause == bus.Deadlock
	noRoom := s.Disk.Limits.Bytes > 0 && strings.Contains(f.Detail, "no room")
	switch {
	case f.Cause == bus.Deadlock && (s.policy != bus.Detect || s.workload.Ordered), f.Cause == bus.Wounded && s.policy == bus.Detect:
		s.Failf("a transaction was aborted without a deadlock: %s", t)
	case t.ReadOnly && s.judgeSnapshot(t, lostFight):
	case lostFight && whole && t.Standing == bus.Aborted:
		s.Failf("a whole transaction was not retried: %s", t)
	case s.relays.explains(f), s.madeTooLarge(f):
	case f.Cause == bus.Invalid || f.Cause == bus.TooLarge || f.Cause == bus.StaleView:
		s.Failf("a valid transaction was refused: %s", t)
	case noRoom || f.Cause != bus.Unavailable && f.Cause != bus.UnknownBranch:
	case calm:
		s.Failf("a transaction failed without any fault: %s", t)
	case s.faults.plan.deploy:
		s.judgeDeploy(t, how)
	}
}

// judgeSnapshot checks the failures that only a snapshot can have, or cannot. It reports whether this is one that needs no
// fault: for a plain-text sender that dawdles between its COMMITs or is too quick to tell, or for a cut that is past a limit before it is complete.
func (s *scenario) judgeSnapshot(t *history.Txn, lostFight bool) bool {
	f := t.Failure
	switch {
	case lostFight:
		s.Failf("a snapshot has fought for a lock: %s", t)
	case f.Cause == bus.SnapshotTooOld && s.snapshotAge == 0 && s.snapshotMemory == 0:
		s.Failf("a snapshot was dropped within its limits: %s", t)
	}
	return strings.HasPrefix(f.Detail, "it is written by text") || strings.Contains(f.Detail, ": it is written by text") ||
		(s.snapshotMemory > 0 || s.shrunk("plain.maxDeferredBytes", "cuts.maxCuts")) && f.Cause == bus.Unavailable
}

// checkAccounts is a branch's OnCommit. It looks at the first few.
func (s *scenario) checkAccounts(branch string, accounts iter.Seq2[string, int64]) {
	previous := ""
	for name, balance := range accounts {
		if name <= previous || balance < 0 && s.workload.Ledger == 0 {
			s.Failf("%s shows %s = %d after %q", branch, name, balance, previous)
		}
		if previous = name; name >= "a1" {
			break
		}
	}
}

// judgeCalm checks what must hold at the end of a seed without faults.
func (s *scenario) judgeCalm() {
	if cutShort := s.crashedAll && s.shrunk("journal.sliceBytes"); s.Disk.Refused > 0 && !cutShort { // see raiseFullLogs
		s.Failf("a log has run out of room without any fault")
	}
	for _, r := range s.records {
		if r.client == nil && r.Standing == bus.Unknown {
			s.Failf("plain text has no outcome without any fault: %s", r.Txn)
		}
	}
}

// history returns what the clients saw, with what the checker must allow for. No transaction was left at settledAt.
func (s *scenario) history(settledAt time.Duration) []history.Txn {
	txns := make([]history.Txn, len(s.records))
	for i, r := range s.records {
		t := &txns[i]
		*t = *r.Txn
		t.Revocable, t.Hint = s.revocable(t), int64(s.monitor.lastVote(t.ID))
		if t.Standing == bus.Unknown && slices.ContainsFunc(t.Ops, writesKey) {
			t.Hint = int64(s.monitor.likelyCommit(t.Ops, time.Duration(t.Call)))
		}
		t.PageBytes = s.threshold("books.pageBytes")
		s.addTimes(t, r.client, settledAt)
	}
	return txns
}

// addTimes tells the checker between which times a transaction's expiries and its idempotency key run out.
func (s *scenario) addTimes(t *history.Txn, client *Txn, settledAt time.Duration) {
	t.NotBefore = map[string]int64{}
	for _, op := range t.Ops {
		if client != nil && op.Branch != "" {
			t.NotBefore[op.Branch] = int64(s.monitor.earliestCommit(client.ID(), op.Branch))
		}
	}
	// Between owners a branch's clock may stand still, so only a calm seed bounds the time closely.
	latest := settledAt
	if s.faults.plan.calm && t.Standing == bus.Committed && !s.crashedAll {
		latest = time.Duration(t.Return)
	}
	if s.lifetime > 0 && t.Ops.IdempotencyKey() != nil {
		t.KeyHolds, t.KeyGone = max(t.Call, t.NotBefore[t.Ops.IdempotencyKey().Branch])+int64(s.lifetime), int64(latest+s.lifetime+expiryTime)
	}
	if s.faults.plan.dawdle > 0 {
		latest = settledAt // an open transaction may keep the key's lock
	}
	if s.Disk.Limits.Bytes == 0 {
		latest = max(latest, s.deadlockedUntil()) // so may those in a cycle, which takes longer to break if an expiry is part of it
		t.ExpiresBy = int64(latest + expiryTime)
	}
}

// deadlockedUntil returns when the detector's last victim ended, or zero.
func (s *scenario) deadlockedUntil() (until time.Duration) {
	for _, r := range s.records {
		if r.Standing == bus.Aborted && r.Failure.Cause == bus.Deadlock {
			until = max(until, time.Duration(r.Return))
		}
	}
	return until
}

// revocable reports whether a participant may have lost its vote.
func (s *scenario) revocable(t *history.Txn) bool {
	if !slices.ContainsFunc(t.Ops, func(op bus.Op) bool { return op.Branch != "" }) || t.Ops.KeyedEverywhere() {
		return len(s.losses.latest) > 0 // it only publishes, on some branch, or its key is on all
	}
	return t.Writes() && slices.ContainsFunc(t.Ops, func(op bus.Op) bool {
		return time.Duration(t.Call) < s.losses.latest[op.Branch].at
	})
}

// check checks the history of the branches that have kept their state, together. Each that has started empty again
// is checked by itself, from then on.
func (s *scenario) check(txns []history.Txn) error {
	for i := 0; i < len(txns) && len(s.losses.latest) == 0; i++ {
		if err := s.workload.CheckTotals(&txns[i]); err != nil {
			return fmt.Errorf("%w: %s", err, &txns[i])
		}
	}
	if err := checkHistory("the branches that lost nothing", history.Project(txns, s.losses.survives)); err != nil {
		return err
	}
	for _, branch := range s.workload.Branches {
		loss := s.losses.latest[branch]
		if s.losses.survives(branch) || !loss.empty {
			continue
		}
		var since []history.Txn
		for _, t := range history.Project(txns, func(b string) bool { return b == branch }) {
			switch {
			case time.Duration(t.Call) > loss.at:
			case t.Standing == bus.Aborted, t.Standing == bus.Committed && time.Duration(t.Return) < loss.at:
				continue
			default:
				t.Revocable = true // it may have run before the loss
			}
			since = append(since, t)
		}
		if err := checkHistory(fmt.Sprintf("branch %s since %v", branch, loss.at), since); err != nil {
			return err
		}
	}
	return nil
}

func checkHistory(of string, txns []history.Txn) error {
	err := history.Check(txns, checkTime)
	if err == nil {
		return nil
	}
	var b strings.Builder
	for i := range txns {
		t := &txns[i]
		fmt.Fprintf(&b, "  %12v %12v  %s", time.Duration(t.Call), time.Duration(t.Return), t)
		if t.Revocable && t.Standing == bus.Committed {
			b.WriteString(", revocable")
		}
		if t.KeyHolds != 0 {
			fmt.Fprintf(&b, ", key from %v to %v", time.Duration(t.KeyHolds), time.Duration(t.KeyGone))
		}
		b.WriteByte('\n')
	}
	return fmt.Errorf("%w, at %s:\n%s", err, of, b.String())
}
