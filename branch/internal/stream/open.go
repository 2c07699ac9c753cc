// Package stream keeps a branch's log in a JetStream stream: it creates and checks the stream, and
// carries out the machine's appends, reads and trims. It imports bus, node, safe and nats.go.
package stream

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/safe"
)

const (
	requestTime = 1500 * time.Millisecond
	// checkTime covers an election of JetStream's leader.
	checkTime = 15 * time.Second
	// hintTime is how long to wait for a JetStream that the connected server does not claim to have.
	// Another server of its cluster may have one, and a tap on > turns "no responders" into silence.
	hintTime = 150 * time.Millisecond
)

// oldestServer is the first version without known faults in streams and their compare-and-set.
var oldestServer = []int{2, 10, 23}

// Config names a log.
type Config struct {
	Branch, Prefix string
	Subjects       bus.Subjects
	Replicas       int
	Domain         string
}

// Log is one branch's stream. Its methods must be called from one goroutine at a time.
type Log struct {
	cfg     Config
	conn    *nats.Conn
	js      jetstream.JetStream
	name    string
	subject string
	api     string

	stream    jetstream.Stream // nil until opened
	reached   uint64           // the last entry that the register knows to have been stored
	lostSince time.Time
	silences  int // look-ups that have timed out
}

// fatalError is a failure that trying again cannot mend.
type fatalError struct{ error }

func fatalf(format string, args ...any) error { return fatalError{fmt.Errorf(format, args...)} }

// New returns the log. It makes no request.
func New(conn *nats.Conn, cfg Config) (*Log, error) {
	l := &Log{cfg: cfg, conn: conn, subject: cfg.Subjects.Log(cfg.Branch), api: jetstream.DefaultAPIPrefix}
	l.name = l.streamName("TXBUS") + "~" + cfg.Branch
	if cfg.Domain != "" {
		if err := safe.Token(cfg.Domain); err != nil {
			return nil, fmt.Errorf("JetStream domain: %w", err)
		}
		l.api = "$JS." + cfg.Domain + ".API."
	}
	var err error
	l.js, err = jetstream.NewWithAPIPrefix(conn, l.api)
	return l, err
}

// streamName joins with ~, which no prefix or branch has, so two deployments never share a name.
func (l *Log) streamName(kind string) string {
	if l.cfg.Prefix == "" {
		return kind
	}
	return kind + "~" + strings.ReplaceAll(l.cfg.Prefix, ".", "~")
}

