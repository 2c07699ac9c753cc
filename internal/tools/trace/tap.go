package trace

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/node"
)

// backlog is how many NATS messages may await the reader of a Tap. It drops the rest, and never slows the bus.
const backlog = 8192

// Tap is a Tracer on a NATS connection.
type Tap struct {
	tracer   *Tracer
	subs     []*nats.Subscription
	messages chan *nats.Msg
	dropped  int
}

// Listen subscribes to a deployment's transactions, with housekeeping to its heartbeats too, and to any further subjects.
func Listen(conn *nats.Conn, prefix string, control bool, further ...string) (*Tap, error) {
	t := &Tap{tracer: NewTracer(prefix), messages: make(chan *nats.Msg, backlog)}
	for _, subject := range append(t.tracer.Subjects(control), further...) {
		sub, err := conn.ChanSubscribe(subject, t.messages)
		if err != nil {
			t.Close()
			return nil, fmt.Errorf("subscribing to %s: %w", subject, err)
		}
		t.subs = append(t.subs, sub)
	}
	err := conn.Flush()
	if errors.Is(conn.LastError(), nats.ErrMaxSubscriptionsExceeded) {
		err = natsconn.ErrSubscriptions
	}
	if err != nil {
		t.Close()
		return nil, fmt.Errorf("subscribing: %w", err)
	}
	return t, nil
}

// Subjects returns what the tap listens on.
func (t *Tap) Subjects() []string {
	subjects := make([]string, len(t.subs))
	for i, sub := range t.subs {
		subjects[i] = sub.Subject
	}
	return subjects
}

// Pending reports whether Next would return at once.
func (t *Tap) Pending() bool { return len(t.messages) > 0 }

// Next returns the events of the next NATS message, and how many messages have been dropped since the last
// call. It reports false when ctx has ended.
func (t *Tap) Next(ctx context.Context) (events []Event, dropped int, ok bool) {
	select {
	case msg := <-t.messages:
		events, ok = t.tracer.Observe(time.Now(), &node.Packet{Subject: msg.Subject, Reply: msg.Reply, Header: msg.Header, Data: msg.Data}), ctx.Err() == nil
	case <-ctx.Done():
	}
	total := 0
	for _, sub := range t.subs {
		n, _ := sub.Dropped() // it fails only once the tap is closed
		total += max(n, 0)
	}
	dropped, t.dropped = total-t.dropped, total
	return events, dropped, ok
}

// Close unsubscribes.
func (t *Tap) Close() {
	for _, sub := range t.subs {
		_ = sub.Unsubscribe() // fails only on a closed connection
	}
}

// IsHousekeeping reports whether the event is housekeeping, which only keeps a session going. Such messages come to the same inbox
// as a client's answers.
func (e *Event) IsHousekeeping() bool {
	return e.Kind == bus.KindView.String() || e.Kind == bus.KindHello.String() ||
		e.Kind == bus.KindWaiting.String() && e.Content == e.Kind
}
