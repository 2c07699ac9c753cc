package shared

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/branch/internal/stream/settings"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
)

// duplicateWindow is JetStream's default. Nothing depends on it, but it spares consumers the events that a restore sends again.
const duplicateWindow = 2 * time.Minute

// stream is that of events, or that of changes.
type stream struct {
	js  *jsclient.Client
	cfg *Config
	Retention

	kind     node.Stream
	name     string
	what     string // "events" or "changes"
	subjects string // all of the stream's
	wider    string // another subject that will do in its place, or ""
	filter   string // of the messages that this branch's requests are about
	ageFlag  string
	sizeFlag string

	log          atomic.Pointer[LogSettings]
	existed      atomic.Bool // it has been seen, so to create it means that it was deleted
	conformed    atomic.Bool // the flags have been applied
	directGets   atomic.Bool // direct gets are worth trying
	directDenied atomic.Bool // this user has no permission for those
	putFailed    atomic.Bool // the latest put has failed
	account      accountRoom
	batches      batchLimits
	reach        *jsclient.Reachability
}

func (x *stream) description() string { return "txbus: the committed " + x.what }

// prepare creates the stream if need be, applies the flags, and describes it.
func (x *stream) prepare(ctx context.Context, r *node.StreamRequest, result *node.StreamResult) error {
	s, err := x.js.Info(ctx, x.name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		s, err = x.create(ctx, cmp.Or(x.Age, r.Age))
	}
	if err != nil {
		return err
	}
	x.existed.Store(true)
	s = x.conform(ctx, s)
	if err := x.describe(s, result); err != nil {
		return err
	}
	if x.kind == node.Events {
		x.account.narrow(ctx, x.js, s, result)
		return nil
	}
	if result.RoomMessages == 0 {
		return refusedf("stream %s is at its max_msgs", x.name)
	}
	last, err := x.js.Last(ctx, x.name, x.filter)
	result.Last = last.Seq
	if jsapi.Code(err) == jetstream.JSErrCodeMessageNotFound {
		return nil
	}
	return err
}

// inspect describes the stream, and creates and changes nothing. A user who may not ask has no use for the stream, or is told so at the
// first event.
func (x *stream) inspect(ctx context.Context, result *node.StreamResult) error {
	s, err := x.js.Info(ctx, x.name)
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound), errors.Is(err, natsreq.ErrDenied):
		result.Name, result.Absent, result.Capacity = x.name, true, x.initialSize(x.log.Load())
		return nil
	case err != nil:
		return err
	case !x.conformed.Load() && x.MaxBytes != 0 && uint64(x.MaxBytes) >= s.State.Bytes:
		s.Config.MaxBytes = x.MaxBytes // the first prepare is about to apply it
	}
	return x.describe(s, result)
}

// describe fills in the stream's end and limits, and fails if its settings are unfit.
func (x *stream) describe(s *jetstream.StreamInfo, result *node.StreamResult) error {
	c := &s.Config
	x.directGets.Store(c.AllowDirect && !x.directDenied.Load())
	result.Name, result.Created, result.Last, result.End = x.name, s.Created.UnixNano(), s.State.LastSeq, s.State.LastSeq
	result.Atomic, result.MaxBatch = x.batches.allowed(s, x.js.Conn().Stats().Reconnects)
	result.MaxBytes, result.Capacity, result.MaxMessages = int64(c.MaxMsgSize), c.MaxBytes, c.MaxMsgs
	result.Room, result.RoomMessages = -1, -1
	if c.Discard == jetstream.DiscardNew && c.MaxBytes > 0 {
		result.Room, result.RoomLimit = max(c.MaxBytes-int64(s.State.Bytes), 0), x.sizeFlag+" (the max_bytes of "+x.name+")"
	}
	if c.Discard == jetstream.DiscardNew && c.MaxMsgs > 0 {
		result.RoomMessages = max(c.MaxMsgs-int64(s.State.Msgs), 0)
	}
	if why := settings.SharedFault(c, x.name, x.subjects, x.wider); why != "" {
		return refusedf("%s", why)
	}
	return nil
}

// initialSize returns the max_bytes of a new stream. Without a size of its own it could take the room that the logs need.
func (x *stream) initialSize(log *LogSettings) int64 {
	return cmp.Or(x.MaxBytes, max(log.MaxBytes, 0), log.Capacity/4)
}

