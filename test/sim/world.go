// Package sim is a deterministic simulator. It runs the branch, coordinator, detector and client machines
// that ship, and the real codec, on a fake bus, log and clock. A seed picks the topology, the workload and
// the faults, and replays exactly.
//
// World is the stage; Run plays one random scenario on it and checks the result. Scripted tests use World
// directly.
package sim

import (
	"fmt"
	"hash"
	"hash/fnv"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/trace"
)

// epoch is the wall clock when a world begins.
var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// maxSpins is how often in a row a machine may ask to be woken at once.
const maxSpins = 1000

// World is processes, a bus between them, and their logs.
type World struct {
	Rand       *rand.Rand
	Net        Network
	Disk       Disk
	MaxPayload int

	now       time.Duration
	events    eventQueue
	processes []*Process
	err       error

	tracer *trace.Tracer
	trace  trace.Writer
	digest hash.Hash64
}

// NewWorld returns an empty world without faults.
func NewWorld(seed uint64) *World {
	w := &World{Rand: rand.New(rand.NewPCG(seed, 0x7478627573)), MaxPayload: 1 << 20}
	w.Net = Network{world: w, subs: map[string][]subscriber{}}
	w.Disk = Disk{world: w, streams: map[string]*stream{}}
	return w
}

// Trace has every message of a transaction, and every fault, written to out.
func (w *World) Trace(out trace.Writer) {
	w.tracer, w.trace, w.digest = trace.NewTracer(""), out, fnv.New64()
}

// Digest sums up all that has been sent since Trace was called, heartbeats included.
func (w *World) Digest() uint64 { return w.digest.Sum64() }

// Note puts a remark in the trace.
func (w *World) Note(who, format string, args ...any) {
	if w.trace != nil {
		w.trace.Event(&trace.Event{Time: epoch.Add(w.now), From: "***", To: who, Content: fmt.Sprintf(format, args...)})
	}
}

