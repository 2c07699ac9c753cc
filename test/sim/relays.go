package sim

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/history"
)

// relays is a seed's events and changes: the settings, the faults of their streams, and the checks.
type relays struct {
	*scenario
	backlog   int64
	eventsAge time.Duration
	// mayPurge lets the streams lose their messages, and fickle has standbys keep no history.
	mayPurge, fickle bool
	purged           [2]bool
	tightened        bool // the stream of events has had limits on sizes

	caller     *Caller
	live, last map[string]*Watcher // from before the workload, and after it
	statements map[string][]changes.Change
}

func (r *relays) pick() {
	w, load, plan := r.World, &r.workload, &r.faults.plan
	load.Events = pick(w, 0, 0, 0.3, 0.8)
	if w.MaxPayload > bus.MinPayload && w.Net.Narrow == 0 {
		load.History = pick(w, 0, 0.3, 0.6)
	}
	load.Restore = sometimes(w, 0.15, 1.0)
	r.backlog, r.eventsAge = sometimes(w, 0.15, int64(700)), sometimes(w, 0.2, time.Hour)
	disturbed := !plan.gentle()
	r.mayPurge, r.fickle = disturbed && w.Chance(0.1), disturbed && w.Chance(0.05)
	events := &w.Disk.Shared[node.Events]
	events.Atomic, events.Window, events.OnPut = w.Chance(0.7), pick(w, 0, 0, time.Second, 2*time.Minute), r.monitor.seePut
	events.ShowsRoom, events.MaxBatch = w.Chance(0.5), sometimes(w, 0.3, pick(w, 1, 2, 5))
	if load.Padding == 0 && load.Large == 0 {
		w.Disk.Shared[node.Changes].MaxBytes = sometimes(w, 0.4, int64(1100))
	}
}

func (r *relays) configure(cfg *branch.Config, standby bool) {
	cfg.MaxBacklog, cfg.EventsAge, cfg.History = r.backlog, r.eventsAge, 0
	switch {
	case r.workload.History == 0:
	case standby && r.fickle:
		cfg.History = -1
	default:
		cfg.History = 1000 * time.Hour
	}
}

// strike reports false if it leaves the moment to other faults.
func (r *relays) strike(length time.Duration) bool {
	if r.workload.Events+r.workload.History == 0 || r.Chance(0.85) {
		return false
	}
	which := pick(r.World, node.Events, node.Changes)
	switch s := &r.Disk.Shared[which]; {
	case r.mayPurge:
		r.Note("", "stream %d loses all its messages", which)
		s.Purge()
		r.purged[which] = true
	case r.Chance(0.4):
		r.Note("", "stream %d gets a stray message", which)
		s.Intrude(subjects.Changes(pick(r.World, r.workload.Branches...)))
	case which == node.Events && r.Chance(0.25):
		r.tighten(length)
	case which == node.Events && r.Chance(0.3):
		r.Note("", "stream %d will lose an answer, and then lag for %v", which, length)
		s.Deaf = length
	case r.Chance(0.5):
		r.Note("", "stream %d does not answer for %v", which, length)
		s.MuteUntil = r.now + length
	default:
		r.Note("", "stream %d is full for %v", which, length)
		s.FullUntil = r.now + length
		if which == node.Events {
			s.Room = r.Rand.Int64N(1000)
		}
	}
	return true
}

// tighten lowers a limit of the stream of events for a while: below any event, or below those of a transaction that has several.
func (r *relays) tighten(length time.Duration) {
	s := &r.Disk.Shared[node.Events]
	if r.Chance(0.5) {
		s.MaxBytes = 40
	} else {
		s.Capacity = 500
	}
	r.tightened = true
	r.Note("", "for %v the stream of events takes %d bytes in a message and %d in all", length, s.MaxBytes, s.Capacity)
	r.After(length, func() { s.MaxBytes, s.Capacity = 0, 0 })
}

// explains reports whether a refusal follows from the seed's settings.
func (r *relays) explains(f *bus.Failure) bool {
	return f.Cause == bus.Invalid && r.fickle && strings.Contains(f.Detail, "keeps no history") ||
		f.Cause == bus.TooLarge && r.Disk.Limits.Bytes > 0 && strings.Contains(f.Detail, "raise --max-bytes") ||
		f.Cause == bus.TooLarge && (r.Disk.Shared[node.Changes].MaxBytes > 0 || r.tightened) && strings.Contains(f.Detail, "leaves room")
}

func (r *relays) watchAll() map[string]*Watcher {
	watchers := map[string]*Watcher{}
	for _, name := range r.workload.Branches {
		if r.workload.History > 0 && !r.losses.isGone(name) {
			watchers[name] = r.caller.StartWatcher(name, 1)
		}
	}
	return watchers
}

func (r *relays) begin() {
	r.caller = r.StartCaller(&Host{Name: "watcher"})
	r.live = r.watchAll()
}

