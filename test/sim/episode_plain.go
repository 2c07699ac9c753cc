package sim

import (
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
)

// The episodes of a sender of plain text who is careless with its names, or slow to decide.

// say sends a branch a line, and expects a part of its answer.
func (e *episode) say(branch, line, part string) {
	e.expect(line, e.ask(subjects.Ops(branch), line), part)
}

// byHand uses one name twice, and tries what a transaction no longer takes.
func (e *episode) byHand() {
	e.owner()
	if !e.shrunk("plain.keepCommitted") {
		e.say(e.branch, "h PREPARE", "NO")
	}
	e.say(e.branch, "h DEPOSIT hand 5", "OK")
	e.say(e.branch, "h PREPARE", "YES")
	e.say(e.branch, "h DEPOSIT hand 5", "has prepared")
	var answer string
	e.caller.Abort(bus.TxnID{Coord: "h"}, e.branch, func(text string) { answer = text })
	e.await("the operator is answered", func() bool { return answer != "" })
	e.expect("txbus abort", answer, bus.Prepared.String())
	e.say(e.branch, "h COMMIT", "OK")
	e.say(e.branch, "h ABORT", "has committed")
	e.say(e.branch, "h DEPOSIT hand 7", "OK")
	want := "OK 12"
	if e.durable && e.Chance(0.5) {
		e.restartBranch()
		e.owner()
		e.say(e.branch, "h DEPOSIT hand 1", "it has restarted")
		e.say(e.branch, "h COMMIT", "it has restarted") // the first one's commit must not pass for this one's
		want = "OK 5"
	} else {
		e.say(e.branch, "h COMMIT", "OK")
	}
	e.say(e.branch, "r BALANCE hand", want)
	if e.MaxPayload == bus.MinPayload {
		e.commit(bus.Op{Verb: bus.Set, Branch: e.branch, Name: "long", Text: strings.Repeat("x", e.MaxPayload)})
		e.say(e.branch, "r GET long", "larger than the NATS server's max_payload")
	}
}

// abandonByHand leaves a transaction prepared at one branch, and committed at another. No snapshot may show half of it.
func (e *episode) abandonByHand() {
	other := e.another()
	if other == e.branch {
		return
	}
	both := []bus.Op{e.op(bus.Lookup, "half", 0), {Verb: bus.Lookup, Branch: other, Name: "half"}}
	e.commit(both...)
	for _, line := range []string{"h DEPOSIT half 5", "h PREPARE", "i DEPOSIT aside 1", "i PREPARE"} {
		e.say(e.branch, line, "")
	}
	e.say(other, "h DEPOSIT half 5", "OK")
	e.RunFor(100 * time.Millisecond)
	e.say(other, "h COMMIT", "OK")
	if e.durable && e.Chance(0.5) {
		e.restartBranch()
		e.commit(e.op(bus.Lookup, "none", 0))
	}
	if t := e.readSnapshot(both...); t.Standing != bus.Aborted || t.Failure.Cause != bus.Unavailable {
		e.Failf("a snapshot reads half of a plain-text transaction: %s", t)
	}
	e.RunFor(6 * time.Second)
	if r := e.owner().Report(false); r.InDoubt != 2 {
		e.Failf("two plain-text transactions have been abandoned, and %d are in doubt", r.InDoubt)
	}
	e.say(e.branch, "h COMMIT", "OK")
	if values := e.commit(both...); e.err == nil && (values[0].Amount != 5 || values[1].Amount != 5) {
		e.Failf("the transaction has left %v", values)
	}
}

func (e *episode) readSnapshot(ops ...bus.Op) *Txn {
	t := e.client.Begin(0)
	t.ReadSnapshot(true)
	t.Submit(bus.EndCommit, ops...)
	e.await("a snapshot ends", t.Ended)
	return t
}
