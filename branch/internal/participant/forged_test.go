package participant

import (
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/branch/internal/txn"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
)

// send delivers a message of coordinator c about its transaction n, which has another participant, and returns the record of that.
func (f *fixture) send(n uint64, m bus.Message) *txn.Txn {
	c := f.txns.Coordinators.Ensure("c")
	f.txns.Coordinators.Connect(c)
	m.Txn, m.Age = bus.TxnID{Coord: "c", N: n}, int64(n)
	m.Tokens = []bus.FencingToken{{Branch: "A", Epoch: f.log.Epoch(), Link: c.Link}, {Branch: "B"}}
	f.Receive(&node.Envelope{From: "c"}, &m)
	f.CheckInvariants()
	return f.txns.Find(m.Txn)
}

func firstRequest(end bus.End, ops ...bus.Op) bus.Message {
	m := bus.Message{Kind: bus.KindExecute, End: end, Ops: ops}
	m.SetOpCount(uint64(len(ops)))
	return m
}

func (f *fixture) pass(d time.Duration) {
	f.proc.Now.Mono += d
	f.proc.Now.Wall += int64(d)
}

// No coordinator sends COMMIT before it has the YES.
func TestARecordIsNotReusedWhileItsVoteIsOnItsWayIntoTheLog(t *testing.T) {
	f := newOwner()
	f.send(1, firstRequest(bus.EndPrepare, bus.Op{Verb: bus.Set, Name: "v", Text: "x"}, bus.Op{Verb: bus.Expire, Name: "v", TTL: time.Second}))
	f.Flush()
	f.send(1, bus.Message{Kind: bus.KindCommit})
	f.send(3, firstRequest(bus.EndOpen, bus.Op{Verb: bus.Get, Name: "v"}))

	early := f.send(2, firstRequest(bus.EndPrepare, bus.Op{Verb: bus.Deposit, Name: "a", Amount: 5}))
	f.send(2, bus.Message{Kind: bus.KindCommit})
	f.send(2, bus.Message{Kind: bus.KindBeat, Seq: 1, Nodes: []bus.Node{{}}, Progress: &bus.Progress{High: 2}})
	// The expiry of v needs a record, to wait for its reader.
	f.pass(2 * time.Second)
	f.Flush()

	if early.ID.N != 2 || !early.HasCommitted() {
		t.Errorf("the record is that of %s, which is %s", early.ID, early.State())
	}
}

// No coordinator sends operations with KeepsValues.
func TestOperationsThatFollowEvictedValuesAbortTheirTransaction(t *testing.T) {
	f := newOwner()
	f.say("t SET v " + strings.Repeat("x", 400))
	f.say("t COMMIT")
	f.proc.Thresholds = threshold.Set{threshold.Named("limits.smallResults"): 0, threshold.Named("branch.maxResultBytes"): 300}
	read, write := bus.Op{Verb: bus.Get, Name: "v"}, bus.Op{Verb: bus.Deposit, Name: "a", Amount: 5}
	f.send(1, firstRequest(bus.EndOpen, write))
	idle := f.send(2, firstRequest(bus.EndOpen, read))
	f.pass(4 * time.Second)
	f.send(3, firstRequest(bus.EndOpen, read))
	f.Flush()
	if !idle.Reads.Evicted {
		t.Fatal("its values are still there")
	}

	blocked := bus.Message{Kind: bus.KindExecute, Ops: bus.Ops{write}}
	blocked.SetOpCount(2)
	blocked.SetKeepsValues()
	if state := f.send(2, blocked).State(); state != txn.Aborted {
		t.Errorf("it is %s", state)
	}
}

// No coordinator says that a snapshot's reader is Whole.
func TestASnapshotsReaderMayHaveItsLocksPlanned(t *testing.T) {
	f := newOwner()
	f.snapshots.Make(node.Now{}, "c", 1, f.exec.View(0), time.Second).Confirmed = true
	m := firstRequest(bus.EndOpen, bus.Op{Verb: bus.Lookup, Name: "v"})
	m.Snapshot, m.Whole = 1, true
	if reader := f.send(1, m); len(reader.Reads.Values) != 1 || f.exec.Locked() != 0 {
		t.Errorf("it has read %v, with %d locks", reader.Reads.Values, f.exec.Locked())
	}
}
