package sim

import (
	"fmt"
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

// historyChecker checks that a seed's history is strictly serializable, as far as its branches have kept their state.
type historyChecker struct {
	*World
	settings *settings
	losses   *losses
	monitor  *monitor
	records  []record
	// settledAt is a time when no transaction of the workload was left.
	settledAt time.Duration
	// crashedAll tells that the durable branches were restarted after the workload.
	crashedAll bool
}

// annotated returns what the clients saw, with what the checker must allow for.
func (h *historyChecker) annotated() []history.Txn {
	txns := make([]history.Txn, len(h.records))
	for i, r := range h.records {
		t := &txns[i]
		*t = *r.Txn
		t.Revocable, t.Hint = h.revocable(t), int64(h.monitor.lastVote(t.ID))
		if t.State == bus.Unknown && slices.ContainsFunc(t.Ops, writesKey) {
			t.Hint = int64(h.monitor.likelyCommit(t.Ops, time.Duration(t.Call)))
		}
		t.PageBytes = h.threshold("executor.pageBytes")
		h.addTimes(t, r.client)
	}
	return txns
}

// addTimes tells the checker between which times a transaction's expiries and its idempotency key run out.
func (h *historyChecker) addTimes(t *history.Txn, client *Txn) {
	t.NotBefore = map[string]int64{}
	for _, op := range t.Ops {
		if client != nil && op.Branch != "" {
			t.NotBefore[op.Branch] = int64(h.monitor.earliestCommit(client.ID(), op.Branch))
		}
	}
	// Between owners a branch's clock may stand still, so only a calm seed bounds the time closely.
	latest := h.settledAt
	if h.settings.faults.calm && t.State == bus.Committed && !h.crashedAll {
		latest = time.Duration(t.Return)
	}
	if key, lifetime := t.Ops.IdempotencyKey(), h.settings.keyLifetime; key != nil && lifetime > 0 {
		t.KeyHolds = max(t.Call, t.NotBefore[key.Branch]) + int64(lifetime)
		t.KeyGone = int64(latest + lifetime + expiryTime)
	}
	if h.settings.faults.dawdle > 0 {
		latest = h.settledAt // an open transaction may keep the key's lock
	}
	if h.JetStream.Limits.Bytes == 0 {
		latest = max(latest, h.deadlockedUntil()) // so may those in a cycle, which takes longer to break if an expiry is part of it
		t.ExpiresBy = int64(latest + expiryTime)
	}
}

// deadlockedUntil returns when the detector's last victim ended, or zero.
func (h *historyChecker) deadlockedUntil() (until time.Duration) {
	for _, r := range h.records {
		if r.State == bus.Aborted && r.Failure.Cause == bus.Deadlock {
			until = max(until, time.Duration(r.Return))
		}
	}
	return until
}

// revocable reports whether a participant may have lost its vote.
func (h *historyChecker) revocable(t *history.Txn) bool {
	if !slices.ContainsFunc(t.Ops, func(op bus.Op) bool { return op.Branch != "" }) || t.Ops.KeyedEverywhere() {
		return !h.losses.none() // it only publishes, on some branch, or its key is on all
	}
	return t.Writes() && slices.ContainsFunc(t.Ops, func(op bus.Op) bool {
		return time.Duration(t.Call) < h.losses.latest[op.Branch].at
	})
}

// check checks the history of the branches that have kept their state, together. Each that has started empty again
// is checked by itself, from then on.
func (h *historyChecker) check(txns []history.Txn) error {
	for i := 0; i < len(txns) && h.losses.none(); i++ {
		if err := h.settings.workload.CheckTotals(&txns[i]); err != nil {
			return fmt.Errorf("%w: %s", err, &txns[i])
		}
	}
	if err := checkSerializable("the branches that lost nothing", history.Project(txns, h.losses.intact)); err != nil {
		return err
	}
	for _, branch := range h.settings.workload.Branches {
		loss := h.losses.latest[branch]
		if h.losses.intact(branch) || !loss.total {
			continue
		}
		var since []history.Txn
		for _, t := range history.Project(txns, func(b string) bool { return b == branch }) {
			switch {
			case time.Duration(t.Call) > loss.at:
			case t.State == bus.Aborted, t.State == bus.Committed && time.Duration(t.Return) < loss.at:
				continue
			default:
				t.Revocable = true // it may have run before the loss
			}
			since = append(since, t)
		}
		if err := checkSerializable(fmt.Sprintf("branch %s since %v", branch, loss.at), since); err != nil {
			return err
		}
	}
	return nil
}

func checkSerializable(of string, txns []history.Txn) error {
	err := history.Check(txns, checkTime)
	if err == nil {
		return nil
	}
	var b strings.Builder
	for i := range txns {
		t := &txns[i]
		fmt.Fprintf(&b, "  %12v %12v  %s", time.Duration(t.Call), time.Duration(t.Return), t)
		if t.Revocable && t.State == bus.Committed {
			b.WriteString(", revocable")
		}
		if t.KeyHolds != 0 {
			fmt.Fprintf(&b, ", key from %v to %v", time.Duration(t.KeyHolds), time.Duration(t.KeyGone))
		}
		b.WriteByte('\n')
	}
	return fmt.Errorf("%w, at %s:\n%s", err, of, b.String())
}
