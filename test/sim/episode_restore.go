package sim

import (
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/bookmark"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
)

const (
	episodeBookmark = bookmark.Prefix + "0123456789abcdef"
	unfinished      = "has not finished"
)

// leaveRestoreUnfinished leaves a restore unfinished for a while. Nobody else may read or write meanwhile, in any way.
func leaveRestoreUnfinished(f *fixture) {
	enter := f.op(bus.Restore, "", 0)
	setBookmark := bus.Op{Verb: bus.Set, Branch: f.branch, Name: episodeBookmark, Text: bookmark.Text(bookmark.Place{}, time.Unix(1, 0))}
	f.commit(f.op(bus.Deposit, "before", 1))
	expectRefusal(f, f.try(setBookmark), "kept for txbus restore")

	// One of these has had its operation when the restore begins, and the other waits for a lock.
	early, begin := f.open(f.op(bus.Deposit, "early", 1)), f.open(enter, setBookmark, f.op(bus.Lookup, "restored", 0))
	waiter := f.client.Begin(0)
	waiter.Submit(bus.EndOpen, f.op(bus.Lookup, episodeBookmark, 0))
	f.RunFor(100 * time.Millisecond)
	beginRestore(f, begin)
	expectRefusal(f, waiter, unfinished)
	early.Submit(bus.EndCommit)
	expectRefusal(f, early, unfinished)

	f.commit(enter, f.op(bus.Create, "restored", 5))
	if f.settings.durable && f.Chance(0.5) {
		f.restartBranch()
		f.commit(enter, f.op(bus.Lookup, "restored", 0))
	}
	f.expect("status", strings.Join(f.owner().Report(false).Problems, " "), "1970-01-01T00:00:01Z "+unfinished)
	expectRefusal(f, f.try(f.op(bus.Balance, "missing", 0)), unfinished)
	expectRefusal(f, f.readSnapshot(f.op(bus.Sum, "", 0)), unfinished)
	f.say(f.branch, "r BALANCE restored", unfinished)
	f.say(f.branch, "r ABORT", "ABORTED")

	f.commit(enter, f.op(bus.Delete, episodeBookmark, 0))
	if values := f.commit(f.op(bus.Deposit, "restored", 1), f.op(bus.Balance, "restored", 0)); f.err == nil && values[0].Amount != 6 {
		f.Failf("a restored account of 5 and a deposit make %d", values[0].Amount)
	}
	if f.settings.durable && f.keepsAllChanges() {
		checkGapOverRestore(f)
	}
}

// beginRestore commits a restore's first transaction. If it can, it takes a snapshot while that has voted, and is not known to have
// committed. The snapshot must not show the bookmark.
func beginRestore(f *fixture, begin *Txn) {
	var held []func()
	f.Net.Intercept = func(_, to *Process, packet *node.Packet, deliver func()) bool {
		frame, err := new(bus.Decoder).Decode(packet.Data)
		hold := err == nil && to.branch == f.branch && slices.ContainsFunc(frame.Messages, func(m bus.Message) bool { return m.Kind == bus.KindCommit })
		if hold {
			held = append(held, deliver)
		}
		return hold
	}
	begin.Submit(bus.EndCommit, bus.Op{Verb: bus.Deposit, Branch: f.otherBranch(), Name: "aside", Amount: 1})
	f.await("the restore begins", begin.Ended)
	reader := f.readSnapshot(f.op(bus.Lookup, episodeBookmark, 0))
	f.Net.Intercept = nil
	for _, deliver := range held {
		deliver()
	}
	expectRefusal(f, reader, "restore")
}

// expectRefusal fails the seed unless a transaction aborts, and for this reason.
func expectRefusal(f *fixture, t *Txn, why string) {
	f.await("a transaction ends", t.Ended)
	if f.err == nil && (t.State != bus.Aborted || !strings.Contains(t.Failure.Detail, why)) {
		f.Failf("around a restore, %s, where it should be told %q", t, why)
	}
}

// checkGapOverRestore checks that the restore has made no changes, and that their numbers jump where it was.
func checkGapOverRestore(f *fixture) {
	f.feed.awaitChange("restored")
	feed, _ := f.JetStream.Changes(f.branch)
	at := slices.IndexFunc(feed, func(c changes.Change) bool { return c.Key == f.branch+".restored" })
	if f.err == nil && (at < 1 || at != len(feed)-1 || feed[at-1].Key != f.branch+".before" || feed[at].Seq == feed[at-1].Seq+1 || feed[at].Follows != 0) {
		f.Failf("around a restore, the changes end with %v", feed[max(at-1, 0):])
	}
}
