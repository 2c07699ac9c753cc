package sim

import (
	"bytes"
	"encoding/json"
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

// The episodes about changes: which of them a position leads to, and what becomes of them when their stream fails.

// rememberAllGaps undoes the shrinking of a threshold. The numbers of a branch's changes jump at each new owner, and a position
// from before a gap that it has forgotten leads nowhere.
func rememberAllGaps(f *fixture) { delete(f.Thresholds, thresholdNamed("feed.maxGaps")) }

// restoreLog goes back to a copy of the log that was taken while the branch ran, perhaps twice, and perhaps with the clocks. The
// stream of changes stays ahead, or loses some or all of its messages, or goes back too. Only the positions that the copy has may
// lead anywhere.
func restoreLog(f *fixture) {
	s := &f.JetStream.Shared[node.Changes]
	rememberAllGaps(f)
	f.commit(f.op(bus.Deposit, "sum", 1))
	before := f.feed.deposit("before")[0]
	s.MuteUntil = sometimes(f.World, 0.5, f.now+time.Second)
	f.Shrink("feed.messageBytes", pick(f.World, 1, 4000))
	for _, name := range []string{"copied", "too"} {
		f.commit(f.op(bus.Deposit, name, 1))
	}
	f.RunFor(500 * time.Millisecond)
	restores := []func(){f.JetStream.Save(f.branch), f.JetStream.Save(f.branch)}
	kept, last, whole := slices.Clone(s.kept), s.last, true
	var undone []changes.Change
	for round, restore := range restores[:1+f.Rand.IntN(2)] {
		tag := strconv.Itoa(round)
		f.commit(f.op(bus.Deposit, "sum", 10), f.op(bus.Deposit, "lost"+tag, 1))
		undone = append(undone, f.feed.deposit("gone" + tag)[0], f.feed.awaitChange("lost"+tag))
		f.crashBranch()
		f.RunFor(max(time.Second, f.JetStream.lastLate-f.now))
		restore()
		old := slices.IndexFunc(s.kept, func(m StoredMessage) bool { return bytes.Contains(m.Data, []byte(f.branch+".copied")) })
		switch f.Rand.IntN(5) {
		case 0:
			s.kept, whole = s.kept[old+1:], false
			f.feed.dropped = f.feed.awaitChange("too").Seq
		case 1:
			s.Purge()
			f.feed.dropped, whole = f.feed.awaitChange("too").Seq, false
		case 2:
			s.kept, s.last = slices.Clone(kept), last
			f.feed.dropped = f.feed.awaitChange("too").Seq
		}
		if f.Chance(0.3) {
			f.feed.clockWentBack = true
			for _, sl := range f.slots() {
				sl.Skew -= 24 * time.Hour
			}
		}
		s.MuteUntil = sometimes(f.World, 0.5, f.now+f.Between(500*time.Millisecond, 3*time.Second))
		f.restartBranch()
		if f.Chance(0.5) {
			f.feed.expectGone(undone[0].Seq + 1)
		}
	}
	f.commit(f.op(bus.Deposit, "sum", 100))
	f.client.Begin(0).Submit(bus.EndCommit, f.op(bus.History, "sum", 1))
	f.feed.deposit("after", "more", "still")
	f.restartBranch()
	f.feed.deposit("last")
	for _, c := range undone {
		f.feed.expectGone(c.Seq + 1)
	}
	later := []string{"sum", "after", "more", "still", "last"}
	f.feed.expectKeys(f.feed.awaitChange("too").Seq+1, later...)
	if !whole {
		return
	}
	f.feed.expectKeys(before.Seq+1, append([]string{"copied", "too"}, later...)...)
	if entries := f.feed.statement("sum", ""); f.err == nil && (len(entries) != 2 || *entries[0].Balance != 101 || *entries[1].Balance != 1) {
		f.Failf("after going back, a statement is %v", entries)
	}
}

// readAcrossOwners has several owners move one account. Watchers and statements must pass from each to the next, from any change, as
// far back as the gaps are remembered.
func readAcrossOwners(f *fixture) {
	remembered := pick(f.World, 1, 2, 100)
	f.Shrink("feed.maxGaps", remembered)
	const owners, each = 4, 2
	for range owners {
		f.restartBranch()
		f.owner()
		for range each {
			f.commit(f.op(bus.Deposit, "moved", 1))
		}
	}
	f.feed.deposit("last")
	f.RunFor(time.Second)
	feed := f.feed.stored()
	all := history.Statement(feed, f.branch+".moved")
	gaps := slices.DeleteFunc(feed, func(c changes.Change) bool { return c.Follows == 0 })
	if f.err != nil || len(all) != owners*each || len(gaps) < owners-1 {
		f.Failf("%d changes of an account are stored, and %d gaps", len(all), len(gaps))
		return
	}
	known := all
	if len(gaps) > remembered {
		known = slices.DeleteFunc(slices.Clone(all), func(c changes.Change) bool { return c.Seq < gaps[len(gaps)-remembered-1].Seq })
	}
	at := f.Rand.IntN(len(all))
	if at < len(known) {
		f.feed.expectKeys(all[at].Seq+1, append(slices.Repeat([]string{"moved"}, at), "last")...)
	} else {
		f.feed.expectGone(all[at].Seq + 1)
	}
	got, want := f.feed.statement("moved", strconv.FormatUint(all[at].Seq, 10)), known[min(at+1, len(known)):]
	if len(got)+len(want) > 0 && !reflect.DeepEqual(got, want) {
		f.Failf("the statement before %d is %v, and not %v", all[at].Seq, got, want)
	}
}

// skipStrayChanges puts stray messages among a branch's changes, while the acknowledgements of those get lost. It must count each once, and
// neither it nor its next owner may show one.
func skipStrayChanges(f *fixture) {
	rememberAllGaps(f)
	f.restartBranch()
	owner := f.owner()
	first := f.feed.deposit("first")[0]
	f.RunFor(time.Second)
	was := owner.Report(false)
	var names []string
	count := uint64(0)
	for i := range 4 {
		for range pick(f.World, 0, 1, 2, 40) {
			f.JetStream.AddStraysToChanges(f.branch, pick(f.World, StrayKinds...))
			count++
		}
		if i == 3 {
			break
		}
		f.JetStream.Shared[node.Changes].LagAfterPut = sometimes(f.World, 0.3, time.Nanosecond)
		names = append(names, "own"+strconv.Itoa(i), "shared")
		f.commit(f.op(bus.Deposit, names[2*i], 1))
		f.commit(f.op(bus.Deposit, "shared", 1))
		f.RunFor(f.Between(0, 100*time.Millisecond))
	}
	f.RunFor(12 * time.Second)
	if r := owner.Report(false); r.Epoch == was.Epoch && r.Changes != nil {
		warned := strings.Contains(strings.Join(r.Warnings, "\n"), "something else publishes")
		if got := r.Changes.Strays - was.Changes.Strays; got != count || count > 0 && !warned {
			f.Failf("it counts %d stray messages of %d, and warns of %q", got, count, r.Warnings)
		}
	}
	f.restartBranch()
	shared := f.feed.awaitChange("shared")
	f.feed.expectKeys(first.Seq+1, names...)
	f.feed.expectKeys(shared.Seq, "shared")
	if entries := f.feed.statement("shared", ""); f.err == nil && len(entries) != 3 {
		f.Failf("among stray messages, a statement is %v", entries)
	}
}

// loseChanges deletes the stream of changes. The branch must say so, and then go on in the new one.
func loseChanges(f *fixture) {
	f.commit(f.op(bus.Deposit, "before", 1))
	f.feed.awaitChange("before")
	f.RunFor(time.Second)
	f.JetStream.Shared[node.Changes].Delete()
	warns := func() bool {
		return strings.Contains(strings.Join(f.owner().Report(false).Warnings, "\n"), "seems to have lost")
	}
	f.await("it warns of the loss", warns)
	f.await("it accepts the loss", func() bool { return !warns() })
	f.commit(f.op(bus.Deposit, "after", 1))
	f.feed.awaitChange("after")
}

// lowerChangeSizeLimit lowers the stream's limit under a change that has committed. It must wait, and be stored whole once there is room.
func lowerChangeSizeLimit(f *fixture) {
	s := &f.JetStream.Shared[node.Changes]
	s.MaxBytes = 0
	f.restartBranch() // so that it has the limit
	f.commit(f.op(bus.Deposit, "before", 1))
	f.feed.awaitChange("before")
	s.MaxBytes = 1100
	long := bus.Op{Verb: bus.Set, Branch: f.branch, Name: "long", Text: strings.Repeat("x", 2000)}
	f.commit(long)
	f.await("it names the trouble", func() bool {
		return strings.Contains(strings.Join(f.owner().Report(false).Problems, "\n"), "leaves room for")
	})
	if t := f.try(long); t.State != bus.Aborted || t.Failure.Cause != bus.TooLarge {
		f.Failf("a change that cannot be stored is not refused: %s", t)
	}
	s.MaxBytes = 0
	f.feed.awaitChange("long")
	feed, _ := f.JetStream.Changes(f.branch) // awaitChange has checked it
	f.RunFor(time.Second)
	f.owner().port.Resize(bus.MinPayload)
	request := `{"from":"` + strconv.FormatUint(feed[len(feed)-1].Seq, 10) + `"}`
	f.expect("a watcher behind a lower max_payload", f.ask(subjects.Watch(f.branch), request), "max_payload")
}

// watchFromAnywhere watches from now on and from the oldest change, with values that JSON must escape, or send in base64.
func watchFromAnywhere(f *fixture) {
	watch := func(request string) (answer changes.Answer) {
		if text := f.ask(subjects.Watch(f.branch), request); f.err == nil && json.Unmarshal([]byte(text), &answer) != nil {
			f.Failf("a watcher is answered with %q", text)
		}
		return answer
	}
	owner := f.owner()
	from, texts := watch(`{}`).Next, []string{"\x01", "\xff"}
	for i, text := range texts {
		f.commit(bus.Op{Verb: bus.Set, Branch: f.branch, Name: "odd" + strconv.Itoa(i), Text: text})
	}
	var got []string
	f.await("a watcher gets both", func() bool {
		answer := watch(`{"prefix":"odd","from":"` + strconv.FormatUint(from, 10) + `"}`)
		for _, c := range answer.Changes {
			got = append(got, string(c.Data()))
		}
		from = answer.Next
		return len(got) >= len(texts)
	})
	if !slices.Equal(got, texts) {
		f.Failf("a watcher gets %q", got)
	}
	if !f.settings.durable {
		return
	}
	f.JetStream.Shared[node.Changes].Purge()
	if answer := watch(`{"from":"0"}`); answer.Error != nil || answer.Next > from {
		f.Failf("a watcher of all that is kept gets %+v", answer)
	}
	f.JetStream.Outage(owner.Host, 10*time.Second)
	f.caller.Ask(subjects.Ops(f.branch), "t GET none", func(string) {})
	f.RunFor(2500 * time.Millisecond)
	if answer := watch(`{}`); answer.Error == nil || answer.Error.Code != changes.Unavailable {
		f.Failf("an owner that cannot make a read barrier tells a watcher %+v", answer)
	}
}
