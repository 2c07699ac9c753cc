// Package gateway is the ways in to a coordinator. Each is an adapter: it parses its clients' requests, hands them to the manager,
// and is the txn.Responder that puts the answers in its own format.
//
//	frames.go  a client with a session, such as package client
//	text.go    a whole transaction in the command language
//	json.go    a whole transaction in JSON, or a batch of them
//
// It owns the sessions, and the JSON requests that await their reply. Of the coordinator's packages it imports manager, keeper,
// sessions, txn, drain, budget, stats and cluster.
package gateway

import (
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/coord/internal/budget"
	"github.com/txbus/txbus/coord/internal/cluster"
	"github.com/txbus/txbus/coord/internal/drain"
	"github.com/txbus/txbus/coord/internal/keeper"
	"github.com/txbus/txbus/coord/internal/manager"
	"github.com/txbus/txbus/coord/internal/stats"
	"github.com/txbus/txbus/coord/internal/txn"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/jsontxn"
	"github.com/txbus/txbus/internal/node"
)

// Config is what the adapters work with.
type Config struct {
	Env      node.Env
	Now      *node.Now // the time of the step under way; only read
	Name     string    // the coordinator's
	Subjects bus.Subjects
	Patience int // in ticks

	Manager *manager.Manager
	Keeper  *keeper.Keeper
	Cluster *cluster.Cluster
	Budget  *budget.Budget
	Drain   *drain.Drain
	Stats   *stats.Stats
}

// Sessionless takes the payloads that are no frames, and picks the adapter for each. Make one with NewSessionless.
type Sessionless struct {
	port           *node.Port
	stats          *stats.Stats
	name           string
	run, forwarded string // subjects: that of all coordinators, and that on which the others forward to this one

	text textAdapter
	json jsonAdapter
}

// NewSessionless returns a Sessionless.
func NewSessionless(cfg Config) *Sessionless {
	s := &Sessionless{
		port: cfg.Env.Port, stats: cfg.Stats, name: cfg.Name, run: cfg.Subjects.Run(), forwarded: cfg.Subjects.Session(cfg.Name),
		text: textAdapter{port: cfg.Env.Port, manager: cfg.Manager},
		json: jsonAdapter{port: cfg.Env.Port, manager: cfg.Manager, keeper: cfg.Keeper, budget: cfg.Budget, name: cfg.Name},
	}
	s.json.calls.Thresholds = cfg.Env.Thresholds
	return s
}

// Receive takes a payload that has come on any of the coordinator's subjects. A sender may do without a reply, but nothing runs
// whose reply would go to a subject that is not safe.
func (s *Sessionless) Receive(env *node.Envelope, payload []byte) {
	switch isJSON := jsontxn.Is(payload); {
	case env.Reply != "" && !safe.Reply(env.Reply):
		s.port.Malformed++
	case env.Subject == s.run && isJSON:
		s.json.receive(env.Reply, payload)
	case env.Subject == s.run:
		s.text.receive(env.Reply, payload)
	case env.Subject == s.forwarded && isJSON:
		if taken := s.json.receiveForwarded(env.Reply, payload); !taken {
			s.rejectSubject(env.Reply)
		}
	default:
		s.rejectSubject(env.Reply)
	}
}

func (s *Sessionless) rejectSubject(replyTo string) {
	s.port.Reject(replyTo, "this subject takes frames; send plain text or JSON to "+s.run)
}

// Shed refuses a payload unread, since too many others wait to be read.
func (s *Sessionless) Shed(env *node.Envelope, payload []byte) {
	busy := &bus.Failure{Cause: bus.Busy, Detail: "coordinator " + s.name + " has too many requests that it has yet to read"}
	s.stats.Abort(bus.Busy)
	if jsontxn.Is(payload) {
		s.json.send(env.Reply, jsontxn.Abort(busy, jsontxn.NoIndex))
	} else {
		s.text.refuse(env.Reply, busy)
	}
}

// oneReply is the part of a txn.Responder that is the same for every client that takes a single reply.
type oneReply struct{}

func (oneReply) Working(*txn.Txn) {}

func (oneReply) Answered(*txn.Txn) { invariant.Broken("a transaction without a session is whole") }
