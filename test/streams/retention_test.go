package streams

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/test/internal/harness"
)

const week = 7 * 24 * time.Hour

// shortWeek makes the stream of events, with a second in place of the week.
func (s *deployment) shortWeek(maxBytes int64) {
	cfg := eventsStream(len(s.Servers))
	cfg.Metadata, cfg.MaxBytes = map[string]string{"txbus.keep": "1s"}, maxBytes
	s.Put(cfg)
}

func (s *deployment) consumer(name string, filters ...string) (c jetstream.Consumer) {
	s.t.Helper()
	js, err := jetstream.New(s.Conn)
	if err != nil {
		s.t.Fatal(err)
	}
	harness.Insist(s.t, "a consumer", func(ctx context.Context) error {
		c, err = js.CreateConsumer(ctx, events, jetstream.ConsumerConfig{Durable: name, FilterSubjects: filters, AckWait: time.Hour})
		return err
	})
	return c
}

func (s *deployment) takes(c jetstream.Consumer, want string) jetstream.Msg {
	s.t.Helper()
	msg, err := c.Next(jetstream.FetchMaxWait(harness.Patience))
	if err != nil || string(msg.Data()) != want {
		s.t.Fatalf("the next event is %v, and the error %v; want %.20q", msg, err, want)
	}
	return msg
}

func (s *deployment) acknowledges(msg jetstream.Msg) {
	s.t.Helper()
	if err := msg.DoubleAck(s.t.Context()); err != nil {
		s.t.Fatal(err)
	}
}

// beginsAt waits until the stream has dropped the events before one, and checks that it has that.
func (s *deployment) beginsAt(seq uint64) {
	s.t.Helper()
	harness.Eventually(s.t, "old events to go", func() bool { return s.Info(events).State.FirstSeq >= seq })
	if first := s.Info(events).State.FirstSeq; first != seq {
		s.t.Fatalf("the stream begins at %d, want %d", first, seq)
	}
}

func TestAnOldEventStaysUntilEveryConsumerHasAcknowledgedIt(t *testing.T) {
	t.Parallel()
	for _, servers := range []int{1, 3} {
		t.Run(strconv.Itoa(servers), func(t *testing.T) {
			t.Parallel()
			testConsumersHoldBack(t, start(t, servers, ""))
		})
	}
}

func testConsumersHoldBack(t *testing.T, s *deployment) {
	t.Helper()
	s.shortWeek(0)
	all, orders := s.consumer("all"), s.consumer("orders", "txbus.events.order", "txbus.events.refund")
	s.consumer("idle", "txbus.events.never")
	s.Put(jetstream.StreamConfig{Name: "COPY", Mirror: &jetstream.StreamSource{Name: events}}) // its consumer is in no list
	owner := s.Serve("A", "B", "--durable")
	s.Commits("DEPOSIT B.x 1; PUBLISH visit 1; PUBLISH visit 2; PUBLISH refund 3; PUBLISH order 4; PUBLISH visit 5")
	s.AwaitStatus(true, "warning", "consumer all has not acknowledged")
	s.beginsAt(1)

	s.acknowledges(s.takes(all, "1"))
	inHand := s.takes(all, "2")
	for _, text := range []string{"3", "4", "5"} {
		s.acknowledges(s.takes(all, text))
	}
	s.beginsAt(2)
	s.acknowledges(inHand)
	s.beginsAt(3)
	s.AwaitStatus(true, "consumer orders has not acknowledged")
	s.acknowledges(s.takes(orders, "3"))
	s.acknowledges(s.takes(orders, "4"))
	s.beginsAt(6)
	harness.Eventually(t, "the warning to go", func() bool { return !strings.Contains(s.AwaitStatus(true), "consumer") })

	// A new owner goes on after the end of the empty stream.
	owner.Kill()
	s.Serve("A", "B", "--durable")
	s.Shows("BALANCE B.x", "B.x = 1")
	s.Commits("DEPOSIT B.x 1; PUBLISH visit 6")
	s.takes(all, "6")
}

func TestAnAcknowledgedEventStaysUntilItIsOld(t *testing.T) {
	t.Parallel()
	s := start(t, 1, "")
	s.shortWeek(0)
	s.change(events, func(c *jetstream.StreamConfig) { c.Metadata["txbus.keep"] = "4s" })
	s.Serve("A", "--durable")
	var stored []time.Time
	harness.Eventually(t, "some events to go", func() bool {
		s.Commits("PUBLISH tick 1")
		s.AwaitStored(t, 2)
		info := s.Info(events)
		stored = append(stored, info.State.LastTime)
		if first := info.State.FirstSeq; first > 1 && info.TimeStamp.Sub(stored[first-2]) < 4*time.Second {
			t.Errorf("event %d has gone at the age of %v", first-1, info.TimeStamp.Sub(stored[first-2]))
		}
		return info.State.FirstSeq > 1
	})
}

