// Package natsd runs a NATS server inside the process. It is the only part of txbus that imports
// nats-server.
package natsd

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
)

const (
	startTime = time.Minute // JetStream may have much to recover
	// The defaults take over a minute to notice a dead route.
	routePing = 5 * time.Second

	handshakeSeconds = 2
)

// Config describes a server.
type Config struct {
	Name string
	// Host and Port are where clients connect. Port zero picks a free one. With no Host, only this process can.
	Host string
	Port int
	// RoutePort is where the other servers of a cluster connect, and Routes is their host:port addresses.
	RoutePort int
	Routes    []string
	// StoreDir turns JetStream on. It syncs every append before it acknowledges it.
	StoreDir string
	// User and Password, or Token, and TLS are demanded of clients and routes.
	User, Password, Token string
	TLS                   *tls.Config
	Logger                *slog.Logger
}

// Server is a running NATS server.
type Server struct {
	cfg     Config
	stop    context.CancelFunc
	stopped chan struct{}
	broken  chan struct{} // receives when JetStream has stopped writing

	mu      sync.Mutex
	current *server.Server
}

// Start returns when the server takes connections.
func Start(ctx context.Context, cfg Config) (*Server, error) {
	s := &Server{cfg: cfg, stopped: make(chan struct{}), broken: make(chan struct{}, 1)}
	if err := s.launch(ctx); err != nil {
		return nil, err
	}
	if addr, ok := s.current.Addr().(*net.TCPAddr); ok {
		s.cfg.Port = addr.Port
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	go s.supervise(ctx)
	return s, nil
}

func (s *Server) options() *server.Options {
	c := &s.cfg
	opts := &server.Options{
		ServerName: c.Name, Host: c.Host, Port: c.Port, DontListen: c.Host == "",
		NoSigs: true, // or the server would exit the process on SIGINT
		// A tap that stops reading must lose messages, and not slow the transactions down.
		NoFastProducerStall: true,
		JetStream:           c.StoreDir != "", StoreDir: c.StoreDir, SyncAlways: true, DisableJetStreamBanner: true,
	}
	// JetStream would otherwise stop at a share of the space that was free at its start, and not notice when there is more.
	opts.JetStreamMaxStore = 1 << 60
	opts.Username, opts.Password, opts.Authorization = c.User, c.Password, c.Token
	opts.TLSConfig, opts.TLSTimeout = c.TLS.Clone(), handshakeSeconds
	if c.Port == 0 {
		opts.Port = server.RANDOM_PORT
	}
	if len(c.Routes) > 0 {
		// One account has no use for a pool of routes.
		opts.Cluster = server.ClusterOpts{Name: "txbus", Host: c.Host, Port: c.RoutePort, PoolSize: -1, PingInterval: routePing}
		var credentials *url.Userinfo
		if secret := cmp.Or(c.Password, c.Token); secret != "" {
			opts.Cluster.Username, opts.Cluster.Password = cmp.Or(c.User, "txbus"), secret
			credentials = url.UserPassword(opts.Cluster.Username, secret)
		}
		if c.TLS != nil {
			mutual := c.TLS.Clone()
			mutual.ClientAuth, mutual.ClientCAs = tls.RequireAndVerifyClientCert, c.TLS.RootCAs
			opts.Cluster.TLSConfig, opts.Cluster.TLSTimeout = mutual, handshakeSeconds
		}
		for _, route := range c.Routes {
			opts.Routes = append(opts.Routes, &url.URL{Scheme: "nats", Host: route, User: credentials})
		}
	}
	return opts
}

func (s *Server) launch(ctx context.Context) error {
	ns, err := server.NewServer(s.options())
	if err != nil {
		return fmt.Errorf("embedded NATS: %w", err)
	}
	// Without a logger, a port in use would be silent.
	log := &logger{to: s.cfg.Logger, fatal: make(chan error, 1), broken: s.broken}
	ns.SetLogger(log, false, false)
	ns.Start()
	ctx, cancel := context.WithTimeoutCause(ctx, startTime, errors.New("embedded NATS did not start in time"))
	defer cancel()
	for err == nil && !ns.ReadyForConnections(100*time.Microsecond) {
		select {
		case err = <-log.fatal:
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-time.After(time.Millisecond):
		}
	}
	if err != nil {
		ns.Shutdown()
		ns.WaitForShutdown()
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current = ns
	return nil
}

func (s *Server) running() *server.Server {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.current
}

// URL returns the address for clients on this machine.
func (s *Server) URL() string {
	host := s.cfg.Host
	if ip := net.ParseIP(host); ip != nil && ip.IsUnspecified() {
		host = "127.0.0.1"
	}
	scheme := "nats://"
	if s.cfg.TLS != nil {
		scheme = "tls://"
	}
	return scheme + net.JoinHostPort(host, strconv.Itoa(s.cfg.Port))
}

// InProcessConn is nats.InProcessConnProvider. It follows the server across a restart.
func (s *Server) InProcessConn() (net.Conn, error) {
	ns := s.running()
	if !ns.Running() {
		return nil, errors.New("embedded NATS is restarting")
	}
	return ns.InProcessConn()
}

// Connect returns a connection that uses no socket.
func (s *Server) Connect(name string) (*nats.Conn, error) {
	return nats.Connect("", nats.InProcessServer(s), nats.Name(name), nats.MaxReconnects(-1),
		nats.ReconnectWait(50*time.Millisecond), nats.IgnoreDiscoveredServers(),
		nats.UserInfo(s.cfg.User, s.cfg.Password), nats.Token(s.cfg.Token),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { s.cfg.Logger.Debug("NATS: " + err.Error()) }))
}

// Stop shuts the server down.
func (s *Server) Stop() {
	s.stop()
	<-s.stopped
	s.shutDown()
}

func (s *Server) shutDown() {
	ns := s.running()
	ns.Shutdown()
	ns.WaitForShutdown()
}
