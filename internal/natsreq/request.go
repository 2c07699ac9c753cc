// Package natsreq makes requests on a bus where anybody may answer. NATS hands a request to every subscriber, a stream
// whose subjects cover it acknowledges it, and a tap (a subscriber that never answers) turns "no responders" into silence.
// So the caller says which reply counts, and silence is an answer only where nothing better can be had.
//
// It imports natsconn and nats.go.
package natsreq

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/internal/natsconn"
)

const (
	// repeatInterval is short, since JetStream ignores a request during an election. A late answer to an earlier
	// copy counts too, so it is no limit on the round trip.
	repeatInterval = 300 * time.Millisecond
	// tappedTime is how long silence must last to stand for "nobody" under a tap.
	tappedTime = 750 * time.Millisecond
	queueSize  = 256
)

// The ways in which a request can go unanswered.
var (
	ErrNobody = errors.New("nobody listens")
	ErrSilent = errors.New("no answer has come")
	ErrDenied = natsconn.ErrDenied
	ErrDeaf   = errors.New("the connection can get no answer") // it is closed, or may not subscribe to the replies
)

// Requester carries any number of requests at once, on one subscription. None of its methods waits for the socket.
type Requester struct {
	conn   *nats.Conn
	sender *natsconn.Conn
	inbox  string

	mu     sync.Mutex
	lastID uint64
	calls  map[string]*Call
}

// New returns a Requester, which must be closed.
func New(conn *nats.Conn) (r *Requester, err error) {
	r = &Requester{conn: conn, inbox: conn.NewInbox() + ".", calls: map[string]*Call{}}
	r.sender, err = natsconn.Open(conn, nil, natsconn.Subscription{Subject: r.inbox + "*", Handler: r.onReply})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// Close ends the Requester.
func (r *Requester) Close() { r.sender.Close(0) }

// Conn returns the connection.
func (r *Requester) Conn() *nats.Conn { return r.conn }

func (r *Requester) onReply(msg *nats.Msg) {
	r.mu.Lock()
	c := r.calls[msg.Subject]
	r.mu.Unlock()
	if c != nil {
		select {
		case c.replies <- msg:
		default:
		}
	}
}

// Request is a message that awaits a reply. One that is safe to send again should have Repeat.
type Request struct {
	Subject string
	Header  nats.Header
	Data    []byte
	Repeat  bool
}

// Tell sends a message that asks for no answer. It keeps its place among the requests.
func (r *Requester) Tell(q Request) {
	r.sender.Send(&natsconn.Message{Subject: q.Subject, Header: q.Header, Data: q.Data})
}

// Call is a reply subject, for any number of requests and their replies.
type Call struct {
	requester *Requester
	reply     string
	replies   chan *nats.Msg
	latest    Request
}

// Open returns a Call that holds up to so many unread replies. It must be closed.
func (r *Requester) Open(replies int) *Call {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lastID++
	c := &Call{requester: r, reply: r.inbox + strconv.FormatUint(r.lastID, 10), replies: make(chan *nats.Msg, replies)}
	r.calls[c.reply] = c
	return c
}

// Close drops the replies that are still to come.
func (c *Call) Close() {
	c.requester.mu.Lock()
	defer c.requester.mu.Unlock()
	delete(c.requester.calls, c.reply)
}

// Send publishes a request, whose replies come to this Call.
func (c *Call) Send(q Request) {
	c.latest = q
	c.requester.sender.Send(&natsconn.Message{Subject: q.Subject, Reply: c.reply, Header: q.Header, Data: q.Data})
}

// refusal returns why the latest request can get no answer, if the server has said so.
func (c *Call) refusal() error {
	state := c.requester.sender.State()
	if subject, publish := natsconn.Denied(state.Complaint); publish && subject == c.latest.Subject {
		return fmt.Errorf("%w: %s", ErrDenied, subject)
	}
	if state.Err != nil {
		return connError{state.Err.Error()}
	}
	return nil
}

// connError is ErrDeaf, in the words of its cause. That may be a denial, but not of the request's subject.
type connError struct{ why string }

func (e connError) Error() string { return e.why }
func (connError) Unwrap() error   { return ErrDeaf }

// Await passes the replies to accept until that takes one. It gives up after patience, or when ctx ends.
func (c *Call) Await(ctx context.Context, patience time.Duration, accept func(*nats.Msg) bool) error {
	deadline, repeat := time.NewTimer(patience), time.NewTicker(repeatInterval/2)
	defer deadline.Stop()
	defer repeat.Stop()
	for halfway := false; ; {
		select {
		case msg := <-c.replies:
			if len(msg.Data) == 0 && msg.Header.Get("Status") == "503" {
				return ErrNobody
			}
			if accept(msg) {
				return nil
			}
		case <-repeat.C:
			// The connection's state is refreshed between two repeats.
			c.requester.sender.Check()
			halfway = !halfway
			if halfway {
				continue
			}
			if err := c.refusal(); err != nil {
				return err
			}
			if c.latest.Repeat {
				c.Send(c.latest)
			}
		case <-deadline.C:
			return ErrSilent
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Do sends one request, and awaits the reply that accept takes.
func (r *Requester) Do(ctx context.Context, q Request, patience time.Duration, accept func(*nats.Msg) bool) error {
	c := r.Open(queueSize)
	defer c.Close()
	c.Send(q)
	return c.Await(ctx, patience, accept)
}

// Anybody is Do for a request that may well have nobody to answer it. Vacant is a subject like the request's, on
// which nobody ever answers. If that gets no "no responders" either, there is a tap, and a short silence is taken for
// ErrNobody. Otherwise silence means somebody slow.
func (r *Requester) Anybody(ctx context.Context, q Request, vacant string, patience time.Duration, accept func(*nats.Msg) bool) error {
	c := r.Open(queueSize)
	defer c.Close()
	c.Send(q)
	if err := c.Await(ctx, tappedTime/8, accept); !errors.Is(err, ErrSilent) {
		return err
	}
	control := r.Open(queueSize)
	defer control.Close()
	control.Send(Request{Subject: vacant, Header: q.Header})
	if err := c.Await(ctx, tappedTime, accept); !errors.Is(err, ErrSilent) {
		return err
	}
	if !r.caughtUp(ctx, patience) {
		return ErrSilent
	}
	tapped := errors.Is(control.Await(ctx, tappedTime/32, func(*nats.Msg) bool { return false }), ErrSilent)
	if !tapped {
		return c.Await(ctx, patience, accept)
	}
	if err := c.Await(ctx, tappedTime/32, accept); !errors.Is(err, ErrSilent) {
		return err
	}
	return ErrNobody
}

// caughtUp reports whether the server has dealt with all that was sent to it.
func (r *Requester) caughtUp(ctx context.Context, patience time.Duration) bool {
	flushed := make(chan error, 1)
	go func() { flushed <- r.conn.FlushTimeout(patience) }()
	select {
	case err := <-flushed:
		return err == nil
	case <-time.After(patience):
	case <-ctx.Done():
	}
	return false
}
