package stream

import (
	"context"
	"errors"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/jsapi"
)

const (
	defaultReplicas = 3
	// tooFewServers is JetStream's refusal when it has had to pass over no server. It adds the reason for any that it has, such
	// as being offline.
	tooFewServers = "no suitable peers for placement"
)

// createLog makes the log's stream. No account can ask how many servers JetStream has, so without a number of replicas it
// asks for three, and settles for one only if the refusal shows that there are fewer servers than that, up or down.
func (l *Log) createLog(ctx context.Context) (*jetstream.StreamInfo, error) {
	cfg := l.logConfig()
	if l.cfg.Replicas != 0 || l.onSingleServer() {
		return l.create(ctx, cfg)
	}
	cfg.Replicas = defaultReplicas
	s, err := l.api.Create(ctx, cfg)
	var no *jetstream.APIError
	switch {
	case jsapi.Code(err) == jsapi.NotClustered:
	case errors.As(err, &no) && no.ErrorCode == jsapi.NoPeers && no.Description == tooFewServers:
		// JetStream does not know of a server until that has joined, which it may be about to.
		if !isFatal(l.fewServers.of(err)) {
			return nil, l.refusal(err, "create", cfg.Name, cfg.Replicas)
		}
		l.cfg.Logger.Warn("JetStream has fewer than three servers, so the new log has one replica: give --replicas 3 once it has them", "branch", l.cfg.Branch)
	default:
		return s, l.refusal(err, "create", cfg.Name, cfg.Replicas)
	}
	return l.create(ctx, l.logConfig())
}

// onSingleServer reports whether the JetStream is the connected server's, and that is in no cluster. Such a server would
// hold three replicas against the account's limits before it said that it cannot have them.
func (l *Log) onSingleServer() bool {
	cluster := l.conn.ConnectedClusterName()
	has, _ := l.conn.ConnectedServerJetStream()
	return has && cluster == "" && l.cfg.Place == jsapi.Place{}
}

// replicaWarning is for a log that has a single copy in a cluster, though nobody has asked for that. Otherwise it is "".
func (l *Log) replicaWarning(s *jetstream.StreamInfo) string {
	// A single server with a leaf link gives its own name as that of a cluster.
	clustered := s.Cluster != nil && s.Cluster.Name != "" && s.Cluster.Name != s.Cluster.Leader
	if !clustered || l.cfg.Replicas != 0 || s.Config.Replicas > 1 {
		return ""
	}
	return "its log is on one server of a cluster, and would be lost with it: give --replicas 3, or --replicas 1 if that is meant"
}
