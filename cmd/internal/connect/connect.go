package connect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/natsconn"
)

// DefaultURL is where txbus looks for NATS unless told otherwise.
const DefaultURL = "nats://127.0.0.1:4222"

const (
	retryInterval = 10 * time.Millisecond
	// writeTime is how long a socket may take over one write before the connection is made anew. A stuck one holds up
	// the pings that would find it out.
	writeTime = 10 * time.Second
)

// Options is what a program adds to its flags.
type Options struct {
	Name string // shown in the NATS server's monitoring
	// Wait is how long to keep trying while nothing listens.
	Wait time.Duration
	// Logger hears of lost connections and dropped messages. It may be nil.
	Logger *slog.Logger
	// Optional is a subject whose subscription may be denied.
	Optional string
	// Nodes tells that the program runs nodes, which find out for themselves whether they have their subscriptions.
	Nodes bool
}

// Connect returns a connection that reconnects for ever. If NATS later denies it a subject that txbus needs,
// or closes it, the program fails with that cause: it would otherwise look like a timeout.
func (f *Flags) Connect(ctx context.Context, o Options) (*nats.Conn, error) {
	urls := cmp.Or(f.URL, DefaultURL)
	shown, err := redact(urls)
	if err != nil {
		return nil, err
	}
	options, err := f.options()
	if err != nil {
		return nil, err
	}
	options = append(options, f.handlers(ctx, o)...)
	options = append(options, nats.Name(o.Name), nats.MaxReconnects(-1), nats.ReconnectWait(100*time.Millisecond),
		nats.PingInterval(2*time.Second), nats.MaxPingsOutstanding(3), nats.Timeout(2*time.Second),
		nats.FlusherTimeout(writeTime), nats.ReconnectOnFlusherError())
	for deadline := time.Now().Add(o.Wait); ; {
		conn, err := nats.Connect(urls, options...)
		var network *net.OpError
		switch {
		case err == nil:
			return conn, nil
		case isRefusal(err):
			return nil, fmt.Errorf("NATS at %s refused the credentials (%w): check --user, --password, --token, --creds or --nkey", shown, err)
		case errors.Is(err, nats.ErrNoServers):
			err = errors.New("nothing listens there")
		case !errors.Is(err, io.EOF) && !errors.Is(err, nats.ErrTimeout) && (!errors.As(err, &network) || network.Op == "remote error"):
			return nil, fmt.Errorf("cannot connect to NATS at %s: %w", shown, err)
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("cannot reach NATS at %s: %w", shown, err)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(retryInterval):
		}
	}
}

func isRefusal(err error) bool {
	return errors.Is(err, nats.ErrAuthorization) || errors.Is(err, nats.ErrAuthExpired) || errors.Is(err, nats.ErrAuthRevoked) ||
		strings.Contains(strings.ToLower(err.Error()), nats.AUTHORIZATION_ERR)
}

func (f *Flags) handlers(ctx context.Context, o Options) []nats.Option {
	logger := cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	var denied, dropped sync.Once // any NATS user can cause either as often as they like
	return []nats.Option{
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			subject, publish := natsconn.Denied(err)
			switch {
			case errors.Is(err, nats.ErrSlowConsumer):
				dropped.Do(func() { logger.Warn("messages arrive faster than they are handled, and some are dropped") })
			case errors.Is(err, nats.ErrMaxSubscriptionsExceeded):
				if !o.Nodes {
					program.Fail(ctx, natsconn.ErrSubscriptions)
				}
			case !errors.Is(err, nats.ErrPermissionViolation):
				logger.Warn("NATS: " + err.Error())
			case strings.HasPrefix(subject, "$SRV.") || f.isJetStream(subject):
				// Whoever has asked does without, or fails and names it.
			case o.Nodes && publish && isRelayed(subject):
				// The branch keeps them in its log, and its status names the subject. A restart would only meet it again.
			case subject == o.Optional || publish && safe.Reply(subject):
				denied.Do(func() { logger.Warn("NATS denies access to " + safe.Text(subject)) })
			default:
				program.Fail(ctx, natsconn.Denial(err))
			}
		}),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				logger.Warn("lost the connection to NATS; reconnecting", "cause", err)
			}
		}),
		nats.ReconnectHandler(func(conn *nats.Conn) { logger.Info("reconnected to NATS", "url", Address(conn)) }),
		nats.ClosedHandler(func(conn *nats.Conn) {
			if err := conn.LastError(); err != nil && isRefusal(err) {
				program.Fail(ctx, fmt.Errorf("NATS no longer accepts the credentials: %w", err))
			} else if err != nil && isViolation(err) {
				program.Fail(ctx, fmt.Errorf("%w: %w", natsconn.ErrClosed, err))
			}
		}),
	}
}

// isViolation reports whether the server has closed the connection over one of its limits.
func isViolation(err error) bool {
	text := strings.ToLower(err.Error())
	return strings.Contains(text, "maximum control line") || strings.Contains(text, "maximum payload violation")
}

func (f *Flags) isJetStream(subject string) bool {
	return strings.HasPrefix(subject, "$JS.") || f.APIPrefix != "" && strings.HasPrefix(subject, f.APIPrefix+".")
}

// isRelayed reports whether a subject is one of events or changes, under any prefix.
func isRelayed(subject string) bool {
	return strings.Contains("."+subject, ".txbus.events.") || strings.Contains("."+subject, ".txbus.changes.")
}

// Address returns where conn is connected. The library's own redaction would show a token.
func Address(conn *nats.Conn) string {
	address, _ := redact(conn.ConnectedUrl()) // it is empty while reconnecting
	return address
}

// redact checks a list of URLs, and returns their addresses without any credentials.
func redact(urls string) (string, error) {
	var hosts []string
	for text := range strings.SplitSeq(urls, ",") {
		text = strings.TrimSpace(text)
		if !strings.Contains(text, "://") {
			text = "nats://" + text
		}
		u, err := url.Parse(text)
		if err != nil || u.Host == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
			return "", errors.New("a NATS URL is malformed: write nats://HOST:PORT, and percent-encode any credentials in it")
		}
		hosts = append(hosts, u.Host)
	}
	return strings.Join(hosts, ", "), nil
}
