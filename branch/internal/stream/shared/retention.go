package shared

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/internal/nodesurvey"
)

// JetStream can drop a message by its age, or once it is acknowledged, but cannot wait for both. So the stream of events has
// no max_age unless one is asked for, and the register's first branch purges what is both old and acknowledged.

const (
	// keepKey, in the stream's metadata, is how long an acknowledged event is kept. With keepByAge, or without the key, no
	// branch purges anything.
	keepKey, keepByAge = "txbus.keep", "max_age"
	defaultKeep        = 7 * 24 * time.Hour
	// pruneInterval is the most time between two rounds, and surveyTime how long the branches have to answer in one.
	pruneInterval, surveyTime = time.Minute, time.Second
)

// keepOf returns how long a stream's acknowledged events are kept, or zero if that is not up to txbus.
func keepOf(c *jetstream.StreamConfig) time.Duration {
	keep, err := time.ParseDuration(c.Metadata[keepKey])
	if err != nil || c.MaxAge != 0 {
		return 0
	}
	return max(keep, 0)
}

// hasFormerDefault reports whether the stream is as a release made it when a max_age of 7 days was the default.
func (x *stream) hasFormerDefault(c *jetstream.StreamConfig) bool {
	return c.Description == x.description() && c.MaxAge == defaultKeep && c.Metadata[keepKey] == ""
}

// pruner purges the events that nobody needs any more.
type pruner struct {
	js      *jsclient.Client
	cfg     *Config
	events  *stream
	warning atomic.Pointer[string] // from the last round
}

// run does one round, and returns the time until the next.
func (p *pruner) run(ctx context.Context, members []string) time.Duration {
	warning, pause, err := p.round(ctx, members)
	if err != nil {
		warning = "old events cannot be dropped, so their stream grows: " + jsapi.Explain(err).Error()
	}
	p.warning.Store(&warning)
	return pause
}

// round returns what an operator should know, or "", and the time until the next.
func (p *pruner) round(ctx context.Context, members []string) (warning string, pause time.Duration, err error) {
	x := p.events
	if len(members) == 0 || members[0] != p.cfg.Branch {
		return "", 0, nil
	}
	s, err := p.js.Info(ctx, x.name)
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound), errors.Is(err, natsreq.ErrDenied):
		return "", pruneInterval, nil
	case err != nil:
		return "", time.Second, nil //nolint:nilerr // a branch that has events to store tells of the trouble
	case x.Age == 0 && x.hasFormerDefault(&s.Config):
		s = x.conform(ctx, s)
		if !x.hasFormerDefault(&s.Config) {
			break
		}
		return "stream " + x.name + " drops events after 7 days, read or not: let nodes update it, or give --events-age 7d if that is meant", time.Second, nil
	}
	keep := keepOf(&s.Config)
	if keep == 0 {
		return "", pruneInterval, nil
	}
	warning, err = p.prune(ctx, s, keep, members)
	if err != nil && !errors.Is(err, natsreq.ErrDenied) {
		return warning, time.Second, err
	}
	return warning, min(keep/2, pruneInterval), err
}

// prune purges the events that are older than keep, by JetStream's clock, and that no consumer needs.
func (p *pruner) prune(ctx context.Context, s *jetstream.StreamInfo, keep time.Duration, members []string) (warning string, err error) {
	cutoff := s.TimeStamp.Add(-keep)
	if s.State.Msgs == 0 || !s.State.FirstTime.Before(cutoff) {
		return "", nil
	}
	end, err := p.firstSince(ctx, s, cutoff)
	if err != nil {
		return "", err
	}
	consumers, err := p.js.Consumers(ctx, s.Config.Name)
	if err != nil {
		return "", err
	}
	if len(consumers) < s.State.Consumers {
		return "", fmt.Errorf("JetStream lists %d of its %d consumers", len(consumers), s.State.Consumers)
	}
	for _, c := range consumers {
		m, err := p.firstNeeded(ctx, c)
		if err != nil {
			return "", err
		}
		if m != nil && m.Seq < end {
			end = m.Seq
			warning = fmt.Sprintf("consumer %s has not acknowledged an event of %s, so stream %s keeps that and all later ones: run the consumer, or remove it",
				safe.Text(c.Name), m.Time.UTC().Format(time.RFC3339), s.Config.Name)
		}
	}
	if end <= s.State.FirstSeq || !p.allVerified(ctx, members) {
		return warning, nil
	}
	return warning, p.js.Purge(ctx, s.Config.Name, jetstream.StreamPurgeRequest{Sequence: end})
}

// firstSince returns the sequence before which all of a stream's messages are older than a time.
func (p *pruner) firstSince(ctx context.Context, s *jetstream.StreamInfo, cutoff time.Time) (uint64, error) {
	low, high := s.State.FirstSeq, s.State.LastSeq+1
	for low < high {
		middle := low + (high-low)/2
		switch m, err := p.js.Next(ctx, s.Config.Name, ">", middle); {
		case err != nil && jsapi.Code(err) != jetstream.JSErrCodeMessageNotFound:
			return 0, err
		case err == nil && m.Time.Before(cutoff):
			low = m.Seq + 1
		default:
			high = middle
		}
	}
	return low, nil
}

// firstNeeded returns the first message that a consumer may have yet to acknowledge, or nil. The ack floor of one with a filter
// stays behind the messages that are not for it, so those are skipped.
func (p *pruner) firstNeeded(ctx context.Context, c *jetstream.ConsumerInfo) (first *jsapi.Message, err error) {
	from := c.Delivered.Stream + 1
	if c.NumAckPending > 0 || c.NumRedelivered > 0 {
		from = c.AckFloor.Stream + 1
	}
	filters := c.Config.FilterSubjects
	if c.Config.FilterSubject != "" {
		filters = []string{c.Config.FilterSubject}
	} else if len(filters) == 0 {
		filters = []string{">"}
	}
	for _, filter := range filters {
		switch m, err := p.js.Next(ctx, c.Stream, filter, from); {
		case jsapi.Code(err) == jetstream.JSErrCodeMessageNotFound:
		case err != nil:
			return nil, err
		case first == nil || m.Seq < first.Seq:
			first = m
		}
	}
	return first, nil
}

// allVerified reports whether every branch has an owner that knows which of its events are stored. Any other will find that out
// by reading the stream, and would send again what had been purged.
func (p *pruner) allVerified(ctx context.Context, members []string) bool {
	verified := func(reports []nodereport.Report) bool {
		return !slices.ContainsFunc(members, func(name string) bool {
			return !slices.ContainsFunc(reports, func(r nodereport.Report) bool {
				return r.Name == name && r.IsOwner() && (r.Events == nil || !r.Events.Unverified)
			})
		})
	}
	reports, err := nodesurvey.Reports(ctx, p.cfg.Bus, p.cfg.Subjects, false, func(reports []nodereport.Report) time.Duration {
		if verified(reports) {
			return 0
		}
		return surveyTime
	})
	return err == nil && verified(reports)
}
