package noderunner

import (
	"cmp"
	"context"
	cryptorand "crypto/rand"
	"errors"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/node"
)

const (
	// backlog is how many NATS messages may await the machine in one lane. NATS drops those beyond, and their
	// senders try again.
	backlog = 4096
	// take delivers one NATS message from a lane. For the intake it first tells the machine how many more requests are waiting.
	workLimit, intakeLimit = 8192, 1024
	// messageBytes is about the size of a usual message. A larger one counts as several, since it takes as long.
	messageBytes = 100
	// stopGrace bounds an orderly end, beyond Options.Drain. Before it, leaveTime is for leaving the queue groups.
	stopGrace, leaveTime = 400 * time.Millisecond, 100 * time.Millisecond
)

// Options is how a Runner uses its connection.
type Options struct {
	// Logger is for the machine, and may be nil.
	Logger *slog.Logger
	// Local lets the runners on one connection hand each other the frames for their Local subjects directly.
	Local bool
	// MaxPayload, if it is not zero, is a limit on NATS messages besides the server's own.
	MaxPayload int
	// Drain is how much longer than usual the machine may take to stop.
	Drain time.Duration
	// Stall, if it is not zero, is how long one turn of the runner's loop may take before the runner ends with an error.
	Stall time.Duration
}

// Runner owns one machine on one goroutine. It drains what has arrived, steps the machine, and sends
// one frame to each destination, so batches grow with load and cost no delay when idle.
type Runner struct {
	conn          *nats.Conn
	transport     *natsconn.Conn
	options       Options
	logger        *slog.Logger
	subscriptions []node.Subscription
	port          *node.Port
	machine       node.Machine
	server        node.Server // the same machine, if it is one
	began         time.Time
	subjects      bus.Subjects
	inspect       string

	arrivals [node.Lanes]chan *nats.Msg
	spools   [node.Lanes]spool
	posted   chan struct{} // signaled while posts, or spooled messages, may be waiting
	ready    chan struct{}
	done     chan struct{}
	ending   sync.Once
	err      error // set before done closes
	turns    turns

	// Functions posted by other goroutines.
	mu          sync.Mutex
	posts       []func(node.Now)
	postsBuffer []func(node.Now) // the list that was last run, for reuse
	closed      bool

	serving          bool
	stopBy           time.Duration
	perFrame         float64         // a moving average of the messages in a frame of the intake
	delivered        [node.Lanes]int // messages that count towards each lane's limit, since the last flush
	changed          atomic.Bool     // the transport has seen a change in the connection
	listening        bool
	reconnects       uint64
	ignoreHintsUntil time.Duration // see onNoResponders
	checkAt          time.Duration // when the transport is to check the connection again
}

// New returns a Runner, and the Env to build its machine with.
func New(conn *nats.Conn, options Options) (*Runner, node.Env, error) {
	if conn == nil {
		return nil, node.Env{}, errors.New("the NATS connection is nil")
	}
	r := &Runner{
		conn: conn, began: time.Now(), options: options, stopBy: node.Never,
		posted: make(chan struct{}, 1),
		ready:  make(chan struct{}), done: make(chan struct{}),
	}
	for lane := range r.arrivals {
		r.arrivals[lane] = make(chan *nats.Msg, backlog)
	}
	r.port = node.NewPort(bus.MinPayload, r.publish)
	if err := r.resize(int(conn.MaxPayload())); err != nil {
		return nil, node.Env{}, err
	}
	r.logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	var seed [32]byte
	_, _ = cryptorand.Read(seed[:]) // documented never to fail
	return r, node.Env{Port: r.port, Start: r.now(), Rand: rand.New(rand.NewChaCha8(seed)), Logger: r.logger, Process: process()}, nil
}

func (r *Runner) now() node.Now {
	t := time.Now()
	return node.Now{Wall: t.UnixNano(), Mono: t.Sub(r.began)}
}

// Start subscribes for the machine and runs it. A Server also answers on the Inspect subject.
func (r *Runner) Start(m node.Machine, subjects bus.Subjects) error {
	r.machine, r.subjects = m, subjects
	wanted := m.Subscriptions()
	if server, ok := m.(node.Server); ok {
		r.server, r.inspect = server, subjects.Inspect()
		wanted = append(wanted, inspectSubscriptions(r.inspect, wanted)...)
	}
	if err := r.subscribe(wanted); err != nil {
		return err
	}
	if r.server != nil {
		servers.Store(r, true)
	}
	r.subscriptions = wanted
	if r.options.Stall != 0 {
		go r.watch()
	}
	go r.run()
	return nil
}

// Await returns when the machine is ready. If it fails first, or ctx ends, the runner is stopped.
func (r *Runner) Await(ctx context.Context) error {
	select {
	case <-r.ready:
		return nil
	case <-r.done:
		return r.err
	case <-ctx.Done():
		r.Stop()
		return context.Cause(ctx)
	}
}

// Post has f called on the machine's goroutine. It never blocks, and reports false if the runner has
// ended. A function that it accepts is always called, unless the machine stalls.
func (r *Runner) Post(f func(node.Now)) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return false
	}
	r.posts = append(r.posts, f)
	if len(r.posts) == 1 {
		natsconn.Signal(r.posted)
	}
	return true
}

