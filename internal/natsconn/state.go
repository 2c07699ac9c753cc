package natsconn

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/nats-io/nats.go"
)

// ErrClosed reports that the connection has closed for good.
var ErrClosed = errors.New("the NATS connection is closed")

// ErrDenied reports that NATS does not let this user publish or subscribe to a subject.
var ErrDenied = errors.New("NATS denies this user a subject that txbus needs")

// State is what a Line last saw of its connection.
type State struct {
	Connected, Closed bool
	MaxPayload        int // zero before the first server's greeting
	Reconnects        uint64
	// Listening tells that the server has taken the subscriptions. NATS refuses one without a word to the call that made
	// it, and a new server may refuse what the last one took.
	Listening bool
	// Err is why the Line can never work: the connection has closed, or its server lacks or refuses what the Line needs.
	Err error
	// Complaint is the server's latest, to any user of the connection.
	Complaint error
}

// watch is what a Line needs to keep its State.
type watch struct {
	due        atomic.Bool // a look has been asked for
	confirming atomic.Bool
	confirmed  atomic.Pointer[confirmation]
}

// confirmation is what one server has made of the subscriptions.
type confirmation struct {
	reconnects uint64
	err        error
}

// State returns what was last seen of the connection.
func (l *Conn) State() State {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state
}

func (l *Conn) refresh() {
	l.busySince.Store(int64(l.clock()))
	before := l.state // nobody else writes it
	after := l.look(before)
	l.mu.Lock()
	l.state = after
	l.mu.Unlock()
	changed := after.Reconnects != before.Reconnects || after.Connected != before.Connected || after.MaxPayload != before.MaxPayload || after.Listening != before.Listening ||
		!errors.Is(after.Err, before.Err) || !errors.Is(after.Complaint, before.Complaint)
	if changed && l.notify != nil {
		l.notify()
	}
}

func (l *Conn) look(before State) State {
	status := l.conn.Status()
	s := State{Connected: status == nats.CONNECTED, Closed: status == nats.CLOSED, MaxPayload: int(l.conn.MaxPayload()), Err: before.Err, Complaint: l.conn.LastError()}
	s.Reconnects = l.conn.Stats().Reconnects
	switch confirmed := l.confirmed.Load(); {
	case before.Closed:
	case s.Closed && s.Complaint != nil && !isPassing(s.Complaint):
		s.Err = fmt.Errorf("%w: %w", ErrClosed, s.Complaint)
	case s.Closed:
		s.Err = ErrClosed
	case s.Err != nil || !s.Connected:
	case confirmed == nil || confirmed.reconnects != s.Reconnects:
		if !l.confirming.Swap(true) {
			go l.confirm()
		}
	case confirmed.err != nil:
		s.Err = confirmed.err
	default:
		s.Err = l.denial(s.Complaint) // a reload of the server's permissions can take a subscription away
		s.Listening = s.Err == nil
	}
	return s
}

// isPassing reports whether a complaint is one that closes no connection.
func isPassing(err error) bool {
	return errors.Is(err, nats.ErrPermissionViolation) || errors.Is(err, nats.ErrSlowConsumer) || errors.Is(err, nats.ErrMaxSubscriptionsExceeded)
}

// confirm makes a round trip, after which the server has said all that it has to say of the subscriptions.
func (l *Conn) confirm() {
	defer l.Check()
	defer l.confirming.Store(false)
	c := confirmation{reconnects: l.conn.Stats().Reconnects}
	if l.conn.FlushTimeout(maxDelay) != nil {
		return
	}
	switch complaint := l.conn.LastError(); {
	case !l.conn.HeadersSupported():
		c.err = errors.New("the NATS server has no_header_support set, and txbus needs headers")
	case errors.Is(complaint, nats.ErrMaxSubscriptionsExceeded) && len(l.subs) > 0:
		// The server does not say which it has refused.
		c.err = ErrSubscriptions
	default:
		c.err = l.denial(complaint)
	}
	l.confirmed.Store(&c)
}

// ErrSubscriptions reports that the server allows a connection too few subscriptions.
var ErrSubscriptions = errors.New("NATS allows this connection too few subscriptions: raise max_subscriptions, or the account's or user's limit")

// denial returns an error if a complaint is of one of the Line's subscriptions.
func (l *Conn) denial(complaint error) error {
	subject, publish := Denied(complaint)
	if subject == "" || publish || !slices.ContainsFunc(l.subs, func(sub *nats.Subscription) bool { return sub.Subject == subject }) {
		return nil
	}
	return Denial(complaint)
}

// Denial returns the error for a complaint about a subject that txbus needs.
func Denial(complaint error) error {
	if subject, _ := Denied(complaint); strings.HasSuffix(complaint.Error(), "too many tokens") {
		return fmt.Errorf("%w: %s has more tokens than the server's max_sub_tokens", ErrDenied, subject)
	}
	return fmt.Errorf("%w: %w", ErrDenied, complaint)
}

// Denied returns the subject that a complaint denies, or "", and whether it was published to.
func Denied(complaint error) (subject string, publish bool) {
	if !errors.Is(complaint, nats.ErrPermissionViolation) {
		return "", false
	}
	what, rest, _ := strings.Cut(complaint.Error(), `"`)
	quoted, _ := strconv.QuotedPrefix(`"` + rest) // a text without one denies no subject
	subject, _ = strconv.Unquote(quoted)
	return subject, strings.Contains(what, "Publish")
}