func (x *stream) create(ctx context.Context, age time.Duration) (*jetstream.StreamInfo, error) {
	log := x.log.Load()
	cfg := &jetstream.StreamConfig{
		Name: x.name, Description: x.description(), Subjects: []string{x.subjects}, Storage: jetstream.FileStorage,
		Replicas: log.Replicas, Discard: jetstream.DiscardNew, AllowDirect: true, MaxAge: age, MaxBytes: x.initialSize(log),
		AllowAtomicPublish: x.kind == node.Events && !jsclient.OlderThan(x.js.Conn().ConnectedServerVersion(), atomicServer),
	}
	cfg.Duplicates = min(cfg.MaxAge, duplicateWindow) // for zero the server picks one
	if x.kind == node.Events {
		cfg.Metadata = map[string]string{keepKey: keepByAge}
		if age == 0 {
			cfg.Metadata[keepKey] = defaultKeep.String()
		}
	}
	s, err := x.js.Create(ctx, cfg)
	switch {
	case jsapi.Code(err) == jetstream.JSErrCodeStreamNameInUse: // another branch was first
		return x.js.Info(ctx, x.name)
	case err != nil:
		return nil, x.refusal(err, "create")
	case x.existed.Load():
		x.cfg.Logger.Error("the stream of "+x.what+" has been deleted, with all that it held, and is made anew", "branch", x.cfg.Branch, "stream", x.name)
	}
	return s, nil
}

// conform applies the flags once, and raises the replicas to the log's. It is best effort: what is waiting can be stored without.
func (x *stream) conform(ctx context.Context, s *jetstream.StreamInfo) *jetstream.StreamInfo {
	if x.conformed.Load() {
		return s
	}
	c, changes := &s.Config, map[string]int64{}
	if want := cmp.Or(x.cfg.Replicas, max(x.log.Load().Replicas, c.Replicas)); want != c.Replicas {
		changes["num_replicas"] = int64(want)
	}
	var err error
	switch {
	case x.Age == 0 || x.Age == c.MaxAge:
	case (c.MaxAge == 0 || x.Age < c.MaxAge) && s.State.Msgs > 0 && time.Since(s.State.FirstTime) > x.Age:
		err = fmt.Errorf("it holds %s that are older than %s; to drop them, lower its max_age with nats stream edit", x.what, x.ageFlag)
	default:
		if c.MaxAge == 0 || x.Age < c.MaxAge {
			x.cfg.Logger.Warn(x.ageFlag+" shortens the time for which the "+x.what+" of every branch are kept", "branch", x.cfg.Branch, "from", c.MaxAge, "to", x.Age)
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
	case x.kind != node.Events:
	case x.Age == 0 && x.hasFormerDefault(c):
		x.cfg.Logger.Warn("events are now kept beyond 7 days until every consumer has acknowledged them; --events-age sets a hard limit", "stream", x.name)
		changes["max_age"], metadata = 0, map[string]string{keepKey: defaultKeep.String()}
	case ageChanges || x.hasFormerDefault(c) && x.Age == c.MaxAge:
		metadata = map[string]string{keepKey: keepByAge}
	}
	enable := x.lacking(s)
	if len(changes)+len(metadata)+len(enable) > 0 {
		changed, refused := x.js.Update(ctx, x.name, changes, metadata, enable...)
		if refused == nil {
			s = changed
		} else {
			err = x.refusal(refused, "change")
			if !errors.As(err, &refusedError{}) {
				return s // the next prepare tries again
			}
		}
	}
	x.conformed.Store(true)
	if err != nil {
		x.cfg.Logger.Error("the stream of "+x.what+" keeps a setting that the flags would change", "branch", x.cfg.Branch, "stream", x.name, "cause", err)
	}
	return s
}

// lacking returns the settings to turn on in a stream that txbus has made on an older server.
func (x *stream) lacking(s *jetstream.StreamInfo) []string {
	if x.kind == node.Events && s.Config.Description == x.description() && !s.Config.AllowAtomicPublish && hasBatches(s) {
		return []string{"allow_atomic"}
	}
	return nil
}

// refusal adds what to do to an error that JetStream will not change its mind about.
func (x *stream) refusal(err error, verb string) error {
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