// Stop ends the machine in order, and returns when it has ended.
func (r *Runner) Stop() {
	r.transport.LeaveQueues(max(leaveTime, min(r.options.Drain/4, node.PatienceTime)))
	r.Post(func(now node.Now) {
		if r.stopBy != node.Never {
			return
		}
		r.stopBy = now.Mono + r.options.Drain + stopGrace
		for range r.gather(node.Intake) { // requests that have arrived are work to finish, so the machine must see them first
			r.take(now, node.Intake, r.spools[node.Intake].pop())
		}
		r.machine.Stop(now)
	})
	<-r.done
}

// Done is closed when the machine has ended.
func (r *Runner) Done() <-chan struct{} { return r.done }

// Err returns why the machine ended by itself, or nil.
func (r *Runner) Err() error {
	select {
	case <-r.done:
		return r.err
	default:
		return nil
	}
}

func (r *Runner) run() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	var armed time.Duration
	var ready bool
	for {
		var msg *nats.Msg
		lane := node.Work
		select {
		case msg = <-r.arrivals[node.Work]:
		case msg = <-r.arrivals[node.Control]:
			lane = node.Control
		case msg = <-r.arrivals[node.Intake]:
			lane = node.Intake
		case <-r.posted:
		case <-timer.C:
			armed = node.Never
		}
		r.turns.Add(1)
		if msg != nil {
			r.spool(lane, msg)
			r.take(r.now(), lane, r.spools[lane].pop())
		}
		if err := r.checkConnection(); err != nil {
			r.finish(err)
			return
		}
		// Let goroutines that are about to post or deliver more do so first. Under load that makes for fewer and larger frames and
		// appends; with nothing else to run it costs nothing.
		runtime.Gosched()
		now := r.drain()
		r.port.Unsent = int(r.transport.Queued())
		state := r.port.Flush(now, r.machine)
		if state.Done || now.Mono >= r.stopBy || r.Err() != nil {
			r.finish(state.Err)
			return
		}
		if state.Serving != r.serving {
			r.serving = state.Serving
			r.registerLocal(r.subscriptions, r.serving)
		}
		if state.Ready && r.listening && !ready {
			ready = true
			close(r.ready)
		}
		if now.Mono >= r.checkAt {
			r.checkAt = now.Mono + node.Tick/2
			r.transport.Check()
		}
		// Waking early is harmless, so the timer is only ever reset to an earlier time.
		if wake := min(state.Wake, r.stopBy); wake < armed {
			armed = wake
			timer.Reset(wake - now.Mono)
		}
		r.turns.Add(1)
	}
}

// drain steps the machine through what has arrived, and returns the time.
func (r *Runner) drain() node.Now {
	now := r.now()
	// The deeper the backlog of requests, the more of them a turn takes: most will be refused, which is cheap and should be
	// prompt.
	for lane, limit := range [node.Lanes]int{node.Work: workLimit, node.Control: workLimit, node.Intake: intakeLimit + r.port.Backlog/4} {
		for r.delivered[lane] < limit && r.gather(node.Lane(lane)) > 0 {
			r.take(now, node.Lane(lane), r.spools[lane].pop())
		}
		r.delivered[lane] = 0
	}
	if r.spools[node.Work].len()+r.spools[node.Control].len()+r.spools[node.Intake].len() > 0 {
		natsconn.Signal(r.posted)
	}
	r.runPosts(now, false)
	return now
}

// take delivers from a lane. With the intake, it tells the machine how much more is there.
func (r *Runner) take(now node.Now, lane node.Lane, msg *nats.Msg) {
	if lane == node.Work && r.server != nil && !r.serving {
		r.delivered[lane]++ // a standby gets all that its owner does, and need not decode it
		return
	}
	if lane == node.Intake {
		r.port.Backlog = int(r.perFrame * float64(r.spools[node.Intake].len()))
	}
	n := r.deliver(now, msg)
	r.delivered[lane] += max(n, len(msg.Data)/messageBytes)
	if lane == node.Intake {
		r.perFrame += (float64(n) - r.perFrame) / 16
	}
}

func (r *Runner) runPosts(now node.Now, last bool) {
	r.mu.Lock()
	posts := r.posts
	r.posts, r.closed = r.postsBuffer[:0], r.closed || last
	r.mu.Unlock()
	for _, f := range posts {
		f(now)
	}
	clear(posts)
	r.postsBuffer = posts
}

// deliver handles one NATS message, and returns how many messages it held, at least one.
func (r *Runner) deliver(now node.Now, msg *nats.Msg) int {
	switch {
	case node.IsNoResponders(msg):
		r.onNoResponders(now, msg)
	case msg.Subject == r.inspect:
		r.onInspect(now, msg)
	default:
		return r.port.Deliver(now, r.machine, &node.Packet{Subject: msg.Subject, Reply: msg.Reply, Data: msg.Data})
	}
	return 1
}

func (r *Runner) finish(err error) {
	r.unregister()
	now := r.now()
	r.machine.Stop(now)
	r.runPosts(now, true)
	r.end(err)
}

// unregister takes the runner off this process's lists.
func (r *Runner) unregister() {
	servers.Delete(r)
	r.registerLocal(r.subscriptions, false)
}

// end closes the runner without touching the machine, so the watchdog may call it. Only its first call counts.
func (r *Runner) end(err error) {
	r.ending.Do(func() {
		r.mu.Lock()
		r.closed = true
		r.mu.Unlock()
		r.transport.Close(stopGrace / 2)
		r.err = err
		close(r.done)
	})
}
