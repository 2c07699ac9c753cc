package sim

import (
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/nodereport"
)

// maxSpins is how often in a row a machine may ask to be woken at once.
const maxSpins = 1000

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
	branch  string // empty unless it serves one
	port    *node.Port
	watched watched
	began   time.Duration
	wakeAt  time.Duration
	spins   int
	dead    bool
	paused  bool
	pending []func() // what has reached it while paused
}

// Start runs a machine on a host. Log names the stream behind its Env.Log.
func (w *World) Start(host *Host, log string, build func(node.Env) (node.Machine, error)) *Process {
	p := &Process{Host: host, world: w, branch: log, began: w.now, wakeAt: node.Never}
	p.port = node.NewPort(w.MaxPayload, func(packet *node.Packet) { w.Net.publish(p, packet) })
	p.port.Shrink(w.Thresholds)
	logger := slog.New(slog.DiscardHandler)
	if w.Logger != nil {
		logger = w.Logger(host)
	}
	m, err := build(node.Env{
		Port: p.port, Start: p.Now(), Rand: rand.New(rand.NewPCG(w.Rand.Uint64(), 0)), Logger: logger,
		Log: func(r node.LogRequest) { w.JetStream.requestLog(p, log, r) }, Thresholds: w.Thresholds,
		Stream: func(r node.StreamRequest) { w.JetStream.requestStream(p, r) },
	})
	if err != nil {
		w.Failf("starting %s: %w", host.Name, err)
		p.dead = true
		return p
	}
	p.Machine = m
	p.watched = watched{m, p}
	w.processes = append(w.processes, p)
	for _, s := range m.Subscriptions() {
		w.Net.subscribe(p, s)
	}
	p.wake(w.now)
	return p
}

// Now reads the process's clocks.
func (p *Process) Now() node.Now {
	return node.Now{Wall: startOfTime.Add(p.world.now + p.Skew).UnixNano(), Mono: p.world.now - p.began}
}

// SetUnsent tells the process how many bytes its connection has yet to take.
func (p *Process) SetUnsent(bytes int) { p.port.Unsent = bytes }

// Alive reports whether the process has neither crashed nor ended.
func (p *Process) Alive() bool { return !p.dead }

// Crash ends the process at once. What it has already sent is still on its way.
func (p *Process) Crash() {
	if !p.dead {
		p.dead, p.pending = true, nil
		p.world.Net.unsubscribe(p, false)
	}
}

// Stop is SIGTERM. As a runner does, the process first leaves its queue groups, and waits for what they have sent it.
func (p *Process) Stop() {
	w := p.world
	p.Do(func() {
		w.Net.unsubscribe(p, true)
		w.After(latency+w.Net.Jitter, func() { p.Do(func() { p.Machine.Stop(p.Now()) }) })
	})
}

// Pause stops the process for a while. Its clocks go on, and its input piles up.
func (p *Process) Pause(d time.Duration) {
	if p.paused {
		return
	}
	p.paused = true
	p.world.After(d, func() {
		backlog := p.pending
		p.paused, p.pending = false, nil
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
		p.pending = append(p.pending, f)
	default:
		f()
		p.endBatch()
	}
}

// Forge hands the process a packet that nobody has sent. From then on, malformed messages do not fail the world.
func (p *Process) Forge(packet *node.Packet) {
	p.world.forged = true
	p.receive(packet)
}

func (p *Process) receive(packet *node.Packet) {
	if p.paused {
		p.Do(func() { p.deliver(packet) })
	} else if !p.dead {
		p.deliver(packet)
		p.endBatch()
	}
}

func (p *Process) deliver(packet *node.Packet) {
	malformed := p.port.Malformed
	p.port.Deliver(p.Now(), &p.watched, packet)
	if isTextRequest(packet) {
		p.port.Malformed = malformed // its sender is told, and judges that
	}
}

// watched is a process's machine, with World.OnReceive in front.
type watched struct {
	node.Machine
	process *Process
}

func (m *watched) Receive(now node.Now, env *node.Envelope, msg *bus.Message) {
	if see := m.process.world.OnReceive; see != nil {
		see(m.process, env.From, msg)
	}
	m.Machine.Receive(now, env, msg)
}

func (m *watched) Expect(messages []bus.Message) {
	if expectant, ok := m.Machine.(node.Prefetcher); ok {
		expectant.Prefetch(messages)
	}
}

// endBatch flushes now, or sometimes after more input has had time to gather.
func (p *Process) endBatch() {
	if w := p.world; w.Rand.IntN(8) == 0 {
		p.wake(w.now + w.Between(0, 300*time.Microsecond))
		if w.OnUnflushed != nil {
			w.OnUnflushed(p)
		}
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
	if state.Wake > now.Mono {
		p.spins = 0
	} else {
		p.spins++
	}
	switch {
	case p.port.Malformed > 0 && !w.forged:
		w.Failf("%s was sent a message that it calls malformed", p.Name)
	case p.spins > maxSpins:
		w.Failf("%s spins: it keeps asking to be woken at once", p.Name)
	case state.Done:
		p.Crash()
		p.Machine.Stop(now) // as a runner does at its end
		if p.OnExit != nil {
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
func (p *Process) Report(detail bool) nodereport.Report {
	if server, ok := p.Machine.(node.Server); ok && !p.dead {
		r := server.Inspect(p.Now(), detail)
		if slices.ContainsFunc(r.Problems, func(text string) bool { return strings.Contains(text, node.SelfCheck) }) {
			p.world.Failf("%s has worked a transaction out wrongly", p.Name)
		}
		if detail {
			checkContention(p.world, &r)
		}
		return r
	}
	return nodereport.Report{}
}
