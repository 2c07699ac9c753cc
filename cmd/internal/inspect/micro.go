package inspect

import (
	"context"
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"
	"github.com/nats-io/nuid"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/noderunner"
)

const serviceName = "txbus"

var semVer = regexp.MustCompile(`^\d+\.\d+\.\d+`)

// Advertise makes this process appear in `nats micro ls`, with an endpoint for each of its nodes, until stop is called.
// It fails if NATS refuses the subscriptions, which the nodes can do without.
//
// It answers the discovery protocol itself. The micro package would answer to any reply subject, and so let whoever
// may list services make a node write into a log.
func Advertise(ctx context.Context, conn *nats.Conn, prefix, version string) (stop func(), err error) {
	version = strings.TrimPrefix(version, "v")
	if !semVer.MatchString(version) {
		version = "0.0.0-" + version
	}
	s := service{conn: conn, started: time.Now().UTC(), identity: micro.ServiceIdentity{
		Name: serviceName, ID: nuid.Next(), Version: version, Metadata: map[string]string{"prefix": prefix},
	}}
	s.subjects, _ = bus.NewSubjects(prefix) // the nodes have checked it
	var subs []natsconn.Subscription
	for _, verb := range []micro.Verb{micro.PingVerb, micro.InfoVerb, micro.StatsVerb} {
		for _, scope := range [][2]string{{"", ""}, {serviceName, ""}, {serviceName, s.identity.ID}} {
			subject, err := micro.ControlSubject(verb, scope[0], scope[1])
			if err != nil {
				return nil, err
			}
			subs = append(subs, natsconn.Subscription{Subject: subject, Handler: func(msg *nats.Msg) { s.answer(verb, msg.Reply) }})
		}
	}
	l, err := natsconn.Listen(ctx, conn, subs...)
	if err != nil {
		return nil, err
	}
	return func() { l.Close(0) }, nil
}

type service struct {
	conn     *nats.Conn
	subjects bus.Subjects
	identity micro.ServiceIdentity
	started  time.Time
}

func (s *service) answer(verb micro.Verb, reply string) {
	if !safe.Reply(reply) {
		return
	}
	info := micro.Info{ServiceIdentity: s.identity, Type: micro.InfoResponseType}
	stats := micro.Stats{ServiceIdentity: s.identity, Type: micro.StatsResponseType, Started: s.started}
	reports, _ := noderunner.LocalReports(s.conn) // those that respond
	slices.SortFunc(reports, func(a, b nodereport.Report) int { return strings.Compare(a.Name, b.Name) })
	var roles []string
	for _, r := range reports {
		n, subject := Node{Report: r}, s.subjects.Ops(r.Name)
		if n.IsCoordinator() {
			subject = s.subjects.Session(r.Name)
		}
		roles = append(roles, r.Role+" "+r.Name)
		info.Endpoints = append(info.Endpoints, micro.EndpointInfo{Name: r.Name, Subject: subject, Metadata: map[string]string{"role": r.Role}})
		stats.Endpoints = append(stats.Endpoints, n.stats(subject))
	}
	info.Description = strings.Join(roles, ", ")
	// These types always marshal, and the sender repeats a request that is lost.
	var data []byte
	switch verb {
	case micro.InfoVerb:
		data, _ = json.Marshal(info)
	case micro.StatsVerb:
		data, _ = json.Marshal(stats)
	default:
		data, _ = json.Marshal(micro.Ping{ServiceIdentity: s.identity, Type: micro.PingResponseType})
	}
	_ = s.conn.Publish(reply, data)
}

// stats counts each attempt of a transaction as a request, and one that has not committed as an error.
func (n *Node) stats(subject string) *micro.EndpointStats {
	requests, failures := n.Effort.Transactions, n.Effort.Aborted
	if n.IsCoordinator() {
		requests, failures = n.Commits+n.aborts(), n.aborts()
	}
	stats := &micro.EndpointStats{Name: n.Name, Subject: subject, NumRequests: int(requests), NumErrors: int(failures)}
	if requests > 0 {
		stats.ProcessingTime, stats.AverageProcessingTime = n.Effort.Time, n.Effort.Time/time.Duration(requests)
	}
	return stats
}
