// Package web is --http: Prometheus metrics and health checks for this process's nodes, and a live page of the whole
// cluster. It is read-only. Between requests it only reads the counters of this process's nodes, for the page's charts.
package web

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/node"
)

//go:embed page
var files embed.FS

const (
	maxWatchers = 8
	ioTime      = 10 * time.Second
)

// Server is a running HTTP server.
type Server struct {
	conn     *nats.Conn
	prefix   string
	subjects bus.Subjects
	host     string // as the user gave it
	listener net.Listener
	http     *http.Server
	watchers chan struct{} // holds a token for each
	history  history
}

// Start listens on address. With anyPort it takes a free port if that one is in use.
func Start(ctx context.Context, conn *nats.Conn, prefix, address string, anyPort bool) (*Server, error) {
	s := &Server{conn: conn, prefix: prefix, watchers: make(chan struct{}, maxWatchers)}
	page, err := fs.Sub(files, "page")
	if err == nil {
		s.subjects, err = bus.NewSubjects(prefix)
	}
	if err == nil {
		s.host, _, err = net.SplitHostPort(address)
	}
	if err == nil {
		var lc net.ListenConfig
		if s.listener, err = lc.Listen(ctx, "tcp", address); err != nil && anyPort {
			s.listener, err = lc.Listen(ctx, "tcp", net.JoinHostPort(s.host, "0"))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("--http: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metricsHandler(conn))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { answer(w, s.health(false)) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) { answer(w, s.health(true)) })
	mux.Handle("GET /events", s.guard(http.HandlerFunc(s.stream)))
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

// URL returns the page's address.
func (s *Server) URL() string {
	host, port, _ := net.SplitHostPort(s.listener.Addr().String())
	if net.ParseIP(host).IsUnspecified() {
		host = "localhost"
	}
	return "http://" + net.JoinHostPort(host, port) + "/"
}

// Stop closes every connection.
func (s *Server) Stop() { _ = s.http.Close() }

// guard protects what shows keys and values. A web page elsewhere could point a name of its own at this address, and
// have the user's browser read it, so only the names that this server is known by are answered.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = strings.Trim(r.Host, "[]")
		}
		ip := net.ParseIP(host)
		local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		if !strings.EqualFold(host, "localhost") && (host == "" || !strings.EqualFold(host, s.host)) && !ip.IsLoopback() && (local == nil || !local.IP.Equal(ip)) {
			http.Error(w, "this page answers only to localhost, its IP address, or the name given to --http", http.StatusForbidden)
			return
		}
		w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		next.ServeHTTP(w, r)
	})
}

// health returns what is wrong with this process. With ready, that includes whatever keeps its nodes from working now.
func (s *Server) health(ready bool) error {
	reports, err := node.LocalReports(s.conn)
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
