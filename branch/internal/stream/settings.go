package stream

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/register"
)

const (
	// registerBytes holds about a thousand notes. Like the least that is accepted, it applies where streams need a size.
	registerBytes, leastRegisterBytes = 256 << 10, 16 << 10
	leastMessages                     = 1000
)

func (l *Log) logConfig() *jetstream.StreamConfig {
	return &jetstream.StreamConfig{
		Name: l.name, Description: "txbus: the log of branch " + l.cfg.Branch, Subjects: []string{l.subject},
		Storage: jetstream.FileStorage, Replicas: max(l.cfg.Replicas, 1), MaxBytes: l.cfg.MaxBytes, Discard: jetstream.DiscardNew,
		AllowDirect: true, DenyDelete: true,
	}
}

// rule is a setting that a stream must not have, by its name in JetStream's API, and what to use in its place.
type rule struct {
	broken  bool
	setting string
}

func brokenRules(rules ...rule) string {
	var broken []string
	for _, r := range rules {
		if r.broken {
			broken = append(broken, r.setting)
		}
	}
	return strings.Join(broken, ", ")
}

// hazard says which settings could make a stream drop messages by itself or hold others than txbus's, or is "".
func hazard(c *jetstream.StreamConfig, subject string, more ...rule) string {
	if broken := brokenRules(append(more,
		rule{c.Storage != jetstream.FileStorage, "storage file"},
		rule{c.Retention != jetstream.LimitsPolicy, "retention limits"},
		rule{c.MaxAge > 0, "no max_age"},
		rule{c.PersistMode == jetstream.AsyncPersistMode, "persist_mode default"},
	)...); broken != "" {
		return "stream " + c.Name + " could drop entries: it needs " + broken
	}
	if broken := brokenRules(
		rule{!slices.Equal(c.Subjects, []string{subject}), "the one subject " + subject},
		rule{c.Mirror != nil, "no mirror"},
		rule{len(c.Sources) > 0, "no sources"},
		rule{c.SubjectTransform != nil, "no subject_transform"},
		rule{c.SubjectDeleteMarkerTTL > 0, "no subject_delete_marker_ttl"},
	); broken != "" {
		return "stream " + c.Name + " could hold other messages than txbus writes: it needs " + broken
	}
	return ""
}

// hindrance says which settings keep txbus from using a stream, or is "".
func hindrance(c *jetstream.StreamConfig, more ...rule) string {
	if broken := brokenRules(append(more,
		rule{c.NoAck, "no no_ack"},
		rule{c.Sealed, "not to be sealed"},
		rule{c.AllowMsgCounter, "no allow_msg_counter"},
		rule{c.DiscardNewPerSubject, "no discard_new_per_subject"},
		rule{c.MaxMsgSize > 0 && c.MaxMsgSize < bus.MinPayload, fmt.Sprint("a max_msg_size of at least ", bus.MinPayload)},
		rule{c.MaxMsgs > 0 && c.MaxMsgs < leastMessages, fmt.Sprint("a max_msgs of at least ", leastMessages)},
	)...); broken != "" {
		return "stream " + c.Name + " cannot be used: it needs " + broken
	}
	return ""
}

func (l *Log) logHazard(c *jetstream.StreamConfig) string {
	return hazard(c, l.subject,
		rule{c.MaxMsgsPerSubject > 0, "no max_msgs_per_subject"},
		rule{(c.MaxMsgs > 0 || c.MaxBytes > 0) && c.Discard != jetstream.DiscardNew, "discard new"},
	)
}

// sideEffect says which settings would do harm besides storing txbus's messages, or is "". They stop no takeover, and no server
// whose NATS is its own, since nobody could change them while that is down.
func sideEffect(c *jetstream.StreamConfig, consumed bool) string {
	if broken := brokenRules(
		// A message keeps the condition with which it was stored. That matters only where applications await the messages.
		rule{consumed && c.RePublish != nil, "no republish (another stream would refuse most of its messages: let that source this one)"},
		rule{c.AllowRollup, "no allow_rollup_hdrs (a stray message could purge it)"},
	); broken != "" {
		return "stream " + c.Name + " cannot be used: it needs " + broken
	}
	return ""
}

