package sim

import (
	"bytes"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/history"
)

// The episodes about which changes a position leads to.

// deposit commits to each account in turn, and returns the changes once they are stored.
func (e *episode) deposit(names ...string) (made []changes.Change) {
	for _, name := range names {
		e.commit(e.op(bus.Deposit, name, 1))
	}
	for _, name := range names {
		made = append(made, e.awaitChange(name))
	}
	return made
}

// watch returns a watcher that has got all that it can.
func (e *episode) watch(from uint64) *Watcher {
	w := e.caller.StartWatcher(e.branch, from)
	e.await("a watcher catches up", func() bool { return w.Err != nil || w.Idle > 0 })
	w.Stop()
	return w
}

// expectKeys fails the seed unless a watcher gets the changes of just these keys, besides the workload's that expire.
func (e *episode) expectKeys(from uint64, want ...string) {
	w := e.watch(from)
	var got []string
	for _, c := range w.Changes {
		if c.Txn != "expiry" {
			got = append(got, strings.TrimPrefix(c.Key, e.branch+"."))
		}
	}
	if w.Err != nil || !slices.Equal(got, want) {
		e.Failf("a watcher from %d gets %v and the error %v, and not %v", from, got, w.Err, want)
	}
}

func (e *episode) expectGone(from uint64) {
	if w := e.watch(from); w.Err == nil || w.Err.Code != changes.Gone || len(w.Changes) > 0 {
		e.Failf("a watcher from %d, which is of another history, gets %d changes and the error %v", from, len(w.Changes), w.Err)
	}
}

// statement reads an account's entries from a place on, in short pages.
func (e *episode) statement(name, before string) (entries []changes.Change) {
	op := e.op(bus.History, name, 1+e.Rand.Int64N(3))
	for op.Text = before; ; {
		values := e.commit(op)
		if e.err != nil {
			return nil
		}
		page := changes.ReadPage(values[0].Text)
		entries, op.Text = append(entries, page.Entries...), page.Next
		if page.Next == "" {
			return entries
		}
	}
}

func (e *episode) rememberJumps() { delete(e.Thresholds, mustName("feed.maxJumps")) }

// restoreLog goes back to a copy of the log that was taken while the branch ran, perhaps twice, and perhaps with the clocks. The
// stream of changes stays ahead, or loses some or all of its messages, or goes back too. Only the positions that the copy has may
// lead anywhere.
func (e *episode) restoreLog() {
	s := &e.Disk.Shared[node.Changes]
	e.rememberJumps()
	e.commit(e.op(bus.Deposit, "sum", 1))
	before := e.deposit("before")[0]
	s.MuteUntil = sometimes(e.World, 0.5, e.now+time.Second)
	e.Shrink("feed.messageBytes", pick(e.World, 1, 4000))
	for _, name := range []string{"copied", "too"} {
		e.commit(e.op(bus.Deposit, name, 1))
	}
	e.RunFor(500 * time.Millisecond)
	restores := []func(){e.Disk.Save(e.branch), e.Disk.Save(e.branch)}
	kept, last, whole := slices.Clone(s.kept), s.last, true
	var undone []changes.Change
	for round, restore := range restores[:1+e.Rand.IntN(2)] {
		tag := strconv.Itoa(round)
		e.commit(e.op(bus.Deposit, "sum", 10), e.op(bus.Deposit, "lost"+tag, 1))
		undone = append(undone, e.deposit("gone" + tag)[0], e.awaitChange("lost"+tag))
		e.crashBranch()
		e.RunFor(max(time.Second, e.Disk.lastLate-e.now))
		restore()
		old := slices.IndexFunc(s.kept, func(m Stored) bool { return bytes.Contains(m.Data, []byte(e.branch+".copied")) })
		switch e.Rand.IntN(5) {
		case 0:
			s.kept, whole = s.kept[old+1:], false
			e.dropped = e.awaitChange("too").Seq
		case 1:
			s.Purge()
			e.dropped, whole = e.awaitChange("too").Seq, false
		case 2:
			s.kept, s.last = slices.Clone(kept), last
			e.dropped = e.awaitChange("too").Seq
		}
		if e.Chance(0.3) {
			e.forked = true
			for _, sl := range e.losses.slotsOf(e.branch) {
				sl.Skew -= 24 * time.Hour
			}
		}
		s.MuteUntil = sometimes(e.World, 0.5, e.now+e.Between(500*time.Millisecond, 3*time.Second))
		e.restartBranch()
		if e.Chance(0.5) {
			e.expectGone(undone[0].Seq + 1)
		}
	}
	e.commit(e.op(bus.Deposit, "sum", 100))
	e.client.Begin(0).Submit(bus.EndCommit, e.op(bus.History, "sum", 1))
	e.deposit("after", "more", "still")
	e.restartBranch()
	e.deposit("last")
	for _, c := range undone {
		e.expectGone(c.Seq + 1)
	}
	later := []string{"sum", "after", "more", "still", "last"}
	e.expectKeys(e.awaitChange("too").Seq+1, later...)
	if !whole {
		return
	}
	e.expectKeys(before.Seq+1, append([]string{"copied", "too"}, later...)...)
	if entries := e.statement("sum", ""); e.err == nil && (len(entries) != 2 || *entries[0].Balance != 101 || *entries[1].Balance != 1) {
		e.Failf("after going back, a statement is %v", entries)
	}
}