func (w *World) observe(p *node.Packet) {
	_, _ = fmt.Fprintf(w.digest, "%d %s %q %s", w.now, p.Subject, p.Lines, p.Data)
	if isUpkeep(p.Subject) {
		return
	}
	for _, e := range w.tracer.Observe(epoch.Add(w.now), p) {
		if !e.IsUpkeep() {
			w.trace.Event(&e)
		}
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

// RunUntil runs until done reports true, which it then does too, or until limit has passed.
func (w *World) RunUntil(limit time.Duration, done func() bool) bool {
	for end := w.now + limit; w.err == nil; {
		if done() {
			return true
		}
		if w.events.empty() || w.events.next() > end {
			w.now = end
			break
		}
		e := w.events.pop()
		switch w.now = e.at; {
		case e.call != nil:
			e.call()
		case e.packet != nil:
			e.to.receive(e.packet)
		case e.to.wakeAt == e.at:
			e.to.wakeAt = node.Never
			e.to.flush()
		}
	}
	return false
}

// RunFor lets time pass.
func (w *World) RunFor(d time.Duration) { w.RunUntil(d, func() bool { return false }) }

// Host is where processes run, one after another. Faults of the network and of clocks go by host.
type Host struct {
	Name string
	// Skew is how far its wall clock is off.
	Skew time.Duration
}

// Process is one run of one machine.
type Process struct {
	*Host
	Machine node.Machine
	// OnExit is called if the machine ends by itself. By default, an error fails the world.
	OnExit func(error)

	world   *World
	port    *node.Port
	began   time.Duration
	wakeAt  time.Duration
	spins   int
	dead    bool
	paused  bool
	backlog []func() // what has reached it while paused
}

// Start runs a machine on a host. Log names the stream behind its Env.Log.
func (w *World) Start(host *Host, log string, build func(node.Env) (node.Machine, error)) *Process {
	p := &Process{Host: host, world: w, began: w.now, wakeAt: node.Never}
	p.port = node.NewPort(w.MaxPayload, func(packet *node.Packet) { w.Net.publish(p, packet) })
	m, err := build(node.Env{
		Port: p.port, Start: p.Now(), Rand: rand.New(rand.NewPCG(w.Rand.Uint64(), 0)), Logger: slog.New(slog.DiscardHandler),
		Log: func(r node.LogRequest) { w.Disk.submit(p, log, r) },
	})
	if err != nil {
		w.Failf("starting %s: %w", host.Name, err)
		p.dead = true
		return p
	}
	p.Machine, w.processes = m, append(w.processes, p)
	for _, s := range m.Subscriptions() {
		w.Net.subscribe(p, s)
	}
	p.wake(w.now)
	return p
}

// Now reads the process's clocks.
func (p *Process) Now() node.Now {
	return node.Now{Wall: epoch.Add(p.world.now + p.Skew).UnixNano(), Mono: p.world.now - p.began}
}

// Alive reports whether the process has neither crashed nor ended.
func (p *Process) Alive() bool { return !p.dead }

// Crash ends the process at once. What it has already sent is still on its way.
func (p *Process) Crash() {
	if !p.dead {
		p.dead, p.backlog = true, nil
		p.world.Net.unsubscribe(p)
	}
}

// Pause stops the process for a while. Its clocks go on, and its input piles up.
func (p *Process) Pause(d time.Duration) {
	if p.paused {
		return
	}
	p.paused = true
	p.world.After(d, func() {
		backlog := p.backlog
		p.paused, p.backlog = false, nil
		// A real process that wakes may run its timers before it reads, or after.
		if p.world.Chance(0.5) {
			p.flush()
		}
		for _, f := range backlog {
			p.Do(f)
		}
		p.wake(p.world.now)
	})
}

// Do runs f as the process, when that is next awake.
func (p *Process) Do(f func()) {
	switch {
	case p.dead:
	case p.paused:
		p.backlog = append(p.backlog, f)
	default:
		f()
		p.endBatch()
	}
}

func (p *Process) receive(packet *node.Packet) {
	if p.paused {
		p.Do(func() { p.port.Deliver(p.Now(), p.Machine, packet) })
	} else if !p.dead {
		p.port.Deliver(p.Now(), p.Machine, packet)
		p.endBatch()
	}
}

// endBatch flushes now, or sometimes after more input has had time to gather.
func (p *Process) endBatch() {
	if w := p.world; w.Rand.IntN(8) == 0 {
		p.wake(w.now + w.Between(0, 300*time.Microsecond))
	} else {
		p.flush()
	}
}

func (p *Process) flush() {
	if p.dead || p.paused {
		return
	}
	w, now := p.world, p.Now()
	state := p.port.Flush(now, p.Machine)
	if p.spins++; state.Wake > now.Mono {
		p.spins = 0
	}
	switch {
	case p.port.Malformed > 0:
		w.Failf("%s was sent a message that it calls malformed", p.Name)
	case p.spins > maxSpins:
		w.Failf("%s spins: it keeps asking to be woken at once", p.Name)
	case state.Done:
		if p.Crash(); p.OnExit != nil {
			p.OnExit(state.Err)
		} else if state.Err != nil {
			w.Failf("%s stopped: %w", p.Name, state.Err)
		}
	case state.Wake != node.Never:
		p.wake(max(p.began+state.Wake, w.now+time.Microsecond))
	}
}

func (p *Process) wake(at time.Duration) {
	if at < p.wakeAt {
		p.wakeAt = at
		p.world.events.push(event{at: at, to: p})
	}
}

// Report returns what a node says of itself. A client says nothing.
func (p *Process) Report(detail bool) node.Report {
	if server, ok := p.Machine.(node.Server); ok && !p.dead {
		return server.Inspect(p.Now(), detail)
	}
	return node.Report{}
}

// Leftovers describes a node that still holds a lock or remembers a transaction, or is empty.
func (w *World) Leftovers() string {
	for _, p := range w.processes {
		if r := p.Report(false); r.Open+r.Remembered+r.Locked+r.Waiting+r.InDoubt != 0 {
			return fmt.Sprintf("%s (%s) has %d open transactions, %d remembered and %d locked keys", r.Name, r.Role, r.Open, r.Remembered, r.Locked)
		}
	}
	return ""
}

// subjects is the subjects of every world.
var subjects bus.Subjects
