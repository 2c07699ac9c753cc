package embedded

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
)

const (
	routePortOffset = 2000
	// replicas is how many copies a log has, in a mesh of at least as many servers.
	replicas = 3
)

// Mesh is a cluster of processes that each run a NATS server, one branch and a coordinator. They may
// start in any order.
//
// With a DataDir and three or more servers, each log has three replicas. The servers then stand by for
// each other's branches, and a branch goes back to its own server when that returns.
type Mesh struct {
	Servers []Server
	// Self is the branch of this process.
	Self string
}

// Server is one process of a Mesh.
type Server struct {
	Branch string
	// Host is how the others reach it. If that is a loopback address it listens there only, and otherwise
	// on all interfaces.
	Host string
	// Port is for NATS clients, and RoutePort for the other servers. A RoutePort of zero means Port + 2000.
	Port, RoutePort int
}

// join plans this process's part in a mesh.
func (p *plan) join(mesh *Mesh) error {
	self, err := bus.BranchName(mesh.Self)
	if err != nil {
		return err
	}
	at := slices.IndexFunc(mesh.Servers, func(s Server) bool { return strings.EqualFold(s.Branch, self) })
	if at < 0 {
		return fmt.Errorf("branch %s is not among the servers", self)
	}
	for _, s := range mesh.Servers {
		p.servers = append(p.servers, strings.ToUpper(s.Branch))
	}
	slices.Sort(p.servers)
	me, others := mesh.Servers[at], slices.Concat(mesh.Servers[at+1:], mesh.Servers[:at])
	p.branches, p.subdir = []string{self}, self
	p.nats.Name, p.nats.Host, p.nats.Port, p.nats.RoutePort = self, "0.0.0.0", me.Port, me.routePort()
	if ip := net.ParseIP(me.address()); ip != nil && ip.IsLoopback() {
		p.nats.Host = me.address()
	} else if ip != nil && ip.To4() == nil {
		p.nats.Host = "::"
	}
	for _, s := range others {
		p.nats.Routes = append(p.nats.Routes, net.JoinHostPort(s.address(), strconv.Itoa(s.routePort())))
	}
	switch {
	case p.template.InMemory:
		// NATS would refuse a second server of the same name, and its branch would then never meet the first.
		p.nats.Name += "-" + strconv.Itoa(me.Port)
	case len(mesh.Servers) >= replicas:
		p.template.Replicas, p.template.AwaitJetStream = replicas, true
		for _, s := range others {
			p.standbys = append(p.standbys, s.Branch)
		}
	default:
		// A JetStream cluster of two stops when either does.
		p.privateLog = len(others) > 0
		if p.privateLog {
			p.template.NoEventsReason = "a durable mesh of two servers has no JetStream that consumers could reach; run one server, or three"
		}
	}
	return nil
}

func (s *Server) routePort() int { return cmp.Or(s.RoutePort, s.Port+routePortOffset) }

// address resolves localhost to one fixed address. NATS picks among a name's addresses at random, and waits a
// second after each wrong guess.
func (s *Server) address() string {
	if strings.EqualFold(s.Host, "localhost") {
		return "127.0.0.1"
	}
	return s.Host
}

func splitListen(address string) (host string, port int, err error) {
	host, digits, err := net.SplitHostPort(address)
	if err == nil {
		port, err = strconv.Atoi(digits)
	}
	if err != nil || port < 0 || port > 65535 {
		return "", 0, fmt.Errorf("bad address %q to listen on: write HOST:PORT, such as 127.0.0.1:4222", address)
	}
	return cmp.Or((&Server{Host: host}).address(), "0.0.0.0"), port, nil
}

// explain puts a failure to listen in the user's terms.
func (p *plan) explain(err error) error {
	var listen *net.OpError
	if !errors.As(err, &listen) || listen.Addr == nil {
		return err
	}
	err = fmt.Errorf("cannot listen on %s: %w", listen.Addr, cmp.Or(errors.Unwrap(listen.Err), listen.Err))
	if p.subdir != "" {
		return fmt.Errorf("%w; is a server for branch %s already running?", err, p.subdir)
	}
	return err
}
