package sim

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/internal/tools/history"
)

// The episodes about keys that expire, or are restored, under another's lock.

// open begins a transaction, and returns once its operations are done.
func (e *episode) open(ops ...bus.Op) *Txn {
	t := e.client.Begin(0)
	t.Submit(bus.EndOpen, ops...)
	if e.await("a request ends", func() bool { return !t.Busy() }); t.Ended() {
		e.Failf("nothing is in the way of %s", t)
	}
	return t
}

// expireUnderLock has several keys fall due while a reader has them, whose commit may be in doubt. They must go when it does.
func (e *episode) expireUnderLock() {
	var writes, reads []bus.Op
	for i := range 4 {
		name := "due" + strconv.Itoa(i)
		writes = append(writes, bus.Op{Verb: bus.Set, Branch: e.branch, Name: name, Text: "x"}, e.op(bus.Expire, name, int64(time.Second)))
		reads = append(reads, e.op(bus.Get, name, 0))
	}
	scan := e.op(bus.Scan, "due", 0)
	if e.Chance(0.5) {
		reads = []bus.Op{scan}
	}
	e.commit(writes...)
	other := e.another()
	t := e.open(append(reads, bus.Op{Verb: bus.Deposit, Branch: other, Name: "aside", Amount: 1})...)
	e.RunFor(2 * time.Second)
	if e.durable && other != e.branch {
		e.Net.Intercept = func(_, to *Process, _ *node.Packet, _ func()) bool {
			if to.branch == other {
				for _, sl := range e.losses.slotsOf(other) {
					e.Net.Part(sl.Host, nil, 8*time.Second)
				}
				e.Net.Intercept = nil
			}
			return false
		}
	}
	t.Submit(bus.EndCommit)
	e.await("the reader ends", t.Ended)
	e.await("the keys expire", func() bool { return e.owner().Report(false).Expiring == 0 })
	if values := e.commit(scan); e.err == nil && len(values[0].Rows) > 0 {
		e.Failf("keys have outlived their time: %v", values)
	}
}

// restoreClaimedKey restores an idempotency key that an open transaction has claimed. Only one of them may have it.
func (e *episode) restoreClaimedKey() {
	claimant := e.open(once.At(e.branch, "claimed", "f", nil)...)
	row := (&once.Record{Key: once.HashOf("claimed"), Digest: once.HashOf("other")}).Row(0)
	restore := e.runNow(e.client, []bus.Op{{Verb: bus.KeepOnce, Branch: e.branch, Name: row.Name, Text: row.Text, TTL: time.Hour}}, bus.EndCommit, settleTime)
	claimant.Submit(bus.EndCommit)
	e.await("the claimant ends", claimant.Ended)
	if claimant.Standing != bus.Committed || restore.Standing != bus.Aborted || restore.Failure.Cause != bus.Busy {
		e.Failf("one key is claimed by %s, and restored by %s", claimant, restore)
	}
}

// expireInFullLog has a key fall due while the log has no room to say so. It must stay until there is.
func (e *episode) expireInFullLog() {
	e.commit(bus.Op{Verb: bus.Set, Branch: e.branch, Name: "due", Text: "x"}, e.op(bus.Expire, "due", int64(8*time.Second)))
	e.owner()
	e.Disk.Limits.Bytes = e.Disk.stream(e.branch).bytes / 8
	e.RunFor(10 * time.Second)
	e.Disk.Limits.Bytes = 0
	e.await("the key expires", func() bool { return e.owner().Report(false).Expiring == 0 })
	e.restartBranch()
	e.commit(e.op(bus.ExpectAbsent, "due", 0))
}

// publishUnderKey commits an event with nothing but an idempotency key, which was claimed by an earlier request.
func (e *episode) publishUnderKey() {
	t := e.open(once.At(e.branch, "notice", "f", nil)...)
	t.Submit(bus.EndCommit, bus.Op{Verb: bus.Publish, Name: "episode", Text: "\nnotice"})
	e.await("it ends", t.Ended)
	e.await("the event goes out from the key's branch", func() bool {
		return slices.ContainsFunc(e.relays.events(), func(event history.Event) bool {
			return event.Payload == "notice" && strings.Contains(event.ID, "."+e.branch+".")
		})
	})
}