// checkSideEffects keeps a process from starting beside a stream that has one. It does not wait long for those that are away.
func (l *Log) checkSideEffects(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, jsapi.Patience/3)
	defer cancel()
	names := []string{l.name, l.register.Name, l.shared[node.Events].name}
	if l.cfg.Changes.Age > 0 {
		names = append(names, l.shared[node.Changes].name)
	}
	for _, name := range names {
		s, err := l.api.Stream(ctx, name, "", l.cfg.Subjects.BranchControl("-"))
		if err != nil {
			continue
		}
		if why := sideEffect(&s.Config, name != l.name && name != l.register.Name); why != "" {
			return fatalf("%s", why)
		}
	}
	return nil
}

// fault says which settings keep txbus from using a shared stream, or is "".
func (x *shared) fault(c *jetstream.StreamConfig) string {
	if broken := brokenRules(
		rule{!slices.Contains(c.Subjects, x.subjects) && !slices.Contains(c.Subjects, x.wider), "the subject " + x.subjects},
		rule{c.Storage != jetstream.FileStorage, "storage file"},
		rule{c.Retention != jetstream.LimitsPolicy, "retention limits"},
		rule{c.PersistMode == jetstream.AsyncPersistMode, "persist_mode default"},
		rule{c.SubjectTransform != nil, "no subject_transform"},
		rule{c.NoAck, "no no_ack"},
		rule{c.Sealed, "not to be sealed"},
		rule{c.AllowMsgCounter, "no allow_msg_counter"},
	); broken != "" {
		return "stream " + x.name + " cannot be used: it needs " + broken
	}
	return sideEffect(c, true)
}

func logHindrance(s *jetstream.StreamInfo) string {
	c := &s.Config
	return hindrance(c,
		rule{c.DenyPurge, "no deny_purge, since a log is trimmed"},
		rule{c.FirstSeq > 1 && s.State.LastSeq < c.FirstSeq, "no first_seq"},
	)
}

func (l *Log) registerFault(c *jetstream.StreamConfig) string {
	if why := hazard(c, l.register.Subject("*"),
		rule{c.MaxMsgsPerSubject != 1, "max_msgs_per_subject 1"},
		rule{c.MaxBytes > 0 && c.MaxBytes < leastRegisterBytes, "a max_bytes of at least 16 KiB"},
	); why != "" {
		return why
	}
	return hindrance(c)
}

func (l *Log) create(ctx context.Context, cfg *jetstream.StreamConfig) (*jetstream.StreamInfo, error) {
	s, err := l.api.Create(ctx, cfg)
	return s, l.refusal(err, "create", cfg.Name, cfg.Replicas)
}

// conform refuses a log's stream that is not fit, and applies the wanted replicas and size.
func (l *Log) conform(ctx context.Context, s *jetstream.StreamInfo) (*jetstream.StreamInfo, error) {
	for _, why := range []string{l.logHazard(&s.Config), logHindrance(s)} {
		if why != "" {
			return nil, fatalf("%s", why)
		}
	}
	changes := map[string]int64{}
	if n := l.cfg.Replicas; n != 0 && n != s.Config.Replicas {
		// Some versions would accept this, and then be unable to load the stream.
		if n > 1 && (s.Cluster == nil || s.Cluster.Name == "") {
			return nil, notClustered(n)
		}
		changes["num_replicas"] = int64(n)
	}
	if size := l.cfg.MaxBytes; size != 0 && size != s.Config.MaxBytes {
		// JetStream meets a lower limit by dropping entries.
		if (s.Config.MaxBytes <= 0 || size < s.Config.MaxBytes) && uint64(size) < 2*s.State.Bytes {
			return nil, fatalf("stream %s holds %d bytes, and needs as many again for a checkpoint: raise --max-bytes", l.name, s.State.Bytes)
		}
		if s.Config.Discard != jetstream.DiscardNew {
			return nil, fatalf("stream %s could drop entries with --max-bytes: it needs discard new", l.name)
		}
		changes["max_bytes"] = size
	}
	if len(changes) == 0 {
		return s, nil
	}
	s, err := l.api.Update(ctx, l.name, changes, nil)
	return s, l.refusal(err, "change", l.name, max(l.cfg.Replicas, 1))
}