func TestAFullStreamWaitsForItsConsumer(t *testing.T) {
	t.Parallel()
	s := start(t, 1, "")
	s.shortWeek(64 << 10)
	mailer, texts := s.consumer("mailer"), []string{strings.Repeat("a", 40_000), strings.Repeat("b", 40_000)}
	owner := s.Serve("A", "--durable")
	for _, text := range texts {
		s.Commits("PUBLISH large " + text)
	}
	s.AwaitStatus(false, "their stream is full", "consumer mailer has not acknowledged")
	owner.Kill()
	s.Serve("A", "--durable")
	for _, text := range texts {
		s.acknowledges(s.takes(mailer, text))
	}
	s.AwaitStatus(true)
}

// B dies between storing an event and logging that. Its next owner needs the event, to know that it is stored.
func TestEventsStayWhileABranchIsDown(t *testing.T) {
	t.Parallel()
	s := start(t, 1, "")
	s.shortWeek(0)
	reader, late := s.consumer("reader"), s.consumer("late", "txbus.events.marker")
	proxy := harness.StartProxy(t, s.URL())
	s.Serve("A", "--durable")
	b := s.With("NATS_URL="+proxy.Address).Serve("B", "--durable", "--branch-only")
	s.AwaitBranches(t, "A", "B")
	put := proxy.Hold("PUB txbus.events.paid", "")
	s.Commits("DEPOSIT B.x 1; PUBLISH paid once")
	put.Await(t)
	b.Pause()
	put.Lift()()
	s.acknowledges(s.takes(reader, "once"))
	b.Kill()

	// The warning shows that a round has found the first event old and acknowledged.
	s.Commits("DEPOSIT A.x 1; PUBLISH marker marker")
	s.acknowledges(s.takes(reader, "marker"))
	s.AwaitStatus(false, "consumer late has not acknowledged")
	s.beginsAt(1)
	s.Serve("B", "--durable", "--branch-only")
	s.acknowledges(s.takes(late, "marker"))
	s.beginsAt(3)
	s.Commits("DEPOSIT B.x 1; PUBLISH paid next")
	s.takes(reader, "next")
}

// releasedStream is as the releases made it.
func releasedStream() jetstream.StreamConfig {
	cfg := eventsStream(1)
	cfg.Description, cfg.MaxAge = "txbus: the committed events", week
	return cfg
}

func TestOnlyAnAgeThatIsAskedForIsAHardLimit(t *testing.T) {
	t.Parallel()
	released, byHand := releasedStream(), releasedStream()
	byHand.Description = ""
	for name, c := range map[string]struct {
		before *jetstream.StreamConfig
		flags  []string
		maxAge time.Duration
		keep   string
	}{
		"new":                   {nil, nil, 0, "168h0m0s"},
		"new, with the flag":    {nil, []string{"--events-age", "7d"}, week, "max_age"},
		"released":              {&released, nil, 0, "168h0m0s"},
		"released, with a flag": {&released, []string{"--events-age", "7d"}, week, "max_age"},
		"made by hand":          {&byHand, nil, week, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, 1, "")
			if c.before != nil {
				s.Put(*c.before)
			}
			for _, flags := range [][]string{c.flags, nil} {
				owner := s.Serve(slices.Concat([]string{"A", "--durable"}, flags)...)
				s.Commits("PUBLISH a 1")
				s.AwaitStored(t, 2)
				owner.Stop()
				s.Stream(events, func(_ context.Context, stream jetstream.Stream) error {
					if got := stream.CachedInfo().Config; got.MaxAge != c.maxAge || got.Metadata["txbus.keep"] != c.keep {
						t.Errorf("with %v the stream has the max_age %v, and %v", flags, got.MaxAge, got.Metadata)
					}
					return nil
				})
			}
		})
	}
}

func TestStatusTellsOfEventsThatANodeMayNotDrop(t *testing.T) {
	t.Parallel()
	s := start(t, 1, `authorization { users: [{user: node, password: p, permissions: {publish: {deny: "$JS.API.CONSUMER.>"}}}] }`+"\nno_auth_user: node")
	s.shortWeek(0)
	s.Serve("A", "--durable")
	s.Commits("PUBLISH a 1")
	s.AwaitStatus(true, "old events cannot be dropped", "CONSUMER.LIST")
	s.beginsAt(1)
}

func TestStatusTellsOfAReleasedStreamThatANodeMayNotChange(t *testing.T) {
	t.Parallel()
	s := start(t, 1, `authorization { users: [{user: admin, password: p}, {user: node, password: p, permissions: {publish: {deny: "$JS.API.STREAM.UPDATE.>"}}}] }`+"\nno_auth_user: admin")
	s.Put(releasedStream())
	s.Serve("A", "--durable", "--user", "node", "--password", "p")
	s.Commits("PUBLISH a 1")
	s.hasEvents("1")
	s.AwaitStatus(true, "drops events after 7 days, read or not")
}
