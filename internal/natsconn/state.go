package natsconn

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
)

// ErrClosed reports that the connection has closed for good.
var ErrClosed = errors.New("the NATS connection is closed")

// ErrDenied reports that NATS does not let this user publish or subscribe to a subject.
var ErrDenied = errors.New("NATS denies this user a subject that txbus needs")

// State is what a Conn last saw of its connection.
type State struct {
	Connected, Closed bool
	MaxPayload        int // zero before the first server's greeting
	Reconnects        uint64
	// Listening tells that the server has taken the subscriptions. NATS refuses one without a word to the call that made
	// it, and a new server may refuse what the last one took.
	Listening bool
	// Err is why the Conn can never work: the connection has closed, or its server lacks or refuses what the Conn needs.
	Err error
	// Complaint is the latest asynchronous error from the server, to any user of the connection.
	Complaint error
}

// confirmation is what one server has made of the subscriptions.
type confirmation struct {
	reconnects uint64
	err        error
}

// State returns what was last seen of the connection.
func (c *Conn) State() State {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state
}

func (c *Conn) refresh() {
	c.busySince.Store(int64(c.clock()))
	before := c.state // nobody else writes it
	after := c.observe(before)
	c.mu.Lock()
	c.state = after
	c.mu.Unlock()
	changed := after.Reconnects != before.Reconnects || after.Connected != before.Connected || after.MaxPayload != before.MaxPayload || after.Listening != before.Listening ||
		!errors.Is(after.Err, before.Err) || !errors.Is(after.Complaint, before.Complaint)
	if changed && c.notify != nil {
		c.notify()
	}
}

func (c *Conn) observe(before State) State {
	status := c.conn.Status()
	s := State{Connected: status == nats.CONNECTED, Closed: status == nats.CLOSED, MaxPayload: int(c.conn.MaxPayload()), Err: before.Err, Complaint: c.conn.LastError()}
	s.Reconnects = c.conn.Stats().Reconnects
	switch confirmed := c.confirmed.Load(); {
	case before.Closed:
	case s.Closed && s.Complaint != nil && !isTransient(s.Complaint):
		s.Err = fmt.Errorf("%w: %w", ErrClosed, s.Complaint)
	case s.Closed:
		s.Err = ErrClosed
	case s.Err != nil || !s.Connected:
	case confirmed == nil || confirmed.reconnects != s.Reconnects:
		if !c.confirming.Swap(true) {
			go c.confirm()
		}
	case confirmed.err != nil:
		s.Err = confirmed.err
	default:
		s.Err = c.denial(s.Complaint) // a reload of the server's permissions can take a subscription away
		s.Listening = s.Err == nil
	}
	return s
}

// isTransient reports whether a server's error is one that closes no connection.
func isTransient(err error) bool {
	return errors.Is(err, nats.ErrPermissionViolation) || errors.Is(err, nats.ErrSlowConsumer) || errors.Is(err, nats.ErrMaxSubscriptionsExceeded)
}

// confirm makes a round trip, after which the server has said all that it has to say of the subscriptions.
func (c *Conn) confirm() {
	defer c.Check()
	defer c.confirming.Store(false)
	result := confirmation{reconnects: c.conn.Stats().Reconnects}
	if c.conn.FlushTimeout(maxDelay) != nil {
		return
	}
	switch serverError := c.conn.LastError(); {
	case !c.conn.HeadersSupported():
		result.err = errors.New("the NATS server has no_header_support set, and txbus needs headers")
	case errors.Is(serverError, nats.ErrMaxSubscriptionsExceeded) && len(c.subs) > 0:
		// The server does not say which it has refused.
		result.err = ErrSubscriptions
	default:
		result.err = c.denial(serverError)
	}
	c.confirmed.Store(&result)
}

// ErrSubscriptions reports that the server allows a connection too few subscriptions.
var ErrSubscriptions = errors.New("NATS allows this connection too few subscriptions: raise max_subscriptions, or the account's or user's limit")

// denial returns an error if a server's error is of one of the Conn's subscriptions.
func (c *Conn) denial(serverError error) error {
	subject, publish := Denied(serverError)
	if subject == "" || publish || !slices.ContainsFunc(c.subs, func(sub *nats.Subscription) bool { return sub.Subject == subject }) {
		return nil
	}
	return Denial(serverError)
}

// Denial returns the error for a server's refusal of a subject that txbus needs.
func Denial(serverError error) error {
	if subject, _ := Denied(serverError); strings.HasSuffix(serverError.Error(), "too many tokens") {
		return fmt.Errorf("%w: %s has more tokens than the server's max_sub_tokens", ErrDenied, subject)
	}
	return fmt.Errorf("%w: %w", ErrDenied, serverError)
}

// Denied returns the subject that a server's error denies, or "", and whether it was published to.
func Denied(serverError error) (subject string, publish bool) {
	if !errors.Is(serverError, nats.ErrPermissionViolation) {
		return "", false
	}
	what, rest, _ := strings.Cut(serverError.Error(), `"`)
	quoted, _ := strconv.QuotedPrefix(`"` + rest) // a text without one denies no subject
	subject, _ = strconv.Unquote(quoted)
	return subject, strings.Contains(what, "Publish")
}
