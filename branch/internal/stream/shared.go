package stream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

const (
	// duplicateWindow is JetStream's default. Nothing depends on it, but it spares consumers the events that a restore sends again.
	duplicateWindow = 2 * time.Minute
)

// Keep is how much a shared stream keeps. What is zero is left as it is.
type Keep struct {
	Age      time.Duration
	MaxBytes int64
}

// model is what a shared stream takes after: the branch's log.
type model struct {
	replicas           int
	maxBytes, capacity int64
}

// shared is the stream of events, or of changes.
type shared struct {
	name, what string
	subjects   string // all of the stream's
	wider      string // another subject that will do in its place, or ""
	filter     string // of the messages that this branch's requests are about
	ageFlag    string
	sizeFlag   string
	Keep

	seen      atomic.Bool // it has been there
	conformed atomic.Bool // the flags have been applied
	direct    atomic.Bool // it answers direct gets
	indirect  atomic.Bool // this user may not ask for those
	troubled  atomic.Bool // the latest put has failed
	account   accountRoom
	batches   batches
	reach     *reach
}

func (x *shared) description() string { return "txbus: the committed " + x.what }

func (l *Log) describeShared() {
	cfg := &l.cfg
	events, changes := &l.shared[node.Events], &l.shared[node.Changes]
	events.name, events.what, events.Keep = jsapi.EventsStream(cfg.Prefix), "events", cfg.Events
	events.subjects, events.filter = cfg.Subjects.Event(">"), ">"
	events.ageFlag, events.sizeFlag = "--events-age", "--events-max-bytes"
	changes.name, changes.what, changes.Keep = jsapi.ChangesStream(cfg.Prefix), "changes", cfg.Changes
	changes.subjects, changes.filter = cfg.Subjects.Changes("*"), cfg.Subjects.Changes(cfg.Branch)
	changes.wider = cfg.Subjects.Changes(">")
	changes.ageFlag, changes.sizeFlag = "--history", "--history-max-bytes"
	events.reach, changes.reach = newReach(l, events.name), newReach(l, changes.name)
}

// refusedError is a failure that lasts until somebody mends it.
type refusedError struct{ error }

func refusedf(format string, args ...any) error { return refusedError{fmt.Errorf(format, args...)} }

// lookAtShared is node.StreamLook.
func (l *Log) lookAtShared(ctx context.Context, r *node.StreamRequest, result *node.StreamResult) error {
	which, x := r.Stream, &l.shared[r.Stream]
	s, err := l.api.Stream(ctx, x.name, "", l.cfg.Subjects.BranchControl("-"))
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		s, err = l.createShared(ctx, which, cmp.Or(x.Age, r.Age))
	}
	if err != nil {
		return err
	}
	x.seen.Store(true)
	s = l.conformShared(ctx, which, s)
	if err := x.describe(s, l.conn, result); err != nil {
		return err
	}
	if which == node.Events {
		x.account.narrow(ctx, l.api, s, result)
		return nil
	}
	if result.RoomMessages == 0 {
		return refusedf("stream %s is at its max_msgs", x.name)
	}
	last, err := l.api.Last(ctx, x.name, x.filter)
	result.Last = last.Seq
	if jsapi.Code(err) == jetstream.JSErrCodeMessageNotFound {
		return nil
	}
	return err
}

// peekAtShared is node.StreamPeek. A user who may not ask has no use for the stream, or is told so at the first event.
func (l *Log) peekAtShared(ctx context.Context, x *shared, result *node.StreamResult) error {
	s, err := l.api.Stream(ctx, x.name, "", l.cfg.Subjects.BranchControl("-"))
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound), errors.Is(err, natsreq.ErrDenied):
		result.Name, result.Absent, result.Capacity = x.name, true, x.firstSize(l.gauge.model.Load())
		return nil
	case err != nil:
		return err
	case !x.conformed.Load() && x.MaxBytes != 0 && uint64(x.MaxBytes) >= s.State.Bytes:
		s.Config.MaxBytes = x.MaxBytes // the first look is about to see to that
	}
	return x.describe(s, l.conn, result)
}

