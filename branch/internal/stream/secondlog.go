package stream

import (
	"context"
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch/internal/stream/jsclient"
	"github.com/txbus/txbus/branch/internal/stream/retry"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
)

const (
	// How long to wait for a second refusal: while the process starts, and later.
	waitAtStart, waitLater = 100 * time.Millisecond, time.Second
	// secondLogInterval is the least time between two searches.
	secondLogInterval = 5 * time.Second
)

// secondLogSearch finds streams of the log's name in any JetStream domain. Each domain has its own streams, but a subject reaches them
// all. So it publishes a probe, an append that no stream will store, and counts the refusals. It is safe for concurrent use.
type secondLogSearch struct {
	loc   *location
	found atomic.Bool // another stream of the log's name takes its appends too
}

func (s *secondLogSearch) probe() natsreq.Request {
	return natsreq.Request{Subject: s.loc.subject, Header: nats.Header{jetstream.ExpectedStreamHeader: {"-"}}}
}

// anyStream reports whether any JetStream within reach has the log's stream. A stream answers at once, so a timeout means only that
// somebody subscribes to the subject.
func (s *secondLogSearch) anyStream(ctx context.Context) (bool, error) {
	q := s.probe()
	q.Repeat = true
	err := s.loc.js.Anybody(ctx, q, s.loc.cfg.Subjects.Log("-"), jsapi.Patience, func(msg *nats.Msg) bool {
		_, ours := jsapi.AckOf(msg.Data, s.loc.name)
		return ours
	})
	if errors.Is(err, natsreq.ErrNobody) || errors.Is(err, natsreq.ErrSilent) {
		return false, nil
	}
	return err == nil, err
}

// refusals returns the reasons for which up to two streams of the log's name refuse a message.
func (s *secondLogSearch) refusals(ctx context.Context, q natsreq.Request, waitForSecond time.Duration) (reasons []string, err error) {
	call := s.loc.js.Open(16)
	defer call.Close()
	call.Send(q)
	for _, patience := range []time.Duration{jsapi.Patience, waitForSecond} {
		err = call.Await(ctx, patience, func(msg *nats.Msg) bool {
			ack, ours := jsapi.AckOf(msg.Data, s.loc.name)
			if ours && ack.Error != nil {
				reasons = append(reasons, ack.Error.Description)
			}
			return ours
		})
		if err != nil {
			break
		}
	}
	return reasons, err
}

// check fails if appends do not reach the stream, or if there is a second one that may be the true log. Last is this one's last entry.
func (s *secondLogSearch) check(ctx context.Context, last uint64) error {
	reasons, err := s.refusals(ctx, s.probe(), waitAtStart)
	switch {
	case len(reasons) == 0:
		return jsclient.Unreached(s.loc.name, s.loc.subject, err)
	case len(reasons) == 1:
		return nil
	}
	s.found.Store(true)
	reasons, _ = s.refusals(ctx, natsreq.Request{Subject: s.loc.subject, Header: nats.Header{
		jetstream.ExpectedStreamHeader: {s.loc.name}, jetstream.ExpectedLastSeqHeader: {strconv.FormatInt(math.MaxInt64, 10)},
	}}, waitLater)
	if last > 0 && slices.ContainsFunc(reasons, func(why string) bool { return strings.HasSuffix(why, "sequence: 0") }) {
		return nil // the other is empty
	}
	return retry.Fatalf("%s", s.problem())
}

func (s *secondLogSearch) problem() string {
	return "two JetStream domains each have a stream " + s.loc.name + ", and only one can be its log: delete the other, and give every process the same --js-domain"
}

// refresh searches again, since a leaf node connection may bring a second stream within reach at any time.
func (s *secondLogSearch) refresh(ctx context.Context) {
	if reasons, _ := s.refusals(ctx, s.probe(), waitLater); len(reasons) > 0 {
		s.found.Store(len(reasons) > 1)
	}
}
