// Package natsreq makes requests on a bus where anybody may answer. NATS hands a request to every subscriber, a stream
// whose subjects cover it acknowledges it, and a tap turns "no responders" into silence. So the asker says which reply
// counts, and silence is an answer only where nothing better can be had.
//
// It imports line and nats.go.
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
	// repeatInterval is short, since JetStream ignores a question during an election. A late answer to an earlier
	// copy counts too, so it is no limit on the round trip.
	repeatInterval = 300 * time.Millisecond
	// tappedTime is how long silence must last to stand for "nobody" under a tap.
	tappedTime = 750 * time.Millisecond
	queueSize  = 256
)

// The ways in which a question can go unanswered.
var (
	ErrNobody = errors.New("nobody listens")
	ErrSilent = errors.New("no answer has come")
	ErrDenied = natsconn.ErrDenied
	ErrDeaf   = errors.New("the connection can get no answer")
)

// Requester carries any number of questions at once, on one subscription. None of its methods waits for the socket.
type Requester struct {
	conn  *nats.Conn
	line  *natsconn.Conn
	inbox string

	mu     sync.Mutex
	lastID uint64
	calls  map[string]*Call
}

// New returns an Asker, which must be closed.
func New(conn *nats.Conn) (a *Requester, err error) {
	a = &Requester{conn: conn, inbox: conn.NewInbox() + ".", calls: map[string]*Call{}}
	if a.line, err = natsconn.Open(conn, nil, natsconn.Subscription{Subject: a.inbox + "*", Handler: a.onReply}); err != nil {
		return nil, err
	}
	return a, nil
}

// Close ends the Asker.
func (a *Requester) Close() { a.line.Close(0) }

// Conn returns the connection.
func (a *Requester) Conn() *nats.Conn { return a.conn }

func (a *Requester) onReply(msg *nats.Msg) {
	a.mu.Lock()
	c := a.calls[msg.Subject]
	a.mu.Unlock()
	if c != nil {
		select {
		case c.replies <- msg:
		default:
		}
	}
}

// Request is a request. One that is safe to send again should have Repeat.
type Request struct {
	Subject string
	Header  nats.Header
	Data    []byte
	Repeat  bool
}

// Tell sends a message that asks for no answer. It keeps its place among the questions.
func (a *Requester) Tell(q Request) {
	a.line.Send(&natsconn.Message{Subject: q.Subject, Header: q.Header, Data: q.Data})
}

// Call is a reply subject, for any number of questions and their replies.
type Call struct {
	asker   *Requester
	reply   string
	replies chan *nats.Msg
	latest  Request
}

// Open returns a Call that holds up to so many unread replies. It must be closed.
func (a *Requester) Open(replies int) *Call {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.lastID++
	c := &Call{asker: a, reply: a.inbox + strconv.FormatUint(a.lastID, 10), replies: make(chan *nats.Msg, replies)}
	a.calls[c.reply] = c
	return c
}

// Close drops the replies that are still to come.
func (c *Call) Close() {
	c.asker.mu.Lock()
	defer c.asker.mu.Unlock()
	delete(c.asker.calls, c.reply)
}

// Send asks a question.
func (c *Call) Send(q Request) {
	c.latest = q
	c.asker.line.Send(&natsconn.Message{Subject: q.Subject, Reply: c.reply, Header: q.Header, Data: q.Data})
}

// refusal returns why the latest question can get no answer, if the server has said so.
func (c *Call) refusal() error {
	state := c.asker.line.State()
	if subject, publish := natsconn.Denied(state.Complaint); publish && subject == c.latest.Subject {
		return fmt.Errorf("%w: %s", ErrDenied, subject)
	}
	if state.Err != nil {
		return deafError{state.Err.Error()}
	}
	return nil
}

// deafError is ErrDeaf, in the words of its cause. That may be a denial, but not of the question's subject.
type deafError struct{ why string }

func (e deafError) Error() string { return e.why }
func (deafError) Unwrap() error   { return ErrDeaf }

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
			// The line looks at the connection between two repeats.
			c.asker.line.Check()
			if halfway = !halfway; halfway {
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

// Do asks one question, and awaits the reply that accept takes.
func (a *Requester) Do(ctx context.Context, q Request, patience time.Duration, accept func(*nats.Msg) bool) error {
	c := a.Open(queueSize)
	defer c.Close()
	c.Send(q)
	return c.Await(ctx, patience, accept)
}

// Anybody is Do for a question that may well have nobody to answer it. Vacant is a subject like the question's, on
// which nobody ever answers. If NATS does not say so either, there is a tap, and a short silence is taken for
// ErrNobody. Otherwise silence means somebody slow.
func (a *Requester) Anybody(ctx context.Context, q Request, vacant string, patience time.Duration, accept func(*nats.Msg) bool) error {
	c := a.Open(queueSize)
	defer c.Close()
	c.Send(q)
	if err := c.Await(ctx, tappedTime/8, accept); !errors.Is(err, ErrSilent) {
		return err
	}
	control := a.Open(queueSize)
	defer control.Close()
	control.Send(Request{Subject: vacant, Header: q.Header})
	if err := c.Await(ctx, tappedTime, accept); !errors.Is(err, ErrSilent) {
		return err
	}
	if !a.caughtUp(ctx, patience) {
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
func (a *Requester) caughtUp(ctx context.Context, patience time.Duration) bool {
	flushed := make(chan error, 1)
	go func() { flushed <- a.conn.FlushTimeout(patience) }()
	select {
	case err := <-flushed:
		return err == nil
	case <-time.After(patience):
	case <-ctx.Done():
	}
	return false
}