// end reads the last snapshot, every statement page by page, and all the changes anew.
func (r *relays) end(c *Client) {
	if r.workload.History == 0 {
		return
	}
	ops := r.audit().Ops
	r.statements = map[string][]changes.Change{}
	for _, op := range slices.Clone(ops) {
		if op.Name == "a0" && r.complete(op.Branch) {
			ops = append(ops, bus.Op{Verb: bus.Position, Branch: op.Branch})
			r.readStatement(c, op)
		}
	}
	snapshot := c.Begin(0)
	snapshot.ReadSnapshot(true)
	r.keep(&snapshot.Txn, snapshot)
	snapshot.Submit(bus.EndCommit, ops...)
	r.RunUntil(settleTime, snapshot.Ended)
	r.last = r.watchAll()
	for _, name := range r.workload.Branches {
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

func (r *relays) readStatement(c *Client, op bus.Op) {
	key := op.Branch + "." + op.Name
	op.Verb, op.Limit = bus.History, 1+r.Rand.Int64N(3)
	for r.statements[key] = nil; r.err == nil; {
		t := c.Begin(0)
		t.Submit(bus.EndCommit, op)
		r.RunUntil(settleTime, t.Ended)
		switch {
		case t.Standing == bus.Committed:
		case t.Failure != nil && t.Failure.Cause == bus.NotFound:
			return
		default:
			delete(r.statements, key) // it has another kind of key by now
			return
		}
		page := changes.ReadPage(t.Values[0].Text)
		if r.statements[key], op.Text = append(r.statements[key], page.Entries...), page.Next; page.Next == "" {
			return
		}
	}
}

// complete reports whether a branch must have a change for everything that it has ever done, in one run of numbers.
func (r *relays) complete(name string) bool {
	has := func(verb bus.Verb) bool {
		return slices.ContainsFunc(r.records, func(rec record) bool {
			return slices.ContainsFunc(rec.Ops, func(op bus.Op) bool { return op.Verb == verb && op.Branch == name })
		})
	}
	cutShort := r.shrunk("feed.closedBytes") && has(bus.Close) || r.shrunk("feed.memoryBytes") && !r.durable || r.forgetsJumps(name)
	return r.losses.survives(name) && !r.fickle && !r.purged[node.Changes] && !has(bus.Renumber) && !cutShort
}

func (r *relays) events() (events []history.Event) {
	seen := map[string]bool{}
	for _, m := range slices.Concat(r.Disk.Shared[node.Events].Ever, r.Net.Published) {
		id := m.Header.Get(safe.IDHeader)
		if !seen[id] || !r.purged[node.Events] { // a stream that has lost an event may get it again
			events = append(events, history.Event{
				ID: id, Txn: m.Header.Get(safe.TxnHeader), Subject: strings.TrimPrefix(m.Subject, subjects.Event("")), Payload: string(m.Data), Time: int64(m.At),
			})
		}
		seen[id] = true
	}
	return events
}

// check may settle unknown outcomes among the transactions.
func (r *relays) check(txns []history.Txn) error {
	events, lossless := r.events(), len(r.losses.latest) == 0
	// After a loss the survivors keep or drop a transaction together, but its client may have been told otherwise.
	if err := history.CheckEvents(txns, events, func(name string) bool { return lossless || name != "" && r.losses.survives(name) }); err != nil {
		return err
	}
	if err := cmp.Or(r.checkBatches(), r.checkStrays()); err != nil {
		return err
	}
	for _, name := range r.workload.Branches {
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

// checkBatches checks that one put has first stored all the events that a transaction has on a branch, if a batch can hold them.
func (r *relays) checkBatches() error {
	s := &r.Disk.Shared[node.Events]
	limit := min(r.threshold("outbox.maxBatch"), cmp.Or(s.MaxBatch, math.MaxInt))
	seen, puts := map[string]bool{}, map[string][]int{}
	for i, m := range s.Ever {
		if id := m.Header.Get(safe.IDHeader); !seen[id] {
			share := id[:strings.LastIndex(id, ".")]
			seen[id], puts[share] = true, append(puts[share], s.puts[i])
		}
	}
	kept := 0 // the most events from a backup that share a transaction with others, and have IDs of their own
	for _, rec := range r.records {
		kept = max(kept, len(slices.DeleteFunc(slices.Clone(rec.Ops), func(op bus.Op) bool { return op.Verb != bus.KeepEvent })))
	}
	for _, share := range slices.Sorted(maps.Keys(puts)) {
		if all := puts[share]; s.Atomic && len(all)+kept <= limit && all[0] != all[len(all)-1] {
			return fmt.Errorf("the %d events of %s have been stored in parts, though a batch may have %d", len(all), share, limit)
		}
	}
	return nil
}

// checkStrays checks that no owner has taken an event for a stray message, or counted one twice.
func (r *relays) checkStrays() error {
	for _, sl := range r.slots {
		if sl.Process == nil || sl.dead {
			continue
		}
		if report, all := sl.Report(false), r.Disk.Shared[node.Events].Intruded; report.Events != nil && report.Events.Strays > all {
			return fmt.Errorf("%s counts %d stray messages among the events, of %d", sl.Name, report.Events.Strays, all)
		}
	}
	return nil
}

// stored returns a durable branch's changes, without those that came again after their stream had lost them.
func (r *relays) stored(name string) (feed []changes.Change, err error) {
	all, err := r.Disk.Changes(name)
	for _, c := range all {
		if !r.purged[node.Changes] || !slices.ContainsFunc(feed, func(old changes.Change) bool { return reflect.DeepEqual(old, c) }) {
			feed = append(feed, c)
		}
	}
	return feed, err
}

func (r *relays) checkChanges(txns []history.Txn, name string) error {
	live, last := r.live[name], r.last[name]
	if live == nil {
		return nil
	}
	feed, err := r.stored(name)
	if !r.durable {
		feed = live.Changes
	}
	if err == nil && !r.losses.lostLog(name) {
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
	if len(r.losses.latest) > 0 {
		txns = slices.DeleteFunc(slices.Clone(txns), func(t history.Txn) bool { return t.Revocable })
	}
	return cmp.Or(history.CheckChanges(txns, name, feed), history.CheckConflicts(feed, r.events()))
}
