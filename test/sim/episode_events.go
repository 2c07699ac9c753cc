package sim

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// The episodes about the stream of events: its limits, its stray messages, and what it loses.

// limitEvents lowers a limit of the stream. Events that have committed must wait whole, and further ones be refused.
func limitEvents(f *fixture) {
	s, long := &f.JetStream.Shared[node.Events], strings.Repeat("x", 250)
	f.publish("before")
	f.awaitEvent("before")
	s.MuteUntil = f.now + 3*time.Second
	f.publish("short", long)
	setting := pick(f.World, "max_msg_size", "max_bytes")
	if setting == "max_bytes" {
		s.Capacity = 600
	} else {
		s.MaxBytes = 400
	}
	f.await("it names "+setting, func() bool { return strings.Contains(strings.Join(f.owner().Report(false).Problems, "\n"), setting) })
	if len(f.storedEvents("short")) > 0 {
		f.Failf("an event is stored, though another of its transaction cannot be")
	}
	if f.Chance(0.5) {
		f.restartBranch()
		f.commit(f.op(bus.Lookup, "none", 0))
	}
	ops := []bus.Op{f.op(bus.Lookup, "none", 0), {Verb: bus.Publish, Name: "episode", Text: "\nnever"}, {Verb: bus.Publish, Name: "episode", Text: "\n" + long}}
	if t := f.try(ops...); t.State != bus.Aborted || !strings.Contains(t.Failure.Detail, setting) {
		f.Failf("events that cannot be stored are not refused: %s", t)
	}
	s.MaxBytes, s.Capacity = 0, 0
	f.awaitEvent(long)
	f.awaitEvent("short")
}

// countStrayEvents puts stray messages among the events, one of them with an event's ID. Each must be counted, and each event stored once.
func countStrayEvents(f *fixture) {
	s := &f.JetStream.Shared[node.Events]
	s.Window = time.Hour
	f.publish("before")
	f.awaitEvent("before")
	f.RunFor(time.Second)
	strays := func() uint64 { return cmp.Or(f.owner().Report(false).Events, &nodereport.Backlog{}).Strays }
	before := strays()
	s.AddStray(subjects.Event("stray"))
	s.StealNextID = true
	payloads := []string{"first", "second", "third"}
	f.publish(payloads...)
	f.awaitEvent("third")
	if slices.ContainsFunc(payloads, func(payload string) bool { return len(f.storedEvents(payload)) != 1 }) {
		f.Failf("among stray messages an event is lost, or stored twice")
	}
	s.AddStray(subjects.Event("stray"))
	f.await("it has counted three stray messages", func() bool { return strays() == before+3 || f.settings.shrunk("outbox.maxUnread") })
}

// loseEvents has the stream lose the messages that would tell whether a put has been stored. No event may be left out for that.
func loseEvents(f *fixture) {
	s := &f.JetStream.Shared[node.Events]
	s.Window, s.LagAfterPut = 0, time.Nanosecond
	f.publish("first", "second", "third")
	f.RunUntil(settleTime, func() bool { return len(f.storedEvents("first")) > 0 })
	s.Purge()
	if f.Chance(0.5) {
		s.AddStray(subjects.Event("stray"))
	}
	f.awaitEvent("third")
	f.awaitEvent("second")
}

// lagEvents has the stream lose a put's answer, and then hide its last messages for longer than the branch distrusts such reads.
// The event must still be stored only once.
func lagEvents(f *fixture) {
	f.publish("first", "second")
	f.awaitEvent("second")
	s := &f.JetStream.Shared[node.Events]
	s.Window, s.LagAfterPut = 0, 3*time.Second
	f.publish("third", "fourth")
	f.RunFor(2 * time.Second)
	f.JetStream.Timeout = 0.4
	f.awaitEvent("fourth")
	if len(f.storedEvents("third")) != 1 {
		f.Failf("an event is stored %d times, by a stream that has only lagged", len(f.storedEvents("third")))
	}
}