// describe fills in the result of a look, and fails if the stream's settings are unfit.
func (x *shared) describe(s *jetstream.StreamInfo, conn *nats.Conn, result *node.StreamResult) error {
	c := &s.Config
	x.direct.Store(c.AllowDirect && !x.indirect.Load())
	result.Name, result.Made, result.Last, result.End = x.name, s.Created.UnixNano(), s.State.LastSeq, s.State.LastSeq
	result.Atomic, result.MaxBatch = x.batches.allowed(s, conn.Stats().Reconnects)
	result.MaxBytes, result.Capacity, result.MaxMessages = int64(c.MaxMsgSize), c.MaxBytes, c.MaxMsgs
	result.Room, result.RoomMessages = -1, -1
	if c.Discard == jetstream.DiscardNew && c.MaxBytes > 0 {
		result.Room, result.RoomLimit = max(c.MaxBytes-int64(s.State.Bytes), 0), x.sizeFlag+" (the max_bytes of "+x.name+")"
	}
	if c.Discard == jetstream.DiscardNew && c.MaxMsgs > 0 {
		result.RoomMessages = max(c.MaxMsgs-int64(s.State.Msgs), 0)
	}
	if why := x.fault(c); why != "" {
		return refusedf("%s", why)
	}
	return nil
}

// firstSize returns the max_bytes of a new stream. Without a size of its own it could take the room that the logs need.
func (x *shared) firstSize(log *model) int64 {
	return cmp.Or(x.MaxBytes, max(log.maxBytes, 0), log.capacity/4)
}

func (l *Log) createShared(ctx context.Context, which node.Stream, age time.Duration) (*jetstream.StreamInfo, error) {
	x, log := &l.shared[which], l.gauge.model.Load()
	cfg := &jetstream.StreamConfig{
		Name: x.name, Description: x.description(), Subjects: []string{x.subjects}, Storage: jetstream.FileStorage,
		Replicas: log.replicas, Discard: jetstream.DiscardNew, AllowDirect: true, MaxAge: age, MaxBytes: x.firstSize(log),
		AllowAtomicPublish: which == node.Events && !olderThan(l.conn.ConnectedServerVersion(), atomicServer),
	}
	cfg.Duplicates = min(cfg.MaxAge, duplicateWindow) // for zero the server picks one
	if which == node.Events {
		cfg.Metadata = map[string]string{keepKey: keepByAge}
		if age == 0 {
			cfg.Metadata[keepKey] = defaultKeep.String()
		}
	}
	s, err := l.api.Create(ctx, cfg)
	switch {
	case jsapi.Code(err) == jetstream.JSErrCodeStreamNameInUse: // another branch was first
		return l.api.Stream(ctx, x.name, "", l.cfg.Subjects.BranchControl("-"))
	case err != nil:
		return nil, x.refusal(err, "create")
	case x.seen.Load():
		l.cfg.Logger.Error("the stream of "+x.what+" has been deleted, with all that it held, and is made anew", "branch", l.cfg.Branch, "stream", x.name)
	}
	return s, nil
}

