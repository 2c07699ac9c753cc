package sim

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/history"
)

// streamChecker checks a seed's events and changes: what their streams have stored, and what watchers and statements have got.
type streamChecker struct {
	*World
	settings  *settings
	losses    *losses
	cluster   *cluster
	recording *recording
	faults    *streamFaults

	caller *Caller
	// By branch, a watcher that has followed the workload, and one that has started after it.
	live, last map[string]*Watcher
	statements map[string][]changes.Change // by account
}

func (r *streamChecker) watchAll() map[string]*Watcher {
	watchers := map[string]*Watcher{}
	for _, name := range r.settings.workload.Branches {
		if r.settings.workload.History > 0 && !r.losses.isGone(name) {
			watchers[name] = r.caller.StartWatcher(name, 1)
		}
	}
	return watchers
}

func (r *streamChecker) begin() {
	r.caller = r.StartCaller(&Host{Name: "watcher"})
	r.live = r.watchAll()
}

// end reads a last snapshot, a statement on each branch page by page, and all the changes anew.
func (r *streamChecker) end(c *Client) {
	if r.settings.workload.History == 0 {
		return
	}
	ops := r.cluster.audit().Ops
	r.statements = map[string][]changes.Change{}
	for _, op := range slices.Clone(ops) {
		if op.Name == "a0" && r.complete(op.Branch) {
			ops = append(ops, bus.Op{Verb: bus.Position, Branch: op.Branch})
			r.readStatement(c, op)
		}
	}
	snapshot := c.Begin(0)
	snapshot.ReadSnapshot(true)
	r.recording.add(&snapshot.Txn, snapshot)
	snapshot.Submit(bus.EndCommit, ops...)
	r.RunUntil(settleTime, snapshot.Ended)
	r.last = r.watchAll()
	for _, name := range r.settings.workload.Branches {
		for _, w := range []*Watcher{r.last[name], r.live[name]} {
			if w == nil {
				continue
			}
			w.Idle = 0
			if !r.RunUntil(settleTime, func() bool { return w.Err != nil || w.Idle > 0 || r.losses.isGone(name) }) {
				r.Failf("a watcher of %s gets no answer", name)
			}
			w.Stop()
		}
	}
}

func (r *streamChecker) readStatement(c *Client, op bus.Op) {
	key := op.Branch + "." + op.Name
	op.Verb, op.Limit = bus.History, 1+r.Rand.Int64N(3)
	r.statements[key] = nil
	for r.err == nil {
		t := c.Begin(0)
		t.Submit(bus.EndCommit, op)
		r.RunUntil(settleTime, t.Ended)
		switch {
		case t.State == bus.Committed:
		case t.Failure != nil && t.Failure.Cause == bus.NotFound:
			return
		default:
			delete(r.statements, key) // it has another kind of key by now
			return
		}
		page := changes.ReadPage(t.Values[0].Text)
		r.statements[key] = append(r.statements[key], page.Entries...)
		if page.Next == "" {
			return
		}
		op.Text = page.Next
	}
}

// complete reports whether a branch must have a change for everything that it has ever done, in one run of numbers.
func (r *streamChecker) complete(name string) bool {
	has := func(verb bus.Verb) bool {
		return slices.ContainsFunc(r.recording.records, func(rec record) bool {
			return slices.ContainsFunc(rec.Ops, func(op bus.Op) bool { return op.Verb == verb && op.Branch == name })
		})
	}
	incomplete := r.settings.shrunk("feed.closedBytes") && has(bus.Close) || r.settings.shrunk("feed.memoryBytes") && !r.settings.durable || r.forgetsGaps(name)
	return r.losses.intact(name) && !r.settings.standbysLackHistory && !r.faults.purged[node.Changes] && !has(bus.Renumber) && !incomplete
}

// sentEvents returns all that have been stored, or published by a branch in memory. Purged tells that the stream has lost some.
func sentEvents(w *World, purged bool) (events []history.Event) {
	seen := map[string]bool{}
	for _, m := range slices.Concat(w.JetStream.Shared[node.Events].Ever, w.Net.Published) {
		id := m.Header.Get(safe.IDHeader)
		if !seen[id] || !purged { // a stream that has lost an event may get it again
			events = append(events, history.Event{
				ID: id, Txn: m.Header.Get(safe.TxnHeader), Subject: strings.TrimPrefix(m.Subject, subjects.Event("")), Payload: string(m.Data), Time: int64(m.At),
			})
		}
		seen[id] = true
	}
	return events
}

func (r *streamChecker) events() []history.Event {
	return sentEvents(r.World, r.faults.purged[node.Events])
}

