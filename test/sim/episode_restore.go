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

// restoreSlowly leaves a restore unfinished for a while. Nobody else may read or write meanwhile, in any way.
func (e *episode) restoreSlowly() {
	enter := e.op(bus.Restore, "", 0)
	mark := bus.Op{Verb: bus.Set, Branch: e.branch, Name: episodeBookmark, Text: bookmark.Text(bookmark.Place{}, time.Unix(1, 0))}
	e.commit(e.op(bus.Deposit, "before", 1))
	e.isRefused(e.runNow(e.client, []bus.Op{mark}, bus.EndCommit, settleTime), "kept for txbus restore")

	// One of these has had its operation when the restore begins, and the other waits for a lock.
	early, begin := e.open(e.op(bus.Deposit, "early", 1)), e.open(enter, mark, e.op(bus.Lookup, "restored", 0))
	waiter := e.client.Begin(0)
	waiter.Submit(bus.EndOpen, e.op(bus.Lookup, episodeBookmark, 0))
	e.RunFor(100 * time.Millisecond)
	e.beginRestore(begin)
	e.isRefused(waiter, unfinished)
	early.Submit(bus.EndCommit)
	e.isRefused(early, unfinished)

	e.commit(enter, e.op(bus.Create, "restored", 5))
	if e.durable && e.Chance(0.5) {
		e.restartBranch()
		e.commit(enter, e.op(bus.Lookup, "restored", 0))
	}
	e.expect("status", strings.Join(e.owner().Report(false).Problems, " "), "1970-01-01T00:00:01Z "+unfinished)
	e.isRefused(e.runNow(e.client, []bus.Op{e.op(bus.Balance, "missing", 0)}, bus.EndCommit, settleTime), unfinished)
	e.isRefused(e.readSnapshot(e.op(bus.Sum, "", 0)), unfinished)
	e.say(e.branch, "r BALANCE restored", unfinished)
	e.say(e.branch, "r ABORT", "ABORTED")

	e.commit(enter, e.op(bus.Delete, episodeBookmark, 0))
	if values := e.commit(e.op(bus.Deposit, "restored", 1), e.op(bus.Balance, "restored", 0)); e.err == nil && values[0].Amount != 6 {
		e.Failf("a restored account of 5 and a deposit make %d", values[0].Amount)
	}
	if e.durable && e.workload.History > 0 && !e.relays.fickle && !e.relays.purged[node.Changes] {
		e.jumpsOverRestore()
	}
}

// beginRestore commits a restore's first transaction. If it can, it takes a snapshot while that has voted, and is not known to have
// committed. The snapshot must not show the bookmark.
func (e *episode) beginRestore(begin *Txn) {
	var held []func()
	e.Net.Intercept = func(_, to *Process, packet *node.Packet, deliver func()) bool {
		frame, err := new(bus.Decoder).Decode(packet.Data)
		hold := err == nil && to.branch == e.branch && slices.ContainsFunc(frame.Messages, func(m bus.Message) bool { return m.Kind == bus.KindCommit })
		if hold {
			held = append(held, deliver)
		}
		return hold
	}
	begin.Submit(bus.EndCommit, bus.Op{Verb: bus.Deposit, Branch: e.another(), Name: "aside", Amount: 1})
	e.await("the restore begins", begin.Ended)
	reader := e.readSnapshot(e.op(bus.Lookup, episodeBookmark, 0))
	e.Net.Intercept = nil
	for _, deliver := range held {
		deliver()
	}
	e.isRefused(reader, "restore")
}

// isRefused fails the seed unless a transaction aborts, and for this reason.
func (e *episode) isRefused(t *Txn, why string) {
	e.await("a transaction ends", t.Ended)
	if e.err == nil && (t.Standing != bus.Aborted || !strings.Contains(t.Failure.Detail, why)) {
		e.Failf("around a restore, %s, where it should be told %q", t, why)
	}
}

// jumpsOverRestore checks that the restore has made no changes, and that the numbers show it.
func (e *episode) jumpsOverRestore() {
	e.awaitChange("restored")
	feed, _ := e.Disk.Changes(e.branch)
	at := slices.IndexFunc(feed, func(c changes.Change) bool { return c.Key == e.branch+".restored" })
	if e.err == nil && (at < 1 || at != len(feed)-1 || feed[at-1].Key != e.branch+".before" || feed[at].Seq == feed[at-1].Seq+1 || feed[at].Follows != 0) {
		e.Failf("around a restore, the changes end with %v", feed[max(at-1, 0):])
	}
}
