package sim

import (
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
)

// The episodes of a sender of plain text who is careless with its names, or slow to decide.

// reusePlainTextName uses one name twice, and tries what a transaction no longer takes.
func reusePlainTextName(f *fixture) {
	f.owner()
	if !f.settings.shrunk("plaintext.keepCommitted") {
		f.say(f.branch, "h PREPARE", "NO")
	}
	f.say(f.branch, "h DEPOSIT hand 5", "OK")
	f.say(f.branch, "h PREPARE", "YES")
	f.say(f.branch, "h DEPOSIT hand 5", "has prepared")
	var answer string
	f.caller.Abort(bus.TxnID{Coord: "h"}, f.branch, func(text string) { answer = text })
	f.await("the operator is answered", func() bool { return answer != "" })
	f.expect("txbus abort", answer, bus.Prepared.String())
	f.say(f.branch, "h COMMIT", "OK")
	f.say(f.branch, "h ABORT", "has committed")
	f.say(f.branch, "h DEPOSIT hand 7", "OK")
	want := "OK 12"
	if f.settings.durable && f.Chance(0.5) {
		f.restartBranch()
		f.owner()
		f.say(f.branch, "h DEPOSIT hand 1", "it has restarted")
		f.say(f.branch, "h COMMIT", "it has restarted") // the first one's commit must not pass for this one's
		want = "OK 5"
	} else {
		f.say(f.branch, "h COMMIT", "OK")
	}
	f.say(f.branch, "r BALANCE hand", want)
	if f.MaxPayload == bus.MinPayload {
		f.commit(bus.Op{Verb: bus.Set, Branch: f.branch, Name: "long", Text: strings.Repeat("x", f.MaxPayload)})
		f.say(f.branch, "r GET long", "larger than the NATS server's max_payload")
	}
}

// abandonPlainTextCommit leaves a transaction prepared at one branch, and committed at another. No snapshot may show half of it.
func abandonPlainTextCommit(f *fixture) {
	other := f.otherBranch()
	if other == f.branch {
		return
	}
	both := []bus.Op{f.op(bus.Lookup, "half", 0), {Verb: bus.Lookup, Branch: other, Name: "half"}}
	f.commit(both...)
	for _, line := range []string{"h DEPOSIT half 5", "h PREPARE", "i DEPOSIT aside 1", "i PREPARE"} {
		f.say(f.branch, line, "")
	}
	f.say(other, "h DEPOSIT half 5", "OK")
	f.RunFor(100 * time.Millisecond)
	f.say(other, "h COMMIT", "OK")
	if f.settings.durable && f.Chance(0.5) {
		f.restartBranch()
		f.commit(f.op(bus.Lookup, "none", 0))
	}
	if t := f.readSnapshot(both...); t.State != bus.Aborted || t.Failure.Cause != bus.Unavailable {
		f.Failf("a snapshot reads half of a plain-text transaction: %s", t)
	}
	f.RunFor(6 * time.Second)
	if r := f.owner().Report(false); r.InDoubt != 2 {
		f.Failf("two plain-text transactions have been abandoned, and %d are in doubt", r.InDoubt)
	}
	f.say(f.branch, "h COMMIT", "OK")
	if values := f.commit(both...); f.err == nil && (values[0].Amount != 5 || values[1].Amount != 5) {
		f.Failf("the transaction has left %v", values)
	}
}