// check gives a transaction of unknown outcome the one that its events show, if no branch has lost state.
func (r *streamChecker) check(txns []history.Txn) error {
	events, lossless := r.events(), r.losses.none()
	// After a loss the other branches keep or drop a transaction together, but its client may have been told otherwise.
	if err := history.CheckEvents(txns, events, func(name string) bool { return lossless || name != "" && r.losses.intact(name) }); err != nil {
		return err
	}
	if err := cmp.Or(r.checkBatches(), r.checkStrays()); err != nil {
		return err
	}
	for _, name := range r.settings.workload.Branches {
		if err := r.checkChanges(txns, name); err != nil {
			return fmt.Errorf("the changes of %s: %w", name, err)
		}
	}
	if !lossless {
		return nil
	}
	if err := history.CheckUnsent(txns, events); err != nil {
		return err
	}
	return history.DecideByEvents(txns, events)
}

// checkBatches checks that the events which a transaction has on one branch were first stored together, if an atomic batch can hold them.
func (r *streamChecker) checkBatches() error {
	s := &r.JetStream.Shared[node.Events]
	limit := min(r.threshold("outbox.maxBatch"), cmp.Or(s.MaxBatch, math.MaxInt))
	seen, puts := map[string]bool{}, map[string][]int{}
	for i, m := range s.Ever {
		if id := m.Header.Get(safe.IDHeader); !seen[id] {
			share := id[:strings.LastIndex(id, ".")]
			seen[id], puts[share] = true, append(puts[share], s.putStarts[i])
		}
	}
	// Events that are restored from a backup keep their own IDs, and yet take room in their transaction's batch.
	restored := 0
	for _, rec := range r.recording.records {
		restored = max(restored, len(slices.DeleteFunc(slices.Clone(rec.Ops), func(op bus.Op) bool { return op.Verb != bus.KeepEvent })))
	}
	for _, share := range slices.Sorted(maps.Keys(puts)) {
		if all := puts[share]; s.Atomic && len(all)+restored <= limit && all[0] != all[len(all)-1] {
			return fmt.Errorf("the %d events of %s have been stored in parts, though a batch may have %d", len(all), share, limit)
		}
	}
	return nil
}

// checkStrays checks that no owner has taken an event for a stray message, or counted one twice.
func (r *streamChecker) checkStrays() error {
	for _, sl := range r.cluster.slots {
		if sl.Process == nil || sl.dead {
			continue
		}
		if report, all := sl.Report(false), r.JetStream.Shared[node.Events].Strays; report.Events != nil && report.Events.Strays > all {
			return fmt.Errorf("%s counts %d stray messages among the events, of %d", sl.Name, report.Events.Strays, all)
		}
	}
	return nil
}

// stored returns a durable branch's changes, without those that came again after their stream had lost them.
func (r *streamChecker) stored(name string) (feed []changes.Change, err error) {
	all, err := r.JetStream.Changes(name)
	for _, c := range all {
		if !r.faults.purged[node.Changes] || !slices.ContainsFunc(feed, func(old changes.Change) bool { return reflect.DeepEqual(old, c) }) {
			feed = append(feed, c)
		}
	}
	return feed, err
}

func (r *streamChecker) checkChanges(txns []history.Txn, name string) error {
	live, last := r.live[name], r.last[name]
	if live == nil {
		return nil
	}
	feed, err := r.stored(name)
	if !r.settings.durable {
		feed = live.Changes
	}
	if err == nil && !r.cluster.lostLog(name) {
		err = history.CheckNumbers(feed)
	}
	if err != nil {
		return err
	}
	if !r.complete(name) {
		return nil
	}
	for _, w := range []*Watcher{live, last} {
		if w.Err != nil || !reflect.DeepEqual(w.Changes, feed) {
			return fmt.Errorf("a watcher gets %d of %d, or others, and the error %v", len(w.Changes), len(feed), w.Err)
		}
	}
	if got, read := r.statements[name+".a0"]; read {
		if want := history.Statement(feed, name+".a0"); len(got)+len(want) > 0 && !reflect.DeepEqual(got, want) {
			return fmt.Errorf("the pages of a statement have %d of %d entries, or others", len(got), len(want))
		}
	}
	if !r.losses.none() {
		txns = slices.DeleteFunc(slices.Clone(txns), func(t history.Txn) bool { return t.Revocable })
	}
	return cmp.Or(history.CheckChanges(txns, name, feed), history.CheckConflicts(feed, r.events()))
}

// forgetsGaps reports whether a branch may have had more gaps than it remembers. The numbers of its changes jump at each new owner.
func (r *streamChecker) forgetsGaps(branch string) bool {
	feed, _ := r.JetStream.Changes(branch) // its other readers tell of an error
	gaps := 1 + len(slices.DeleteFunc(feed, func(c changes.Change) bool { return c.Follows == 0 }))
	const logBytesPerJump = 64 * 20
	return gaps > r.threshold("feed.maxGaps") || r.JetStream.Limits.Bytes > 0 && int64(gaps) > r.JetStream.Limits.Bytes/logBytesPerJump
}
