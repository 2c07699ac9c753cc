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

// expireUnderLock has several keys fall due while a reader has them locked, whose commit may be in doubt. They must go when it ends.
func expireUnderLock(f *fixture) {
	var writes, reads []bus.Op
	for i := range 4 {
		name := "due" + strconv.Itoa(i)
		writes = append(writes, bus.Op{Verb: bus.Set, Branch: f.branch, Name: name, Text: "x"}, f.op(bus.Expire, name, int64(time.Second)))
		reads = append(reads, f.op(bus.Get, name, 0))
	}
	scan := f.op(bus.Scan, "due", 0)
	if f.Chance(0.5) {
		reads = []bus.Op{scan}
	}
	f.commit(writes...)
	other := f.otherBranch()
	t := f.open(append(reads, bus.Op{Verb: bus.Deposit, Branch: other, Name: "aside", Amount: 1})...)
	f.RunFor(2 * time.Second)
	if f.settings.durable && other != f.branch {
		f.Net.Intercept = func(_, to *Process, _ *node.Packet, _ func()) bool {
			if to.branch == other {
				for _, sl := range f.cluster.slotsOf(other) {
					f.Net.Partition(sl.Host, nil, 8*time.Second)
				}
				f.Net.Intercept = nil
			}
			return false
		}
	}
	t.Submit(bus.EndCommit)
	f.await("the reader ends", t.Ended)
	f.await("the keys expire", func() bool { return f.owner().Report(false).Expiring == 0 })
	if values := f.commit(scan); f.err == nil && len(values[0].Rows) > 0 {
		f.Failf("keys have outlived their time: %v", values)
	}
}

// restoreReservedKey restores an idempotency key that an open transaction has reserved. Only one of them may have it.
func restoreReservedKey(f *fixture) {
	reserver := f.open(once.At(f.branch, "claimed", "f", nil)...)
	row := (&once.Record{Key: once.HashOf("claimed"), Digest: once.HashOf("other")}).Row(0)
	restore := f.try(bus.Op{Verb: bus.KeepOnce, Branch: f.branch, Name: row.Name, Text: row.Text, TTL: time.Hour})
	reserver.Submit(bus.EndCommit)
	f.await("the reserver ends", reserver.Ended)
	if reserver.State != bus.Committed || restore.State != bus.Aborted || restore.Failure.Cause != bus.Busy {
		f.Failf("one key is reserved by %s, and restored by %s", reserver, restore)
	}
}

// expireInFullLog has a key fall due while the log has no room to say so. It must stay until there is.
func expireInFullLog(f *fixture) {
	f.commit(bus.Op{Verb: bus.Set, Branch: f.branch, Name: "due", Text: "x"}, f.op(bus.Expire, "due", int64(8*time.Second)))
	f.owner()
	f.JetStream.Limits.Bytes = f.JetStream.log(f.branch).bytes / 8
	f.RunFor(10 * time.Second)
	f.JetStream.Limits.Bytes = 0
	f.await("the key expires", func() bool { return f.owner().Report(false).Expiring == 0 })
	f.restartBranch()
	f.commit(f.op(bus.ExpectAbsent, "due", 0))
}

// publishUnderKey commits an event with nothing but an idempotency key, which was reserved by an earlier request.
func publishUnderKey(f *fixture) {
	t := f.open(once.At(f.branch, "notice", "f", nil)...)
	t.Submit(bus.EndCommit, bus.Op{Verb: bus.Publish, Name: "episode", Text: "\nnotice"})
	f.await("it ends", t.Ended)
	f.await("the event goes out from the key's branch", func() bool {
		return slices.ContainsFunc(sentEvents(f.World, f.purged[node.Events]), func(event history.Event) bool {
			return event.Payload == "notice" && strings.Contains(event.ID, "."+f.branch+".")
		})
	})
}
