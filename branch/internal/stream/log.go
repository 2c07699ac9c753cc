// Package stream keeps a branch's log in a JetStream stream, and carries out the requests of the branch's state machine. Each job has
// a type that owns its state:
//
//   - appender and reader write and read entries
//   - opener finds the log and its identity, and provisioner creates and configures its stream and the register's
//   - describer reports the log's state and health, and roomMeter how much more it can hold
//   - noteWriter records in the register how far the log reaches, and lossCheck holds the stream to that
//   - secondLogSearch finds a stream of the log's name in another JetStream domain
//
// Log puts them together and makes the checks of a starting process. Worker runs them on goroutines. A stray message is one
// that txbus has not written, since anybody may publish on a stream's subjects.
//
// It imports the packages below it, and bus, jsapi, natsconn, natsreq, node, register, safe and nats.go.
package stream

import (
	"log/slog"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/branch/internal/stream/shared"
	"github.com/txbus/txbus/branch/internal/stream/synccheck"
	"github.com/txbus/txbus/branch/internal/stream/varz"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/register"
)

// SyncSetting is what a NATS server's config needs for an acknowledgement to mean "on disk".
const SyncSetting = synccheck.Setting

// Keep is how much the stream of events or of changes keeps.
type Keep = shared.Retention

// Config names a log.
type Config struct {
	Branch, Prefix string
	Subjects       bus.Subjects
	Place          jsapi.Place
	// Replicas and MaxBytes are applied to the stream unless they are zero.
	Replicas int
	MaxBytes int64
	// Monitors is the monitoring ports at which to ask whether the servers sync. With Unsafe they need not, and are not asked.
	Monitors []string
	Unsafe   bool
	// Bus is the connection on which the other branches answer.
	Bus *nats.Conn
	// Alone tells that no other process can have the branch, so that no second log is searched for. Starting tells
	// that JetStream's servers are themselves starting up, so that the log may be yet to come.
	Alone, Starting bool
	// Events and Changes are for the streams that all the branches share. Logger hears what is done to those.
	Events, Changes Keep
	Logger          *slog.Logger
}

// Log is one branch's log in JetStream. A Worker serves it.
type Log struct {
	loc       *location
	opener    *opener
	reader    *reader
	describer *describer
	notes     *noteWriter
	secondLog *secondLogSearch
	syncs     *synccheck.Checker
	shared    *shared.Streams
	reach     *jsclient.Reachability
}

// New returns the log. It makes no request, and must be closed.
func New(conn *nats.Conn, cfg Config) (*Log, error) {
	var ports *varz.Client
	if len(cfg.Monitors) > 0 && !cfg.Unsafe {
		var err error
		ports, err = varz.New(cfg.Monitors, conn.Servers())
		if err != nil {
			return nil, err
		}
	}
	js, err := jsclient.New(conn, cfg.Place, cfg.Subjects)
	if err != nil {
		return nil, err
	}
	loc := &location{
		cfg: cfg, js: js, register: register.New(js.API, cfg.Prefix),
		name: jsapi.LogStream(cfg.Prefix, cfg.Branch), subject: cfg.Subjects.Log(cfg.Branch),
	}
	otherStreams := []string{loc.register.Name, jsapi.EventsStream(cfg.Prefix), jsapi.ChangesStream(cfg.Prefix)}
	l := &Log{
		loc:       loc,
		notes:     newNoteWriter(loc.register, cfg.Branch),
		secondLog: &secondLogSearch{loc: loc},
		syncs:     synccheck.New(js, otherStreams, ports, cfg.Unsafe),
		reach:     jsclient.NewReachability(js, loc.name),
		shared: shared.New(js, shared.Config{
			Branch: cfg.Branch, Prefix: cfg.Prefix, Subjects: cfg.Subjects, Replicas: cfg.Replicas,
			Events: cfg.Events, Changes: cfg.Changes, Bus: cfg.Bus, Logger: cfg.Logger,
		}),
	}
	streams, loss := &provisioner{loc: loc}, &lossCheck{loc: loc}
	l.opener = &opener{loc: loc, streams: streams, loss: loss, secondLog: l.secondLog, syncs: l.syncs}
	l.reader = &reader{loc: loc, loss: loss, pace: newPace()}
	l.describer = &describer{
		loc: loc, streams: streams, notes: l.notes, secondLog: l.secondLog, syncs: l.syncs, shared: l.shared, room: roomMeter{loc: loc},
	}
	return l, nil
}

// Close frees the log's subscription and connections.
func (l *Log) Close() {
	l.reach.Close()
	l.shared.Close()
	l.loc.js.Close()
	l.syncs.Close()
}
