// Package web is --http: Prometheus metrics and health checks for this process's nodes, and a live page of the whole
// cluster. It is read-only, and only /events, which needs the token, may show a key or a value. Between requests it only
// reads the counters of this process's nodes, for the page's charts. It imports inspect and the tracer, and not client.
package web

import (
	"cmp"
	"context"
	"crypto/rand"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/noderunner"
)

//go:embed page
var files embed.FS

const (
	maxWatchers = 8
	ioTime      = 10 * time.Second
)

// ErrStart is matched by every error of Start. Its text is the flag to blame.
var ErrStart = errors.New("--http")

// Config says where a Server listens, and whom it shows keys and values.
type Config struct {
	Prefix  string
	Address string
	// AnyPort takes a free port if that of Address is in use.
	AnyPort bool
	// Token is what the page demands. If it is empty, a random one is made.
	Token string
}

// Server is a running HTTP server.
type Server struct {
	conn     *nats.Conn
	prefix   string
	subjects bus.Subjects
	host     string // as the user gave it
	token    string
	listener net.Listener
	http     *http.Server
	watchers chan struct{} // holds an element for each
	history  history
}

// Start listens, and serves until Stop.
func Start(ctx context.Context, conn *nats.Conn, cfg Config) (*Server, error) {
	s := &Server{conn: conn, prefix: cfg.Prefix, token: cmp.Or(cfg.Token, rand.Text()), watchers: make(chan struct{}, maxWatchers)}
	page, err := fs.Sub(files, "page")
	if err == nil {
		s.subjects, err = bus.NewSubjects(cfg.Prefix)
	}
	if err == nil {
		s.host, _, err = net.SplitHostPort(cfg.Address)
	}
	if err == nil {
		var lc net.ListenConfig
		s.listener, err = lc.Listen(ctx, "tcp", cfg.Address)
		if err != nil && cfg.AnyPort {
			s.listener, err = lc.Listen(ctx, "tcp", net.JoinHostPort(s.host, "0"))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrStart, err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metricsHandler(conn))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { answer(w, s.health(false)) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) { answer(w, s.health(true)) })
	mux.Handle("GET /events", s.guard(s.demandToken(s.stream)))
	mux.Handle("GET /", s.guard(http.FileServerFS(page)))
	s.http = &http.Server{Handler: mux, ReadHeaderTimeout: ioTime, IdleTimeout: time.Minute}
	serving, stopped := context.WithCancel(context.WithoutCancel(ctx))
	go s.history.keep(serving, conn, func() bool { return len(s.watchers) > 0 })
	go func() {
		defer stopped()
		_ = s.http.Serve(s.listener) // it returns when Stop closes the listener
	}()
	return s, nil
}

// URL returns the page's link, which has the token.
func (s *Server) URL() string {
	host, port, _ := net.SplitHostPort(s.listener.Addr().String())
	if net.ParseIP(host).IsUnspecified() {
		host = "localhost"
	}
	return "http://" + net.JoinHostPort(host, port) + "/?" + url.Values{tokenParameter: {s.token}}.Encode()
}

// Stop closes every connection.
func (s *Server) Stop() { _ = s.http.Close() }

// health returns what is wrong with this process. With ready, that includes whatever keeps its nodes from working now.
// Anybody may read it, so it passes on none of a report's Problems or Warnings, which can name keys.
func (s *Server) health(ready bool) error {
	reports, err := noderunner.LocalReports(s.conn)
	if err != nil {
		return err
	}
	if len(reports) == 0 {
		return errors.New("no node is running")
	}
	for _, r := range reports {
		switch {
		case !ready:
		case r.Offline != "":
			return errors.New(r.Offline)
		case r.Stopping:
			return errors.New("it is stopping")
		case r.Trouble != "":
			return fmt.Errorf("branch %s: %s", r.Name, r.Trouble)
		case r.Restoring:
			return fmt.Errorf("branch %s: a restore has not finished", r.Name)
		case !r.IsCoordinator() && !r.IsOwner() && r.Role != bus.Standby.String():
			return fmt.Errorf("branch %s is %s", r.Name, r.Role)
		case r.Following != nil && !r.Following.CaughtUp:
			return fmt.Errorf("the standby for branch %s has not caught up: %s", r.Name, r.Following)
		}
	}
	return nil
}

func answer(w http.ResponseWriter, err error) {
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	} else {
		_, _ = fmt.Fprintln(w, "ok")
	}
}
