package stream

import (
	"context"
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/natsreq"
)

// Each JetStream domain has its own streams, but a subject reaches them all. So a stream of the log's name, wherever
// it is, can be found by an append that no stream will store: it answers with a refusal, and its name.

const (
	// How long to listen for a second refusal: at the start, and later.
	startEcho, laterEcho = 100 * time.Millisecond, time.Second
	twinInterval         = 5 * time.Second
)

func (l *Log) probe() natsreq.Request {
	return natsreq.Request{Subject: l.subject, Header: nats.Header{jetstream.ExpectedStreamHeader: {"-"}}}
}

// anyStream reports whether any JetStream within reach has the log's stream. A stream answers at once, so a lasting
// silence is that of somebody who watches the subject.
func (l *Log) anyStream(ctx context.Context) (bool, error) {
	q := l.probe()
	q.Repeat = true
	err := l.api.Anybody(ctx, q, l.cfg.Subjects.Log("-"), jsapi.Patience, func(msg *nats.Msg) bool {
		_, ours := jsapi.AckOf(msg.Data, l.name)
		return ours
	})
	if errors.Is(err, natsreq.ErrNobody) || errors.Is(err, natsreq.ErrSilent) {
		return false, nil
	}
	return err == nil, err
}

// refusals returns what up to two streams of the log's name say to a question.
func (l *Log) refusals(ctx context.Context, q natsreq.Request, echo time.Duration) (said []string, err error) {
	call := l.api.Open(16)
	defer call.Close()
	call.Send(q)
	for _, patience := range []time.Duration{jsapi.Patience, echo} {
		err = call.Await(ctx, patience, func(msg *nats.Msg) bool {
			ack, ours := jsapi.AckOf(msg.Data, l.name)
			if ours && ack.Error != nil {
				said = append(said, ack.Error.Description)
			}
			return ours
		})
		if err != nil {
			break
		}
	}
	return said, err
}

// checkTwin fails if appends do not reach the stream, or if there is a second one that may be the true log.
func (l *Log) checkTwin(ctx context.Context, last uint64) error {
	said, err := l.refusals(ctx, l.probe(), startEcho)
	switch {
	case len(said) == 0:
		return unreached(l.name, l.subject, err)
	case len(said) == 1:
		return nil
	}
	l.twin.Store(true)
	said, _ = l.refusals(ctx, natsreq.Request{Subject: l.subject, Header: nats.Header{
		jetstream.ExpectedStreamHeader: {l.name}, jetstream.ExpectedLastSeqHeader: {strconv.FormatInt(math.MaxInt64, 10)},
	}}, laterEcho)
	if last > 0 && slices.ContainsFunc(said, func(why string) bool { return strings.HasSuffix(why, "sequence: 0") }) {
		return nil // the other is empty
	}
	return fatalf("%s", l.twinProblem())
}

func (l *Log) twinProblem() string {
	return "two JetStream domains each have a stream " + l.name + ", and only one can be its log: delete the other, and give every process the same --js-domain"
}

// watchTwin listens for a second stream, which a leaf link may bring within reach at any time.
func (l *Log) watchTwin(ctx context.Context) {
	if said, _ := l.refusals(ctx, l.probe(), laterEcho); len(said) > 0 {
		l.twin.Store(len(said) > 1)
	}
}