// conformShared applies the flags once, and raises the replicas to the log's. It does what it can: what is waiting can be stored
// without.
func (l *Log) conformShared(ctx context.Context, which node.Stream, s *jetstream.StreamInfo) *jetstream.StreamInfo {
	x := &l.shared[which]
	if x.conformed.Load() {
		return s
	}
	c, changes := &s.Config, map[string]int64{}
	if want := cmp.Or(l.cfg.Replicas, max(l.gauge.model.Load().replicas, c.Replicas)); want != c.Replicas {
		changes["num_replicas"] = int64(want)
	}
	var err error
	switch {
	case x.Age == 0 || x.Age == c.MaxAge:
	case (c.MaxAge == 0 || x.Age < c.MaxAge) && s.State.Msgs > 0 && time.Since(s.State.FirstTime) > x.Age:
		err = fmt.Errorf("it holds %s that are older than %s; to drop them, lower its max_age with nats stream edit", x.what, x.ageFlag)
	default:
		if c.MaxAge == 0 || x.Age < c.MaxAge {
			l.cfg.Logger.Warn(x.ageFlag+" shortens the time for which the "+x.what+" of every branch are kept", "branch", l.cfg.Branch, "from", c.MaxAge, "to", x.Age)
		}
		changes["max_age"], changes["duplicate_window"] = int64(x.Age), int64(min(c.Duplicates, x.Age))
	}
	switch {
	case x.MaxBytes == 0 || x.MaxBytes == c.MaxBytes:
	case uint64(x.MaxBytes) < s.State.Bytes: // JetStream would drop messages
		err = fmt.Errorf("it holds %d bytes, which is more than %s", s.State.Bytes, x.sizeFlag)
	default:
		changes["max_bytes"] = x.MaxBytes
	}
	var metadata map[string]string
	_, ageChanges := changes["max_age"]
	switch {
	case which != node.Events:
	case x.Age == 0 && x.hasFormerDefault(c):
		l.cfg.Logger.Warn("events are now kept beyond 7 days until every consumer has acknowledged them; --events-age sets a hard limit", "stream", x.name)
		changes["max_age"], metadata = 0, map[string]string{keepKey: defaultKeep.String()}
	case ageChanges || x.hasFormerDefault(c) && x.Age == c.MaxAge:
		metadata = map[string]string{keepKey: keepByAge}
	}
	enable := x.lacking(which, s)
	if len(changes)+len(metadata)+len(enable) > 0 {
		changed, refused := l.api.Update(ctx, x.name, changes, metadata, enable...)
		if refused == nil {
			s = changed
		} else if err = x.refusal(refused, "change"); !errors.As(err, &refusedError{}) {
			return s // the next look tries again
		}
	}
	if x.conformed.Store(true); err != nil {
		l.cfg.Logger.Error("the stream of "+x.what+" keeps a setting that the flags would change", "branch", l.cfg.Branch, "stream", x.name, "cause", err)
	}
	return s
}

// lacking returns the settings to turn on in a stream that txbus has made on an older server.
func (x *shared) lacking(which node.Stream, s *jetstream.StreamInfo) []string {
	if which == node.Events && s.Config.Description == x.description() && !s.Config.AllowAtomicPublish && hasBatches(s) {
		return []string{"allow_atomic"}
	}
	return nil
}

// refusal adds what to do to an error that JetStream will not change its mind about.
func (x *shared) refusal(err error, verb string) error {
	var no *jetstream.APIError
	switch {
	case errors.Is(err, natsreq.ErrDenied):
		return refusedError{err}
	case !errors.As(err, &no) || no.ErrorCode == jsapi.Unavailable:
		return err
	}
	advice := ""
	switch no.ErrorCode {
	case jsapi.SizeRequired:
		advice = ": give " + x.sizeFlag
	case jsapi.SizeTooLarge, jsapi.NoStorage:
		advice = ": lower " + x.sizeFlag + ", or raise the account's or the server's limits"
	case jsapi.TooManyStreams:
		advice = ": raise the account's max_streams"
	case jsapi.SubjectsOverlap:
		advice = ": take " + x.subjects + " out of the other stream's subjects, and let that source this one"
	case jsapi.AccountFull:
		advice = ": raise the account's max_file, or make room in its streams"
	case jsapi.MessageTooLarge:
		advice = ": raise its max_msg_size"
	case jsapi.StoreFailed:
		advice = ": raise " + x.sizeFlag + ", or the stream's limits"
	}
	return refusedf("JetStream refuses to %s stream %s (%s)%s", verb, x.name, safe.Text(no.Description), advice)
}
