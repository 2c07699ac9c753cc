// Package stream keeps a branch's log in a JetStream stream: it creates and checks the stream, carries out the
// machine's requests, and keeps the register up to date. It does the same for the streams of events and changes.
//
// It imports bus, ask, jsapi, monitor, node, register, safe and nats.go.
package stream

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/monitor"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/register"
)

const (
	// checkTime covers an election of JetStream's leader.
	checkTime = 15 * time.Second
	// lostTime is how long a log must seem lost before the branch gives up. It may be being created, or the answer may
	// have come from a replica that lags.
	lostTime = 3 * time.Second
)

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
	// Alone tells that no other process can have the branch, so that no other stream is looked for. Starting tells
	// that JetStream's servers are themselves starting up, so that the log may be yet to come.
	Alone, Starting bool
	// Events and Changes are for the streams that all the branches share. Logger hears what is done to those.
	Events, Changes Keep
	Logger          *slog.Logger
}

// Log is one branch's stream.
type Log struct {
	cfg      Config
	conn     *nats.Conn
	api      *jsapi.API
	register *register.Register
	name     string
	subject  string

	domain atomic.Pointer[string] // that its acknowledgements name; nil while that is not known
	twin   atomic.Bool            // another stream of its name takes its appends too
	gauge  gauge
	keeper keeper
	shared [2]shared // by node.Stream
	pruner pruner
	syncs  syncCheck
	reach  *reach

	// The rest belongs to the goroutine that opens, reads and trims.
	reached    uint64 // the last entry that the register knew to have been stored, at the last open
	missed     suspicion
	fewServers suspicion // that JetStream has no third
	pace       pace
}

// New returns the log. It makes no request, and must be closed.
func New(conn *nats.Conn, cfg Config) (*Log, error) {
	var ports *monitor.Monitor
	if len(cfg.Monitors) > 0 && !cfg.Unsafe {
		var err error
		if ports, err = monitor.New(cfg.Monitors, conn.Servers()); err != nil {
			return nil, err
		}
	}
	api, err := jsapi.New(conn, cfg.Place)
	if err != nil {
		return nil, err
	}
	l := &Log{
		cfg: cfg, conn: conn, api: api, register: register.New(api, cfg.Prefix), pace: newPace(), keeper: keeper{grown: make(chan struct{}, 1)},
		name: jsapi.LogStream(cfg.Prefix, cfg.Branch), subject: cfg.Subjects.Log(cfg.Branch),
	}
	l.pruner.log, l.syncs = l, syncCheck{log: l, monitor: ports}
	l.reach = newReach(l, l.name)
	l.describeShared()
	return l, nil
}

// Close frees the log's subscription and connections.
func (l *Log) Close() {
	l.reach.cancel()
	for i := range l.shared {
		l.shared[i].reach.cancel()
	}
	if l.api.Close(); l.syncs.monitor != nil {
		l.syncs.monitor.Close()
	}
}

func (l *Log) lookUp(ctx context.Context) (*jetstream.StreamInfo, error) {
	return l.api.Stream(ctx, l.name, "", l.cfg.Subjects.BranchControl("-"))
}

// fatalError is a failure that trying again cannot mend.
type fatalError struct{ error }

func fatalf(format string, args ...any) error { return fatalError{fmt.Errorf(format, args...)} }

func isFatal(err error) bool { return errors.As(err, &fatalError{}) }

// final makes fatal what will not pass, while a process starts or loads.
func final(err error) error {
	for _, lasting := range []error{natsreq.ErrDenied, natsreq.ErrDeaf, jsapi.ErrAbsent, jsapi.ErrDisabled} {
		if errors.Is(err, lasting) {
			return fatalError{err}
		}
	}
	return err
}

// insist repeats try until it succeeds, fails for good, or has had checkTime.
func insist(ctx context.Context, what string, try func(context.Context) error) error {
	limited, cancel := context.WithTimeout(ctx, checkTime)
	defer cancel()
	var last error
	for {
		err := final(try(limited))
		if err == nil || isFatal(err) {
			return err
		}
		if last == nil || limited.Err() == nil {
			last = err
		}
		select {
		case <-limited.Done():
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			return fmt.Errorf("%s: %w", what, jsapi.Explain(last))
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// suspicion times a fault that may be only a stale answer. The zero value is none.
type suspicion struct{ since time.Time }

// of returns err, as a fatal one if the suspicion has lasted.
func (s *suspicion) of(err error) error { return s.within(lostTime, err) }

func (s *suspicion) within(patience time.Duration, err error) error {
	if s.since.IsZero() {
		s.since = time.Now()
	}
	if time.Since(s.since) > patience {
		return fatalError{err}
	}
	return err
}

func (s *suspicion) clear() { s.since = time.Time{} }

// lost returns the error for a log that is not all there.
func (l *Log) lost(how string) error {
	return fmt.Errorf("its log, stream %s, %s; see the NATS server's log for a stream that it could not load, %s", l.name, how, l.salvage())
}

func (l *Log) salvage() string {
	return fmt.Sprintf("restore it, or to go on with what is left, purge subject %s of stream %s", l.register.Subject(l.cfg.Branch), l.register.Name)
}

func (l *Log) lostWithNote() error {
	return fmt.Errorf("its log, stream %s, is missing, and the register's note of it is gone too; restore both, or start again to begin empty", l.name)
}

// missing returns the error for a log whose stream is not there. What to do depends on the register, and must not depend on
// whether an open, a read or a look is the first to give up.
func (l *Log) missing(ctx context.Context, s *suspicion) error {
	switch note, err := l.register.Read(ctx, l.cfg.Branch); {
	case err == nil && !note.Listed():
		return s.of(l.lostWithNote())
	case err != nil && !isFatal(final(err)):
		return fmt.Errorf("its log, stream %s, is missing, and the register cannot be read: %w", l.name, jsapi.Explain(err))
	}
	return s.of(l.lost("is missing"))
}

func (l *Log) forgotten(log uint64) error {
	return fatalf("its log has been given up with txbus forget, and the other branches have gone on without it: "+
		"delete stream %s to start empty, or, at the risk of transfers that are half done, purge subject %s of stream %s",
		l.name, l.register.MarkSubject(l.cfg.Branch, log), l.register.Name)
}
