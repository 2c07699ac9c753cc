// Package natsconn uses a NATS connection without ever waiting for it. Nearly every method of a connection takes a lock that
// a write to a stuck socket holds, for a minute by default. So a Conn publishes from a goroutine of its own, and keeps
// what that last saw of the connection.
//
// It imports only nats.go.
package natsconn

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// What cannot be sent is dropped, as the bus may drop any message: beyond maxQueued bytes, or after maxDelay, when
	// its sender has long asked again or given up.
	maxQueued = 64 << 20
	maxDelay  = 5 * time.Second
	// Messages of up to smallBytes may take the queue a quarter further, so that large ones cannot crowd out outcomes and heartbeats.
	smallBytes = 16 << 10
	// stuckTime is how long one call of the connection may take before the Conn counts as stuck.
	stuckTime    = 2 * time.Second
	pollInterval = 100 * time.Millisecond
	// So many buffers of up to this size are used again.
	keepSlots, keepBytes = 64, 80 << 10
	slotBytes            = 256 // about what a message takes besides its data
)

// Message is what a Conn publishes. Its headers are Header, or else Values under Key.
type Message struct {
	Subject, Reply string
	Header         nats.Header // not changed afterwards
	Key            string
	Values         []string
	Data           []byte
}

// slot is a queued message, and when it was queued.
type slot struct {
	Message
	at time.Duration
}

// Conn is one user's share of a connection. Make one with Open.
type Conn struct {
	conn   *nats.Conn
	began  time.Time
	subs   []*nats.Subscription
	notify func()

	wake  chan struct{}
	ended chan struct{}

	mu      sync.Mutex
	queue   []slot
	closing bool
	state   State

	queued    atomic.Int64 // bytes, of the queue and of the batch that is being sent
	busySince atomic.Int64 // when the call under way began, or zero

	refreshDue atomic.Bool // state is to be brought up to date
	confirming atomic.Bool
	confirmed  atomic.Pointer[confirmation]
}

// Subscription is a subject, and where its messages go: to Channel, or else to Handler.
type Subscription struct {
	Subject, Queue string
	Channel        chan *nats.Msg
	Handler        nats.MsgHandler
}

// Open subscribes, which is the one time that it may wait for the connection. It calls notify, if that is not nil,
// from another goroutine whenever State has changed. The Conn must be closed.
func Open(conn *nats.Conn, notify func(), wanted ...Subscription) (*Conn, error) {
	c := &Conn{conn: conn, began: time.Now(), notify: notify, wake: make(chan struct{}, 1), ended: make(chan struct{})}
	for _, s := range wanted {
		var sub *nats.Subscription
		var err error
		if s.Channel != nil {
			sub, err = conn.ChanQueueSubscribe(s.Subject, s.Queue, s.Channel)
		} else {
			sub, err = conn.QueueSubscribe(s.Subject, s.Queue, s.Handler)
		}
		if err != nil {
			c.unsubscribe()
			return nil, fmt.Errorf("subscribing to %s: %w", s.Subject, err)
		}
		c.subs = append(c.subs, sub)
	}
	c.state = c.observe(State{})
	go c.run()
	return c, nil
}

// Listen is Open, but returns only when the server has taken the subscriptions.
func Listen(ctx context.Context, conn *nats.Conn, wanted ...Subscription) (*Conn, error) {
	changed := make(chan struct{}, 1)
	c, err := Open(conn, func() { Signal(changed) }, wanted...)
	if err != nil {
		return nil, err
	}
	for {
		state := c.State()
		if err := cmp.Or(state.Err, context.Cause(ctx)); err != nil {
			c.Close(0)
			return nil, err
		}
		if state.Listening {
			return c, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
		case <-time.After(pollInterval):
			c.Check() // nothing else tells that a lost connection is back
		}
	}
}

// clock is never zero.
func (c *Conn) clock() time.Duration { return time.Since(c.began) + 1 }

