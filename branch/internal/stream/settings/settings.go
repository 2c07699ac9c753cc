// Package settings judges a stream's configuration: which settings could lose or add messages, which keep txbus from using the stream,
// and which do other harm. Each verdict is a sentence for an operator, or "" if all is well.
//
// It has no state, and imports bus and nats.go.
package settings

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
)

const (
	// LeastRegisterBytes is the least max_bytes that the register may have.
	LeastRegisterBytes = 16 << 10
	leastMessages      = 1000
)

// rule is one requirement: whether it is broken, and the setting that would meet it, by its name in JetStream's API.
type rule struct {
	broken  bool
	setting string
}

// broken lists the settings that the broken rules ask for.
func broken(rules ...rule) string {
	var needs []string
	for _, r := range rules {
		if r.broken {
			needs = append(needs, r.setting)
		}
	}
	return strings.Join(needs, ", ")
}

// hazard says which settings could make a stream drop messages by itself, or hold others than txbus's.
func hazard(c *jetstream.StreamConfig, subject string, more ...rule) string {
	if needs := broken(append(more,
		rule{c.Storage != jetstream.FileStorage, "storage file"},
		rule{c.Retention != jetstream.LimitsPolicy, "retention limits"},
		rule{c.MaxAge > 0, "no max_age"},
		rule{c.PersistMode == jetstream.AsyncPersistMode, "persist_mode default"},
	)...); needs != "" {
		return "stream " + c.Name + " could drop entries: it needs " + needs
	}
	if needs := broken(
		rule{!slices.Equal(c.Subjects, []string{subject}), "the one subject " + subject},
		rule{c.Mirror != nil, "no mirror"},
		rule{len(c.Sources) > 0, "no sources"},
		rule{c.SubjectTransform != nil, "no subject_transform"},
		rule{c.SubjectDeleteMarkerTTL > 0, "no subject_delete_marker_ttl"},
	); needs != "" {
		return "stream " + c.Name + " could hold other messages than txbus writes: it needs " + needs
	}
	return ""
}

// unusable says which settings keep txbus from writing to a log or to the register.
func unusable(c *jetstream.StreamConfig, more ...rule) string {
	if needs := broken(append(more,
		rule{c.NoAck, "no no_ack"},
		rule{c.Sealed, "not to be sealed"},
		rule{c.AllowMsgCounter, "no allow_msg_counter"},
		rule{c.DiscardNewPerSubject, "no discard_new_per_subject"},
		rule{c.MaxMsgSize > 0 && c.MaxMsgSize < bus.MinPayload, fmt.Sprint("a max_msg_size of at least ", bus.MinPayload)},
		rule{c.MaxMsgs > 0 && c.MaxMsgs < leastMessages, fmt.Sprint("a max_msgs of at least ", leastMessages)},
	)...); needs != "" {
		return "stream " + c.Name + " cannot be used: it needs " + needs
	}
	return ""
}

// LogHazard says which settings could make a log lose entries, or gain others.
func LogHazard(c *jetstream.StreamConfig, subject string) string {
	return hazard(c, subject,
		rule{c.MaxMsgsPerSubject > 0, "no max_msgs_per_subject"},
		rule{(c.MaxMsgs > 0 || c.MaxBytes > 0) && c.Discard != jetstream.DiscardNew, "discard new"},
	)
}

// LogUnusable says which settings keep txbus from using a stream as a log.
func LogUnusable(s *jetstream.StreamInfo) string {
	c := &s.Config
	return unusable(c,
		rule{c.DenyPurge, "no deny_purge, since a log is trimmed"},
		rule{c.FirstSeq > 1 && s.State.LastSeq < c.FirstSeq, "no first_seq"},
	)
}

// RegisterFault says which settings make a stream unfit to be the register.
func RegisterFault(c *jetstream.StreamConfig, subject string) string {
	if why := hazard(c, subject,
		rule{c.MaxMsgsPerSubject != 1, "max_msgs_per_subject 1"},
		rule{c.MaxBytes > 0 && c.MaxBytes < LeastRegisterBytes, "a max_bytes of at least 16 KiB"},
	); why != "" {
		return why
	}
	return unusable(c)
}

// SharedFault says which settings keep txbus from using the stream of events or of changes. It must have subject, or else wider.
func SharedFault(c *jetstream.StreamConfig, name, subject, wider string) string {
	if needs := broken(
		rule{!slices.Contains(c.Subjects, subject) && !slices.Contains(c.Subjects, wider), "the subject " + subject},
		rule{c.Storage != jetstream.FileStorage, "storage file"},
		rule{c.Retention != jetstream.LimitsPolicy, "retention limits"},
		rule{c.PersistMode == jetstream.AsyncPersistMode, "persist_mode default"},
		rule{c.SubjectTransform != nil, "no subject_transform"},
		rule{c.NoAck, "no no_ack"},
		rule{c.Sealed, "not to be sealed"},
		rule{c.AllowMsgCounter, "no allow_msg_counter"},
	); needs != "" {
		return "stream " + name + " cannot be used: it needs " + needs
	}
	return SideEffect(c, true)
}

// SideEffect says which settings would do harm besides storing txbus's messages. Consumed tells that applications read the stream.
// A side effect stops no takeover, and no server whose NATS is its own, since nobody could change the setting while that is down.
func SideEffect(c *jetstream.StreamConfig, consumed bool) string {
	if needs := broken(
		// A message keeps the condition with which it was stored. That matters only where applications await the messages.
		rule{consumed && c.RePublish != nil, "no republish (another stream would refuse most of its messages: let that source this one)"},
		rule{c.AllowRollup, "no allow_rollup_hdrs (a stray message could purge it)"},
	); needs != "" {
		return "stream " + c.Name + " cannot be used: it needs " + needs
	}
	return ""
}