// readAcrossOwners has several owners move one account. Watchers and statements must pass from each to the next, from any change, as
// far back as the jumps are remembered.
func (e *episode) readAcrossOwners() {
	remembered := pick(e.World, 1, 2, 100)
	e.Shrink("feed.maxJumps", remembered)
	const owners, each = 4, 2
	for range owners {
		e.restartBranch()
		e.owner()
		for range each {
			e.commit(e.op(bus.Deposit, "moved", 1))
		}
	}
	e.deposit("last")
	e.RunFor(time.Second)
	feed := e.storedChanges()
	all := history.Statement(feed, e.branch+".moved")
	jumps := slices.DeleteFunc(feed, func(c changes.Change) bool { return c.Follows == 0 })
	if e.err != nil || len(all) != owners*each || len(jumps) < owners-1 {
		e.Failf("%d changes of an account are stored, and %d jumps", len(all), len(jumps))
		return
	}
	known := all
	if len(jumps) > remembered {
		known = slices.DeleteFunc(slices.Clone(all), func(c changes.Change) bool { return c.Seq < jumps[len(jumps)-remembered-1].Seq })
	}
	at := e.Rand.IntN(len(all))
	if at < len(known) {
		e.expectKeys(all[at].Seq+1, append(slices.Repeat([]string{"moved"}, at), "last")...)
	} else {
		e.expectGone(all[at].Seq + 1)
	}
	got, want := e.statement("moved", strconv.FormatUint(all[at].Seq, 10)), known[min(at+1, len(known)):]
	if len(got)+len(want) > 0 && !reflect.DeepEqual(got, want) {
		e.Failf("the statement before %d is %v, and not %v", all[at].Seq, got, want)
	}
}

// passOverStrays puts strangers' messages between a branch's own, while answers to its puts get lost. It must count each once, and
// neither it nor its next owner may show one.
func (e *episode) passOverStrays() {
	e.rememberJumps()
	e.restartBranch()
	owner := e.owner()
	first := e.deposit("first")[0]
	e.RunFor(time.Second)
	was := owner.Report(false)
	var names []string
	count := uint64(0)
	for i := range 4 {
		for range pick(e.World, 0, 1, 2, 40) {
			e.Disk.IntrudeOnChanges(e.branch, pick(e.World, Forgeries...))
			count++
		}
		if i == 3 {
			break
		}
		e.Disk.Shared[node.Changes].Deaf = sometimes(e.World, 0.3, time.Nanosecond)
		names = append(names, "own"+strconv.Itoa(i), "shared")
		e.commit(e.op(bus.Deposit, names[2*i], 1))
		e.commit(e.op(bus.Deposit, "shared", 1))
		e.RunFor(e.Between(0, 100*time.Millisecond))
	}
	e.RunFor(12 * time.Second)
	if r := owner.Report(false); r.Epoch == was.Epoch && r.Changes != nil {
		warned := strings.Contains(strings.Join(r.Warnings, "\n"), "something else publishes")
		if got := r.Changes.Strays - was.Changes.Strays; got != count || count > 0 && !warned {
			e.Failf("it counts %d stray messages of %d, and warns of %q", got, count, r.Warnings)
		}
	}
	e.restartBranch()
	shared := e.awaitChange("shared")
	e.expectKeys(first.Seq+1, names...)
	e.expectKeys(shared.Seq, "shared")
	if entries := e.statement("shared", ""); e.err == nil && len(entries) != 3 {
		e.Failf("among stray messages, a statement is %v", entries)
	}
}
