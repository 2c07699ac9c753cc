// Package shared carries out a branch's requests to the two streams that all branches share: that of events, and that of changes. It
// creates them, applies the flags to them, stores and reads their messages, and purges old events. What to store, and after which
// message, is decided by packages outbox and feed.
//
// It imports bus, jsapi, jsclient, natsreq, node, safe, settings and nats.go.
package shared

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// Retention is how much a stream keeps. What is zero is left as the stream has it.
type Retention struct {
	Age      time.Duration
	MaxBytes int64
}

// Config is what a branch's flags say of the streams.
type Config struct {
	Branch, Prefix  string
	Subjects        bus.Subjects
	Replicas        int // zero to follow the log
	Events, Changes Retention
	// Bus is the connection on which the other branches answer.
	Bus    *nats.Conn
	Logger *slog.Logger
}

// LogSettings is what a shared stream takes from the branch's log where no flag says otherwise.
type LogSettings struct {
	Replicas int
	// MaxBytes is the log's max_bytes, and Capacity the most that it can hold by any limit.
	MaxBytes, Capacity int64
}

// Streams is one branch's view of both. It is safe for concurrent use.
type Streams struct {
	streams [2]*stream // by node.Stream
	pruner  *pruner
}

// New makes no request. FollowLog must come before the first, and Close after the last.
func New(js *jsclient.Client, cfg Config) *Streams {
	events := &stream{
		kind: node.Events, name: jsapi.EventsStream(cfg.Prefix), what: "events", Retention: cfg.Events,
		subjects: cfg.Subjects.Event(">"), filter: ">",
		ageFlag: "--events-age", sizeFlag: "--events-max-bytes",
	}
	changes := &stream{
		kind: node.Changes, name: jsapi.ChangesStream(cfg.Prefix), what: "changes", Retention: cfg.Changes,
		subjects: cfg.Subjects.Changes("*"), wider: cfg.Subjects.Changes(">"), filter: cfg.Subjects.Changes(cfg.Branch),
		ageFlag: "--history", sizeFlag: "--history-max-bytes",
	}
	all := &Streams{streams: [2]*stream{node.Events: events, node.Changes: changes}, pruner: &pruner{js: js, cfg: &cfg, events: events}}
	for _, x := range all.streams {
		x.js, x.cfg, x.reach = js, &cfg, jsclient.NewReachability(js, x.name)
	}
	return all
}

// Close abandons any probe of the streams.
func (all *Streams) Close() {
	for _, x := range all.streams {
		x.reach.Close()
	}
}

// FollowLog gives the log's latest settings.
func (all *Streams) FollowLog(log LogSettings) {
	for _, x := range all.streams {
		x.log.Store(&log)
	}
}

// Do carries out a request.
func (all *Streams) Do(ctx context.Context, r *node.StreamRequest) node.StreamResult {
	result, x := node.StreamResult{ID: r.ID}, all.streams[r.Stream]
	var err error
	switch r.Op {
	case node.StreamPrepare:
		err = x.prepare(ctx, r, &result)
	case node.StreamDescribe:
		err = x.inspect(ctx, &result)
	case node.StreamNext:
		result.Message, err = x.next(ctx, r.Seq, r.AnyReplica)
	case node.StreamPut:
		err = x.put(ctx, r, &result)
	}
	if err != nil {
		result.Err, result.Refused = jsapi.Explain(err), errors.As(err, &refusedError{}) || errors.Is(err, natsreq.ErrDenied)
	}
	return result
}

// Prune purges the events that nobody needs any more, if this branch is the first of the register's members. It returns how long to
// wait before the next call.
func (all *Streams) Prune(ctx context.Context, members []string) time.Duration {
	return all.pruner.run(ctx, members)
}

// Warning returns what an operator should know of the latest Prune, or "".
func (all *Streams) Warning() string { return *cmp.Or(all.pruner.warning.Load(), new("")) }

// refusedError is a failure that lasts until an operator mends it.
type refusedError struct{ error }

func refusedf(format string, args ...any) error { return refusedError{fmt.Errorf(format, args...)} }
