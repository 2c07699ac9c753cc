// Package node is the one shape that branches, coordinators and clients share: a state machine with no goroutine, clock, random
// source or I/O of its own. It has the interfaces of such a machine, the Port that it sends through, its timers, and the requests
// that it makes of logs and streams. Package noderunner feeds a machine from NATS, and the simulator from a fake bus.
//
// It imports bus, bus/safe, bus/threshold and nodereport, and nats.go only for its types.
package node

import (
	"log/slog"
	"math"
	"math/rand/v2"
	"time"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/threshold"
	"github.com/txbus/txbus/internal/nodereport"
)

// Liveness is counted in a machine's own ticks and not in elapsed time, so that a process that was
// paused does not wake to suspect everybody.
const (
	// Tick is the interval between heartbeats.
	Tick = 500 * time.Millisecond
	// Patience is how many ticks of silence are forgiven by default. The next one makes a peer suspect, 3 to
	// 3.5 s after its last word.
	Patience = 6
	// PatienceTime is as long, for those who ask a node once and do not count ticks.
	PatienceTime = Patience * Tick
	// DrainTime is how long a node that stops, or gives way, waits for the commits in flight.
	DrainTime = 250 * time.Millisecond
	// Retention is how long a commit is remembered, by default, for a client or coordinator that
	// has fallen silent.
	Retention = 10 * time.Minute
	// LongestPause bounds how long a snapshot's barrier may hold up a branch's votes.
	LongestPause = time.Second
	// Noticeable is the least delay that the report of a slow transaction names. It names any wait for a lock.
	Noticeable = 10 * time.Millisecond
	// Never is a time that does not come.
	Never = time.Duration(math.MaxInt64)
)

// Now is a reading of both clocks.
type Now struct {
	Wall int64         // Unix nanoseconds, for ages; it may jump
	Mono time.Duration // since the machine started, for timers
}

// Env is all that a machine has of the world.
type Env struct {
	Port   *Port
	Start  Now
	Rand   *rand.Rand
	Logger *slog.Logger
	// Process is its host and pid, for people.
	Process string
	// Log starts a request to a branch's log. Its result must reach LogDone later, exactly once.
	Log func(LogRequest)
	// Stream is the same for the streams of events and changes, and StreamDone.
	Stream func(StreamRequest)
	// ReadRegister asks for the register, which lists the durable branches, to be read soon. It is nil if there is none for a
	// coordinator to read. Each reading, asked for or periodic, must reach RegisterDone.
	ReadRegister func()
	// Thresholds is nil but in the simulator.
	Thresholds threshold.Set
}

// Subscription is a subject that a machine listens on.
type Subscription struct {
	Subject string
	Queue   string // a queue group, or ""
	Local   bool   // with local calls, senders in this process may skip NATS
	Lane    Lane
}

// Lane is the queue that a subscription's messages wait in. Order is kept only within one.
type Lane uint8

// The lanes. In one queue, an overload would delay heartbeats until live nodes were suspected, and new work would
// crowd out the answers that finish the old.
const (
	Work    Lane = iota // transactions that are under way
	Control             // heartbeats, and other messages that keep the cluster going
	Intake              // clients' requests
	Lanes               // how many there are
)

// Envelope tells where a message came from.
type Envelope struct {
	Subject string
	Reply   string
	From    string // empty for plain text
}

// State is what a machine tells its runner after each batch.
type State struct {
	Wake    time.Duration // call Flush again at this Mono time, at the latest
	Ready   bool          // it has started: it serves, or stands by
	Serving bool          // it is the one that answers on its Local subjects
	Done    bool          // it has ended
	Err     error         // why it ended, if not because of Stop
}

// Machine is a node's logic. Nothing that it sends may depend on map order.
type Machine interface {
	// Subscriptions is called once, before any other method.
	Subscriptions() []Subscription
	// Receive handles one message. It may keep what m points to, but not m.
	Receive(now Now, env *Envelope, m *bus.Message)
	// ReceiveText handles a payload that is not a frame.
	ReceiveText(now Now, env *Envelope, text []byte)
	// Flush ends a batch of input, and runs the timers that are due.
	Flush(now Now) State
	// Stop begins an orderly end, which Flush reports as Done. By then the machine has left its queue groups.
	Stop(now Now)
}

// NoRespondersHandler is a Machine that is told when NATS has had no subscriber for one of its requests. That is a hint
// that the peer has died, which comes sooner than missed heartbeats. See NoRespondersHint.
type NoRespondersHandler interface {
	// NoResponders gives the request's reply subject, and its subject if the server says that.
	NoResponders(now Now, reply, subject string)
}

// Prefetcher is a Machine that is shown all of a frame's messages before it gets them one by one, so that it can load
// what they need into the processor's cache.
type Prefetcher interface {
	// Prefetch must change no state.
	Prefetch(messages []bus.Message)
}

// Server is a branch's or a coordinator's machine.
type Server interface {
	Machine
	// ReceiveOtherVersion handles a frame of another protocol version. Its sender has been told this one's, if it listens.
	ReceiveOtherVersion(now Now, env *Envelope, version uint64, frame []byte)
	// Inspect describes the machine, with its locks and transactions if detail is set.
	Inspect(now Now, detail bool) nodereport.Report
	// Shed answers "busy", in the form that its sender expects, to a text for which the queue has no room. It reads only the text's start.
	Shed(env *Envelope, text []byte)
}

// Coordinator is a coordinator's machine.
type Coordinator interface {
	Server
	// RegisterDone delivers a reading of the register.
	RegisterDone(result RegisterResult)
}

// Branch is a branch's machine.
type Branch interface {
	Server
	// LogDone delivers the result of a request that the machine made through Env.Log.
	LogDone(now Now, result LogResult)
	// StreamDone is the same for Env.Stream.
	StreamDone(now Now, result StreamResult)
}

// Name returns a name that no other start of any process has: label, a dash and 40 random bits.
func Name(label string, random *rand.Rand) string {
	const alphabet = "0123456789abcdefghjkmnpqrstvwxyz"
	name := append([]byte(label), '-')
	for range 8 {
		name = append(name, alphabet[random.IntN(len(alphabet))])
	}
	return string(name)
}