// Check opens the log, creating it if it is new, and says what to change if NATS cannot hold it.
func (l *Log) Check(ctx context.Context) error {
	if version := l.conn.ConnectedServerVersion(); tooOld(version) {
		return fmt.Errorf("NATS server %s can lose stream data: durable branches need 2.10.23 or later", safe.Text(version))
	}
	ctx, cancel := context.WithTimeout(ctx, checkTime)
	defer cancel()
	for {
		err := l.open(ctx)
		var api *jetstream.APIError
		errors.As(err, &api)
		has := l.mayHaveJetStream()
		silent := errors.Is(err, nats.ErrNoResponders) || errors.Is(err, context.DeadlineExceeded)
		switch {
		case err == nil || errors.As(err, &fatalError{}):
			return err
		case api != nil && api.ErrorCode == jetstream.JSErrCodeJetStreamNotEnabledForAccount:
			return errors.New("JetStream is not enabled for this NATS account: add `jetstream: enabled` to the account")
		case silent && !has && l.cfg.Domain == "", api != nil && api.ErrorCode == jetstream.JSErrCodeJetStreamNotEnabled:
			return errors.New("this NATS has no JetStream: start nats-server with -js, or run without --durable")
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("JetStream cannot open stream %s: %w", l.name, explain(err))
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// mayHaveJetStream reports false only if a connected server says that it has none.
func (l *Log) mayHaveJetStream() bool {
	connected := l.conn.IsConnected()
	has, _ := l.conn.ConnectedServerJetStream()
	return has || !connected || !l.conn.IsConnected()
}

func tooOld(version string) bool {
	v := make([]int, len(oldestServer))
	_, err := fmt.Sscanf(version, "%d.%d.%d", &v[0], &v[1], &v[2])
	return err == nil && slices.Compare(v, oldestServer) < 0
}

// CheckAbsent fails if NATS holds this log. A branch in memory would hide it, and lose its own commits
// when the durable branch came back.
func (l *Log) CheckAbsent(ctx context.Context) error {
	has := l.mayHaveJetStream()
	wait := hintTime
	if has {
		wait = checkTime
	}
	for deadline := time.Now().Add(wait); ; {
		try, cancel := context.WithTimeout(ctx, min(wait, requestTime))
		_, err := l.js.Stream(try, l.name)
		cancel()
		var api *jetstream.APIError
		unsure := errors.Is(err, context.DeadlineExceeded) || errors.As(err, &api) && api.ErrorCode == errClusterUnavailable
		switch {
		case err == nil:
			return fmt.Errorf("NATS holds its log, in stream %s: start it with --durable or --data, or use another --prefix", l.name)
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case !unsure || !has:
			return nil
		case time.Now().After(deadline):
			return fmt.Errorf("JetStream does not say whether it holds stream %s: %w", l.name, explain(err))
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// Error codes of JetStream that nats.go has no name for.
const (
	errClusterUnavailable jetstream.ErrorCode = 10008
	errNotClustered       jetstream.ErrorCode = 10074
	errWrongSequence      jetstream.ErrorCode = 10071
	errWrongSequenceBusy  jetstream.ErrorCode = 10164
)

// lookUp asks for a stream's state. JetStream ignores the question during an election, so most tries give up
// early, to notice a new leader soon. Every third waits long, for a JetStream that is merely slow.
func (l *Log) lookUp(ctx context.Context, name string) (jetstream.Stream, error) {
	patience := requestTime / 5
	if l.silences%3 == 2 {
		patience = requestTime
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s, err := l.js.Stream(ctx, name)
	if errors.Is(err, context.DeadlineExceeded) {
		l.silences++
	}
	return s, err
}

func (l *Log) open(ctx context.Context) error {
	if l.stream != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 2*requestTime)
	defer cancel()
	s, err := l.lookUp(ctx, l.name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		s, err = l.create(ctx)
	}
	if err == nil {
		err = l.conform(ctx, s.CachedInfo().Config)
	}
	if err == nil {
		err = l.register(ctx)
	}
	var api *jetstream.APIError
	if errors.As(err, &api) && api.ErrorCode == errNotClustered {
		return fatalf("%d replicas need a NATS cluster of as many servers with JetStream: lower --replicas", l.cfg.Replicas)
	}
	if err == nil {
		l.stream, l.lostSince = s, time.Time{}
	}
	return err
}

func (l *Log) create(ctx context.Context) (jetstream.Stream, error) {
	switch known, err := l.readRegister(ctx); {
	case err != nil:
		return nil, err
	case known:
		return nil, l.lost("is missing")
	}
	return l.js.CreateStream(ctx, jetstream.StreamConfig{
		Name: l.name, Description: "txbus: the log of branch " + l.cfg.Branch, Subjects: []string{l.subject},
		Storage: jetstream.FileStorage, Replicas: max(l.cfg.Replicas, 1), Discard: jetstream.DiscardNew,
		AllowDirect: true, DenyDelete: true,
	})
}

// conform refuses a stream that could drop entries by itself, and applies the wanted replicas.
func (l *Log) conform(ctx context.Context, c jetstream.StreamConfig) error {
	limited := c.MaxMsgs > 0 || c.MaxBytes > 0
	if c.Storage != jetstream.FileStorage || c.Retention != jetstream.LimitsPolicy || c.MaxAge > 0 ||
		c.MaxMsgsPerSubject > 0 || limited && c.Discard != jetstream.DiscardNew || c.PersistMode == jetstream.AsyncPersistMode {
		return fatalf("stream %s could drop entries: it needs file storage, limits retention, no maximum age, and the discard policy new", l.name)
	}
	if c.AllowDirect && (l.cfg.Replicas == 0 || c.Replicas == l.cfg.Replicas) {
		return nil
	}
	if c.AllowDirect = true; l.cfg.Replicas != 0 {
		c.Replicas = l.cfg.Replicas
	}
	_, err := l.js.UpdateStream(ctx, c)
	return err
}

// explain turns the ways in which JetStream can be silent into a cause that a person can act on.
func explain(err error) error {
	var api *jetstream.APIError
	switch {
	case errors.As(err, &api):
		return errors.New("JetStream: " + api.Description)
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, nats.ErrNoResponders), errors.Is(err, jetstream.ErrNoStreamResponse):
		return errors.New("JetStream does not answer: it may be down, out of space, or without a quorum")
	}
	return err
}
