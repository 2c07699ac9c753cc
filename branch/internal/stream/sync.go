package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/monitor"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// SyncSetting is what a NATS server's config needs for an acknowledgement to mean "on disk".
const SyncSetting = "jetstream { sync_interval: always }"

const unsafeWarning = "a power cut can lose commits: it runs with --nats-sync unsafe"

// syncCheck finds out whether the servers that hold a branch's streams sync before they acknowledge.
type syncCheck struct {
	log     *Log
	monitor *monitor.Monitor // nil unless the servers are to be asked
	// unasked is that a server has no monitoring port among those given. It belongs to the goroutine that opens the log.
	unasked suspicion
}

// holder is a server that has a replica of one of the branch's streams.
type holder struct {
	name, cluster string
	id            string // if it is known
	down          bool
}

func (h *holder) is(s monitor.Server) bool {
	return s.JetStream && s.Name == h.name && (h.id == "" || h.id == s.ID) && (h.cluster == "" || s.Cluster == "" || h.cluster == s.Cluster)
}

// holders returns the servers of the log, the register, the events and the changes. If JetStream does not say for one
// of those streams, it returns the others' with the error.
func (c *syncCheck) holders(ctx context.Context, log *jetstream.StreamInfo) (all []holder, failed error) {
	streams := []*jetstream.StreamInfo{log}
	for _, name := range []string{c.log.register.Name, c.log.shared[node.Events].name, c.log.shared[node.Changes].name} {
		switch s, err := c.log.api.Stream(ctx, name, "", c.log.cfg.Subjects.BranchControl("-")); {
		case err == nil:
			streams = append(streams, s)
		case !errors.Is(err, jetstream.ErrStreamNotFound) && !errors.Is(err, natsreq.ErrDenied): // the branch writes to neither kind
			failed = jsapi.Explain(err)
		}
	}
	near, nearID := c.log.conn.ConnectedServerName(), c.log.conn.ConnectedServerId()
	add := func(h holder) {
		if h.name == near && c.log.cfg.Place == (jsapi.Place{}) {
			h.id = nearID // servers that are not in one cluster can share a name
		}
		if i := slices.IndexFunc(all, func(other holder) bool { return other.name == h.name }); i >= 0 {
			all[i].down = all[i].down && h.down
		} else {
			all = append(all, h)
		}
	}
	for _, s := range streams {
		group := cmp.Or(s.Cluster, &jetstream.ClusterInfo{Leader: near}) // a single server need not name itself
		add(holder{name: group.Leader, cluster: group.Name})
		for _, peer := range group.Replicas {
			add(holder{name: peer.Name, cluster: group.Name, down: peer.Offline || peer.Active == 0 && !peer.Current || peer.Active >= replicaSilence})
		}
	}
	return all, failed
}

// syncing is what the monitoring ports say of the servers that hold the branch's streams.
type syncing struct {
	lax      []string // those that do not sync
	unknown  []holder // those that have answered at no port
	failures []error  // of the ports that have not answered
}

func (c *syncCheck) askServers(ctx context.Context, log *jetstream.StreamInfo) (s syncing, err error) {
	holders, err := c.holders(ctx, log)
	var servers []monitor.Server
	servers, s.failures = c.monitor.Read(ctx)
	for _, h := range holders {
		switch {
		case !slices.ContainsFunc(servers, h.is):
			s.unknown = append(s.unknown, h)
		case slices.ContainsFunc(servers, func(server monitor.Server) bool { return h.is(server) && !server.Syncs }):
			s.lax = append(s.lax, h.name)
		}
	}
	return s, err
}

// hazard says which servers do not sync, or is "".
func (s *syncing) hazard() string {
	if len(s.lax) == 0 {
		return ""
	}
	return fmt.Sprintf("NATS server %s acknowledges what is not on disk, so a power cut could lose commits: put `%s` in its config and restart it, or give --nats-sync unsafe",
		safe.Text(strings.Join(s.lax, ", ")), SyncSetting)
}

// doubt says which servers could not be asked, or is "".
func (s *syncing) doubt() string {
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

// atStart fails unless every server that can acknowledge is known to sync. One that is down does not keep the branch
// from starting, if a port that is silent may be its own: the looks ask it when it is back.
func (c *syncCheck) atStart(ctx context.Context, log *jetstream.StreamInfo) error {
	if c.monitor == nil {
		return nil
	}
	switch s, err := c.askServers(ctx, log); {
	case len(s.lax) > 0:
		return fatalf("%s", s.hazard())
	case err != nil:
		return err
	case len(s.unknown) > len(s.failures) || slices.ContainsFunc(s.unknown, func(h holder) bool { return !h.down }):
		return c.unasked.within(2*lostTime, errors.New(s.doubt()))
	}
	return nil
}

// beforeNewLog keeps a start that is bound to be refused from leaving an empty log behind. JetStream may place that on
// any of its servers.
func (c *syncCheck) beforeNewLog(ctx context.Context) error {
	if c.monitor == nil {
		return nil
	}
	servers, failures := c.monitor.Read(ctx)
	if len(servers) == 0 {
		return c.unasked.of(fmt.Errorf("it is not known whether NATS syncs: --nats-monitor %w", failures[0]))
	}
	var s syncing
	for _, server := range servers {
		if server.Syncs {
			return nil
		} else if server.JetStream {
			s.lax = append(s.lax, server.Name)
		}
	}
	if len(s.lax) > 0 {
		return fatalf("%s", s.hazard())
	}
	return nil
}

// look adds to a look what an acknowledgement means just now.
func (c *syncCheck) look(ctx context.Context, log *jetstream.StreamInfo, info *node.LogInfo) {
	if c.log.cfg.Unsafe {
		info.Warnings = append(info.Warnings, unsafeWarning)
	}
	if c.monitor == nil {
		return
	}
	s, err := c.askServers(ctx, log)
	if err != nil {
		info.Problems = append(info.Problems, "it is not known which NATS servers hold its streams, nor whether they sync: "+err.Error())
	} else if doubt := s.doubt(); doubt != "" {
		info.Problems = append(info.Problems, doubt)
	}
	info.Hazard = cmp.Or(info.Hazard, s.hazard())
}
