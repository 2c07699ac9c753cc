// Package synccheck finds out whether the NATS servers that hold a branch's streams sync to disk before they acknowledge. JetStream's
// API does not say, so it asks their monitoring ports.
//
// It imports jsapi, jsclient, natsreq, node, retry, safe, varz and nats.go.
package synccheck

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/branch/internal/stream/retry"
	"github.com/txbus/txbus/branch/internal/stream/varz"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// Setting is what a NATS server's config needs for an acknowledgement to mean "on disk".
const Setting = "jetstream { sync_interval: always }"

const unsafeWarning = "a power cut can lose commits: it runs with --nats-sync unsafe"

// Checker is for one branch. Describe may run beside the other methods, which are for one goroutine.
type Checker struct {
	js      *jsclient.Client
	streams []string // the branch's, besides its log
	unsafe  bool
	ports   *varz.Client // nil unless the servers are to be asked

	unanswered retry.Grace // since when some server has answered at none of the ports
}

// New returns a Checker that asks at some monitoring ports, and must be closed. With ports nil it checks nothing. Unsafe tells that
// the operator has accepted servers that do not sync, which draws a warning.
func New(js *jsclient.Client, streams []string, ports *varz.Client, unsafe bool) *Checker {
	return &Checker{js: js, streams: streams, ports: ports, unsafe: unsafe}
}

// Close frees the connections to the monitoring ports.
func (c *Checker) Close() {
	if c.ports != nil {
		c.ports.Close()
	}
}

// host is a server that has a replica of one of the branch's streams.
type host struct {
	name, cluster string
	id            string // if it is known
	down          bool
}

func (h *host) is(s varz.Server) bool {
	return s.JetStream && s.Name == h.name && (h.id == "" || h.id == s.ID) && (h.cluster == "" || s.Cluster == "" || h.cluster == s.Cluster)
}

// hosts returns the servers of the log and of the other streams. If JetStream does not answer for one of those, it returns the
// others' with the error.
func (c *Checker) hosts(ctx context.Context, log *jetstream.StreamInfo) (all []host, failed error) {
	streams := []*jetstream.StreamInfo{log}
	for _, name := range c.streams {
		switch s, err := c.js.Info(ctx, name); {
		case err == nil:
			streams = append(streams, s)
		case !errors.Is(err, jetstream.ErrStreamNotFound) && !errors.Is(err, natsreq.ErrDenied): // the branch writes to neither kind
			failed = jsapi.Explain(err)
		}
	}
	connected, connectedID := c.js.Conn().ConnectedServerName(), c.js.Conn().ConnectedServerId()
	add := func(h host) {
		if h.name == connected && c.js.Local {
			h.id = connectedID // servers that are not in one cluster can share a name
		}
		if i := slices.IndexFunc(all, func(other host) bool { return other.name == h.name }); i >= 0 {
			all[i].down = all[i].down && h.down
		} else {
			all = append(all, h)
		}
	}
	for _, s := range streams {
		group := cmp.Or(s.Cluster, &jetstream.ClusterInfo{Leader: connected}) // a single server need not name itself
		add(host{name: group.Leader, cluster: group.Name})
		for _, peer := range group.Replicas {
			add(host{name: peer.Name, cluster: group.Name, down: peer.Offline || peer.Active == 0 && !peer.Current || peer.Active >= jsclient.ReplicaSilence})
		}
	}
	return all, failed
}

// survey is what the monitoring ports say of the hosts.
type survey struct {
	unsynced []string // those that do not sync
	unknown  []host   // those that have answered at no port
	failures []error  // of the ports that have not answered
}

func (c *Checker) survey(ctx context.Context, log *jetstream.StreamInfo) (s survey, err error) {
	hosts, err := c.hosts(ctx, log)
	var servers []varz.Server
	servers, s.failures = c.ports.Read(ctx)
	for _, h := range hosts {
		switch {
		case !slices.ContainsFunc(servers, h.is):
			s.unknown = append(s.unknown, h)
		case slices.ContainsFunc(servers, func(server varz.Server) bool { return h.is(server) && !server.Syncs }):
			s.unsynced = append(s.unsynced, h.name)
		}
	}
	return s, err
}

// hazard says which servers do not sync, or is "".
func (s *survey) hazard() string {
	if len(s.unsynced) == 0 {
		return ""
	}
	return fmt.Sprintf("NATS server %s acknowledges what is not on disk, so a power cut could lose commits: put `%s` in its config and restart it, or give --nats-sync unsafe",
		safe.Text(strings.Join(s.unsynced, ", ")), Setting)
}

// doubt says which servers could not be asked, or is "".
func (s *survey) doubt() string {
	if len(s.unknown) == 0 {
		return ""
	}
	var names []string
	for _, h := range s.unknown {
		names = append(names, h.name)
	}
	why := "add its monitoring port to --nats-monitor"
	if len(s.failures) > 0 {
		why = "--nats-monitor " + s.failures[0].Error()
	}
	return fmt.Sprintf("it is not known whether NATS server %s syncs: %s", safe.Text(strings.Join(names, ", ")), why)
}

// AtStart fails unless every server that can acknowledge is known to sync. One that is down does not keep the branch from
// starting, if a port that is silent may be its own: Describe asks it when it is back.
func (c *Checker) AtStart(ctx context.Context, log *jetstream.StreamInfo) error {
	if c.ports == nil {
		return nil
	}
	switch s, err := c.survey(ctx, log); {
	case len(s.unsynced) > 0:
		return retry.Fatalf("%s", s.hazard())
	case err != nil:
		return err
	case len(s.unknown) > len(s.failures) || slices.ContainsFunc(s.unknown, func(h host) bool { return !h.down }):
		return c.unanswered.CheckFor(2*retry.GraceTime, errors.New(s.doubt()))
	}
	return nil
}

// BeforeNewLog keeps a start that is bound to be refused from leaving an empty log behind. JetStream may place a log on any of its
// servers, so this fails only if none is known to sync.
func (c *Checker) BeforeNewLog(ctx context.Context) error {
	if c.ports == nil {
		return nil
	}
	servers, failures := c.ports.Read(ctx)
	if len(servers) == 0 {
		return c.unanswered.Check(fmt.Errorf("it is not known whether NATS syncs: --nats-monitor %w", failures[0]))
	}
	var s survey
	for _, server := range servers {
		if server.Syncs {
			return nil
		} else if server.JetStream {
			s.unsynced = append(s.unsynced, server.Name)
		}
	}
	if len(s.unsynced) > 0 {
		return retry.Fatalf("%s", s.hazard())
	}
	return nil
}

// Describe adds to a log's description whether an acknowledgement means "on disk" just now.
func (c *Checker) Describe(ctx context.Context, log *jetstream.StreamInfo, info *node.LogInfo) {
	if c.unsafe {
		info.Warnings = append(info.Warnings, unsafeWarning)
	}
	if c.ports == nil {
		return
	}
	s, err := c.survey(ctx, log)
	if err != nil {
		info.Problems = append(info.Problems, "it is not known which NATS servers hold its streams, nor whether they sync: "+err.Error())
	} else if doubt := s.doubt(); doubt != "" {
		info.Problems = append(info.Problems, doubt)
	}
	info.Hazard = cmp.Or(info.Hazard, s.hazard())
}
