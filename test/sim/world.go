package sim

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/tools/trace"
)

// startOfTime is the wall clock when a world begins.
var startOfTime = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// World is processes, a network between them, JetStream, and one clock. It runs one event at a time, in the order of their times.
type World struct {
	Rand       *rand.Rand
	Net        Network
	JetStream  JetStream
	MaxPayload int
	// Thresholds is shared by all processes.
	Thresholds threshold.Set
	// Logger returns the logger of a process that starts on a host. It may be nil.
	Logger func(*Host) *slog.Logger
	// OnReceive sees each message of a frame just before its receiver does. It may be nil.
	OnReceive func(to *Process, from string, m *bus.Message)
	// OnUnflushed sees a process that has had input, and has yet to flush. It may be nil.
	OnUnflushed func(*Process)

	seed      uint64
	now       time.Duration
	events    eventQueue
	processes []*Process
	err       error
	forged    bool    // a test has forged a packet, so a malformed one is no fault of txbus
	tracer    *tracer // nil until Trace is called
	watchdog  watchdog
}

// NewWorld returns an empty world without faults.
func NewWorld(seed uint64) *World {
	w := &World{Rand: rand.New(rand.NewPCG(seed, 0x7478627573)), MaxPayload: 1 << 20, Thresholds: threshold.Set{}, seed: seed}
	w.Net = Network{world: w, subs: map[string][]subscriber{}}
	w.JetStream = JetStream{world: w, logs: map[string]*logStream{}, appended: map[string]time.Duration{}}
	return w
}

// Trace has every message of a transaction, and every fault, written to out.
func (w *World) Trace(out trace.Writer) { w.tracer = newTracer(out) }

// Digest sums up all that has been sent since Trace was called, heartbeats included.
func (w *World) Digest() uint64 { return w.tracer.digest.Sum64() }

// Note puts a remark in the trace.
func (w *World) Note(who, format string, args ...any) {
	if w.tracer != nil {
		w.tracer.note(w.now, who, fmt.Sprintf(format, args...))
	}
}

// Now returns the time since the world began.
func (w *World) Now() time.Duration { return w.now }

// Failf stops the world with an error, unless it has one.
func (w *World) Failf(format string, args ...any) {
	if w.err == nil {
		w.err = fmt.Errorf("at %v: %w", w.now, fmt.Errorf(format, args...))
	}
}

// Err returns what Failf was first given.
func (w *World) Err() error { return w.err }

// After has f called when d has passed.
func (w *World) After(d time.Duration, f func()) { w.events.push(event{at: w.now + d, call: f}) }

// Between returns a random duration.
func (w *World) Between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.Rand.Int64N(int64(most-least)+1))
}

// Chance reports true with probability p.
func (w *World) Chance(p float64) bool { return p > 0 && w.Rand.Float64() < p }

// RunUntil runs until done reports true, limit has passed or the world has failed. It reports whether it was the first.
func (w *World) RunUntil(limit time.Duration, done func() bool) bool {
	for end := w.now + limit; w.err == nil; {
		if done() {
			return true
		}
		if w.events.empty() || w.events.next() > end {
			w.now = end
			break
		}
		w.runNext()
	}
	return false
}

func (w *World) runNext() {
	e := w.events.pop()
	w.now = e.at
	w.watchdog.enter()
	switch {
	case e.call != nil:
		e.call()
	case e.packet != nil:
		e.to.receive(e.packet)
	case e.to.wakeAt == e.at:
		e.to.wakeAt = node.Never
		e.to.flush()
	}
	w.watchdog.leave()
}

// RunFor lets time pass.
func (w *World) RunFor(d time.Duration) { w.RunUntil(d, func() bool { return false }) }

// Shrink gives a threshold a value.
func (w *World) Shrink(name string, value int) { w.Thresholds[thresholdNamed(name)] = value }

// threshold returns the value that is in force.
func (w *World) threshold(name string) int { return w.Thresholds.Of(thresholdNamed(name)) }

// Leftovers describes the first node that still holds a lock, remembers a transaction or has a backlog. It is empty if none does.
func (w *World) Leftovers() string {
	for _, p := range w.processes {
		if r := p.Report(true); r.Open+r.Remembered+r.Locked+r.Waiting+r.InDoubt+r.Snapshots != 0 {
			return fmt.Sprintf("%s (%s) has %d open transactions, %d remembered, %d locked keys and %d snapshots", r.Name, r.Role, r.Open, r.Remembered, r.Locked, r.Snapshots)
		} else if r.ResultBytes != 0 {
			return fmt.Sprintf("%s counts %d bytes of results", r.Name, r.ResultBytes)
		} else if r.Events != nil && r.Events.Count+int(r.Events.Bytes) != 0 || r.Changes != nil && r.Changes.Count+int(r.Changes.Bytes) != 0 {
			return fmt.Sprintf("%s has a backlog: events %+v, changes %+v", r.Name, r.Events, r.Changes)
		}
	}
	return ""
}

// subjects is the subjects of every world.
var subjects bus.Subjects