// Send publishes a copy of m, or loses it.
func (c *Conn) Send(m *Message) {
	if queued := c.queued.Load(); queued > maxQueued && (len(m.Data) > smallBytes || queued > maxQueued+maxQueued/4) {
		return
	}
	c.queued.Add(int64(slotBytes + len(m.Data)))
	c.mu.Lock()
	n := len(c.queue)
	if n == cap(c.queue) {
		c.queue = append(c.queue, slot{})
	}
	c.queue = c.queue[:n+1]
	s := &c.queue[n]
	s.Subject, s.Reply, s.Header, s.Key, s.at = m.Subject, m.Reply, m.Header, m.Key, c.clock()
	s.Values = append(s.Values[:0], m.Values...)
	s.Data = append(s.Data[:0], m.Data...)
	c.mu.Unlock()
	if n == 0 {
		Signal(c.wake)
	}
}

// Queued returns how many bytes have yet to be handed to the connection.
func (c *Conn) Queued() int64 { return c.queued.Load() }

// Check has State brought up to date soon.
func (c *Conn) Check() {
	c.refreshDue.Store(true)
	Signal(c.wake)
}

// Signal wakes whoever waits on ch, unless a signal is pending already. It never waits.
func Signal(ch chan struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// Stuck reports whether the connection has taken nothing for a while.
func (c *Conn) Stuck() bool {
	since := time.Duration(c.busySince.Load())
	return since != 0 && c.clock()-since > stuckTime
}

// LeaveQueues ends the subscriptions in queue groups, and waits up to patience for what the server has sent them so far.
func (c *Conn) LeaveQueues(patience time.Duration) {
	if !slices.ContainsFunc(c.subs, func(sub *nats.Subscription) bool { return sub.Queue != "" }) {
		return
	}
	left := make(chan struct{})
	go func() {
		defer close(left)
		for _, sub := range c.subs {
			if sub.Queue != "" {
				_ = sub.Drain() // it fails if it has ended already
			}
		}
		if c.conn.IsConnected() {
			_ = c.conn.FlushTimeout(patience) // nothing more can be done for what is late
		}
	}()
	select {
	case <-left:
	case <-time.After(patience):
	}
}

// Close sends what is queued and unsubscribes. It waits up to patience for the server to have had all of that.
func (c *Conn) Close(patience time.Duration) {
	c.mu.Lock()
	c.closing = true
	c.mu.Unlock()
	c.Check()
	if patience > 0 && !c.Stuck() {
		select {
		case <-c.ended:
		case <-time.After(patience):
		}
	}
}

func (c *Conn) run() {
	defer close(c.ended)
	var batch []slot
	header := nats.Header{}
	for closing := false; !closing; {
		<-c.wake
		c.mu.Lock()
		batch, c.queue, closing = c.queue, batch[:0], c.closing
		c.mu.Unlock()
		for i := range batch {
			c.publish(&batch[i], header)
		}
		if cap(batch) > keepSlots {
			batch = append(make([]slot, 0, keepSlots), batch[:min(len(batch), keepSlots)]...)
		}
		if c.refreshDue.Swap(false) {
			c.refresh()
		}
		c.busySince.Store(0)
	}
	c.unsubscribe()
	if c.conn.IsConnected() {
		_ = c.conn.FlushTimeout(stuckTime) // best effort: nobody is left to hear of a failure
	}
}

func (c *Conn) publish(s *slot, header nats.Header) {
	now := c.clock()
	c.busySince.Store(int64(now))
	if now-s.at < maxDelay {
		msg := nats.Msg{Subject: s.Subject, Reply: s.Reply, Header: s.Header, Data: s.Data}
		if len(s.Values) > 0 {
			clear(header)
			header[s.Key], msg.Header = s.Values, header
		}
		if c.conn.PublishMsg(&msg) != nil {
			c.refreshDue.Store(true)
		}
	}
	c.queued.Add(-int64(slotBytes + len(s.Data)))
	if cap(s.Data) > keepBytes {
		s.Data = nil
	}
}

func (c *Conn) unsubscribe() {
	for _, sub := range c.subs {
		_ = sub.Unsubscribe() // fails only on a closed connection
	}
}

// CloseConn closes a connection, but leaves that to finish by itself if its socket is stuck.
func CloseConn(conn *nats.Conn) {
	const patience = 250 * time.Millisecond
	closed := make(chan struct{})
	go func() {
		conn.Close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(patience):
	}
}