// prepareRegister makes the register if it is nil, or else checks it. No branch can start without it, so it has as many
// replicas as the log that has most.
func (l *Log) prepareRegister(ctx context.Context, s, log *jetstream.StreamInfo) error {
	if s != nil {
		if why := l.registerFault(&s.Config); why != "" {
			return fatalf("%s", why)
		}
		if err := l.raiseRegister(ctx, s, log); isFatal(err) && l.cfg.Replicas != 0 {
			return err
		}
		return nil // each look tries again, and says that it is short
	}
	cfg := &jetstream.StreamConfig{
		Name: l.register.Name, Description: "txbus: the branches that have a log", Subjects: []string{l.register.Subject("*")},
		Storage: jetstream.FileStorage, Replicas: log.Config.Replicas, MaxMsgsPerSubject: 1,
	}
	if size := log.Config.MaxBytes; size > 0 {
		cfg.MaxBytes, cfg.Discard = max(min(size, registerBytes), leastRegisterBytes), jetstream.DiscardNew
	}
	_, err := l.create(ctx, cfg)
	if err == nil && log.State.LastSeq > 0 {
		l.listOthers(ctx)
	}
	return err
}

// listOthers puts the other logs into a register that had been lost, so that a branch which is down still counts. It
// does what it can: this branch must not depend on it.
func (l *Log) listOthers(ctx context.Context) {
	names, _ := l.api.Names(ctx, l.cfg.Subjects.Log("*"))
	for _, name := range names {
		branch, ours := strings.CutPrefix(name, jsapi.LogStream(l.cfg.Prefix, ""))
		if _, err := bus.BranchName(branch); !ours || err != nil || name == l.name {
			continue
		}
		if s, err := l.api.Stream(ctx, name, "", l.cfg.Subjects.BranchControl("-")); err == nil && s.State.LastSeq > 0 {
			_, _ = l.register.Replace(ctx, branch, register.Note{}) // it fails if the branch has been quicker
		}
	}
}

func (l *Log) raiseRegister(ctx context.Context, s, log *jetstream.StreamInfo) error {
	if s.Config.Replicas >= log.Config.Replicas {
		return nil
	}
	_, err := l.api.Update(ctx, s.Config.Name, map[string]int64{"num_replicas": int64(log.Config.Replicas)}, nil)
	return l.refusal(err, "change", s.Config.Name, log.Config.Replicas)
}

func notClustered(replicas int) error {
	return fatalf("%d replicas need a NATS cluster of as many servers with JetStream: lower --replicas", replicas)
}

// refusal makes an error fatal if JetStream will not change its mind, and adds what to do.
func (l *Log) refusal(err error, verb, name string, replicas int) error {
	var no *jetstream.APIError
	if errors.Is(err, natsreq.ErrDenied) {
		return fatalf("%w; allow it, or %s stream %s by hand", err, verb, name)
	}
	if !errors.As(err, &no) {
		return err
	}
	var advice string
	switch no.ErrorCode {
	case jsapi.NotClustered:
		return notClustered(replicas)
	case jetstream.JSErrCodeStreamNameInUse:
		return err // another process was first
	case jsapi.NoPeers:
		// Servers that are starting are not counted yet.
		if l.cfg.Starting || !strings.Contains(no.Description, "insufficient storage") {
			return fmt.Errorf("%d replicas need as many JetStream servers that are up (%s): start them, or lower --replicas", replicas, safe.Text(no.Description))
		}
		advice = "lower --max-bytes, or raise the servers' max_file_store"
	case jsapi.SizeRequired:
		advice = "give --max-bytes, such as --max-bytes 256MiB, or make the streams by hand"
	case jsapi.SizeTooLarge:
		advice = "lower --max-bytes to the account's limit for one stream"
	case jsapi.NoStorage:
		advice = "lower --max-bytes or --replicas, or raise the account's max_file or the server's max_file_store"
	case jsapi.TooManyStreams:
		advice = "raise the account's max_streams: txbus needs one for each durable branch, and one more"
	case jsapi.NoTier:
		advice = fmt.Sprintf("the account has no limits for streams of %d replicas: choose other --replicas", replicas)
	case jsapi.SubjectsOverlap:
		advice = "take " + l.cfg.Subjects.Log(">") + " out of that stream's subjects, or use another --prefix"
	default:
		if no.Code != http.StatusBadRequest {
			return err
		}
		advice = "see the account's limits"
	}
	return fatalf("JetStream refuses to %s stream %s (%s): %s", verb, name, safe.Text(no.Description), advice)
}
