package sim

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

// The episodes about what the stream of events will not take, and what else it holds.

// limitEvents lowers a limit of the stream. Events that have committed must wait whole, and further ones be refused.
func (e *episode) limitEvents() {
	s, long := &e.Disk.Shared[node.Events], strings.Repeat("x", 250)
	e.publish("before")
	e.awaitEvent("before")
	s.MuteUntil = e.now + 3*time.Second
	e.publish("short", long)
	setting := pick(e.World, "max_msg_size", "max_bytes")
	if setting == "max_bytes" {
		s.Capacity = 600
	} else {
		s.MaxBytes = 400
	}
	e.await("it names "+setting, func() bool { return strings.Contains(strings.Join(e.owner().Report(false).Problems, "\n"), setting) })
	if len(e.stored("short")) > 0 {
		e.Failf("an event is stored, though another of its transaction cannot be")
	}
	if e.Chance(0.5) {
		e.restartBranch()
		e.commit(e.op(bus.Lookup, "none", 0))
	}
	ops := []bus.Op{e.op(bus.Lookup, "none", 0), {Verb: bus.Publish, Name: "episode", Text: "\nnever"}, {Verb: bus.Publish, Name: "episode", Text: "\n" + long}}
	if t := e.runNow(e.client, ops, bus.EndCommit, settleTime); t.Standing != bus.Aborted || !strings.Contains(t.Failure.Detail, setting) {
		e.Failf("events that cannot be stored are not refused: %s", t)
	}
	s.MaxBytes, s.Capacity = 0, 0
	e.awaitEvent(long)
	e.awaitEvent("short")
}

// strayEvents puts stray messages among the events, one of them with an event's ID. Each must be counted, and each event stored once.
func (e *episode) strayEvents() {
	s := &e.Disk.Shared[node.Events]
	s.Window = time.Hour
	e.publish("before")
	e.awaitEvent("before")
	e.RunFor(time.Second)
	strays := func() uint64 { return cmp.Or(e.owner().Report(false).Events, &node.Backlog{}).Strays }
	before := strays()
	s.Intrude(subjects.Event("stray"))
	s.Forge = true
	payloads := []string{"first", "second", "third"}
	e.publish(payloads...)
	e.awaitEvent("third")
	if slices.ContainsFunc(payloads, func(payload string) bool { return len(e.stored(payload)) != 1 }) {
		e.Failf("among stray messages an event is lost, or stored twice")
	}
	s.Intrude(subjects.Event("stray"))
	e.await("it has counted three stray messages", func() bool { return strays() == before+3 || e.shrunk("outbox.maxUnread") })
}
