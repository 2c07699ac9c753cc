package streams

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/session"
	"github.com/txbus/txbus/test/internal/harness"
)

// edit changes the stream of events, and returns once the owner's cached reading of the stream's settings is too old
// for it to vote by.
func (s *deployment) edit(edit func(*jetstream.StreamConfig)) {
	s.change(events, edit)
	at := time.Now()
	harness.Eventually(s.t, "the owner's reading to be old", func() bool { return time.Since(at) > 500*time.Millisecond })
}

// numbers returns so many payloads, and the lines that publish them.
func numbers(count int) (payloads []string, lines string) {
	for n := range count {
		payloads = append(payloads, fmt.Sprint(n))
	}
	return payloads, "PUBLISH n " + strings.Join(payloads, "; PUBLISH n ")
}

// kept returns the operation with which a restore brings an event back.
func kept(txn string, n int, headers, payload string) client.Op {
	text := fmt.Sprintf("Nats-Msg-Id: %s.A.%d\nTxbus-Txn: %[1]s\n%[3]s\n%s", txn, n, headers, payload)
	return client.Op(session.OpOf(bus.Op{Verb: bus.KeepEvent, Branch: "A", Name: "kept", Text: text}))
}

func (s *deployment) run(ops ...client.Op) {
	s.t.Helper()
	if _, err := s.Client.Run(s.t.Context(), client.Whole{Ops: ops}); err != nil {
		s.t.Fatal(err)
	}
}

func TestSizesAreRefusedAtTheCommit(t *testing.T) {
	t.Parallel()
	s, stream, long := start(t, 1, "max_payload: 32KB"), eventsStream(1), strings.Repeat("x", 5000)
	stream.MaxMsgSize = 4096
	s.Put(stream)
	s.Serve("A", "--durable")
	s.refuses("DEPOSIT A.x 1; PUBLISH a "+long, "over a limit", "max_msg_size", "txbus.events.a")

	// Each line of headers takes a byte more in a message.
	many := client.Publish("a", nil)
	for range 800 {
		many = many.WithHeader("a", "")
	}
	if _, err := s.Client.Run(t.Context(), client.Whole{Ops: []client.Op{many}}); err == nil || !strings.Contains(err.Error(), "max_msg_size") {
		t.Errorf("an event of many headers gets %v", err)
	}

	s.edit(func(c *jetstream.StreamConfig) { c.MaxMsgSize, c.MaxBytes, c.MaxMsgs = -1, 12_000, 4 })
	s.refuses("PUBLISH a "+strings.Repeat(long, 5), "over a limit", "max_payload")
	s.refuses("DEPOSIT A.x 1"+strings.Repeat("; PUBLISH a "+long, 3), "over a limit", "max_bytes")
	s.refuses("DEPOSIT A.x 1"+strings.Repeat("; PUBLISH a 1", 5), "over a limit", "max_msgs")
	s.Commits("DEPOSIT A.x 1; PUBLISH a " + long)
	s.hasEvents(long)
	s.Shows("BALANCE A.x", "A.x = 1")
}

func TestAnEventThatHasCommittedWaitsForItsLimit(t *testing.T) {
	t.Parallel()
	s, stream, long := start(t, 1, ""), eventsStream(1), strings.Repeat("x", 5000)
	stream.MaxMsgs = 2
	s.Put(stream)
	s.Serve("A", "--durable")
	s.Commits("PUBLISH a 1")
	s.Commits("PUBLISH a 2; PUBLISH b " + long)
	s.AwaitStatus(false, "2 wait", "raise the max_msgs of TXBUS-EVENTS by 1 or more")
	s.change(events, func(c *jetstream.StreamConfig) { c.MaxMsgs, c.MaxMsgSize = -1, 4096 })
	_, advice, _ := strings.Cut(s.AwaitStatus(false, "txbus.events.b", "raise its max_msg_size to"), "max_msg_size to ")
	s.hasEvents("1")
	var size int32
	if _, err := fmt.Sscan(advice, &size); err != nil {
		t.Fatal(err)
	}

	// This stream would make room by dropping the first of the two.
	s.change(events, func(c *jetstream.StreamConfig) {
		c.MaxMsgSize, c.MaxBytes, c.Discard = size, 5200, jetstream.DiscardOld
	})
	s.AwaitStatus(false, "needs more than stream TXBUS-EVENTS can hold")
	s.change(events, func(c *jetstream.StreamConfig) { c.MaxBytes = -1 })
	s.hasEvents("1", "2", long)
	s.AwaitStatus(true)
}

func TestAFullStreamHoldsWholeTransactions(t *testing.T) {
	t.Parallel()
	for _, replicas := range []int{1, 3} {
		t.Run(fmt.Sprint("R", replicas), func(t *testing.T) {
			t.Parallel()
			s, long := start(t, replicas, ""), strings.Repeat("x", 10_000)
			s.Serve("A", "--durable", "--events-max-bytes", "64KiB")
			for range 2 {
				s.Commits("DEPOSIT A.x 1" + strings.Repeat("; PUBLISH a "+long, 2))
			}
			s.Commits("DEPOSIT A.x 1" + strings.Repeat("; PUBLISH a "+long, 3))
			s.AwaitStatus(false, "3 wait", "--events-max-bytes")
			s.hasEvents(slices.Repeat([]string{long}, 4)...)
			for _, msg := range s.Messages(t, events) {
				if msg.Headers().Get("Nats-Batch-Id") == "" {
					t.Errorf("an event of a pair has the headers %v", msg.Headers())
				}
			}
		})
	}
}

// NATS would store a batch as far as the account's limit.
func TestAFullAccountHoldsWholeTransactions(t *testing.T) {
	t.Parallel()
	s := start(t, 1, "accounts { APP { jetstream { max_file: 16MB }, users: [{user: u, password: p}] } }\nno_auth_user: u")
	stream, long := eventsStream(1), strings.Repeat("x", 30_000)
	stream.MaxMsgs = 7
	s.Put(stream)
	s.Put(jetstream.StreamConfig{Name: "OTHER"})
	s.Serve("A", "--durable")
	s.Commits("PUBLISH a 1")
	s.Commits("DEPOSIT A.x 1" + strings.Repeat("; PUBLISH a "+long, 7))
	s.AwaitStatus(false, "7 wait", "max_msgs")
	s.Manage(func(ctx context.Context, js jetstream.JetStream) error {
		for {
			account, err := js.AccountInfo(ctx)
			if err != nil {
				return err
			}
			room := account.Limits.MaxStore - int64(account.Store) - 4*int64(len(long))
			if room <= 0 {
				return nil
			}
			if _, err := js.Publish(ctx, "OTHER", make([]byte, min(room, 1<<20))); err != nil {
				return err
			}
		}
	})
	s.change(events, func(c *jetstream.StreamConfig) { c.MaxMsgs = -1 })
	s.AwaitStatus(false, "7 wait", "raise the account's storage limit by")
	s.hasEvents("1")
	s.Delete("OTHER")
	s.hasEvents(append([]string{"1"}, slices.Repeat([]string{long}, 7)...)...)
}

func TestAStreamFromAnOlderServerGetsBatches(t *testing.T) {
	t.Parallel()
	s, stream := start(t, 1, ""), eventsStream(1)
	stream.AllowAtomicPublish, stream.Description = false, "txbus: the committed events"
	s.Put(stream)
	s.Serve("A", "--durable")
	s.Commits("PUBLISH a 1; PUBLISH a 2")
	s.hasEvents("1", "2")
	if headers := s.Messages(t, events)[0].Headers(); headers.Get("Nats-Batch-Id") == "" {
		t.Errorf("the first of two events has the headers %v", headers)
	}
}

func TestALimitOnBatchesIsLearntOnce(t *testing.T) {
	t.Parallel()
	config := fmt.Sprintf("jetstream { store_dir: %q, limits { batch { max_msgs: 10 } } }", t.TempDir())
	env := harness.At(t, harness.StartNATS(t, 1, false, config))
	s := &deployment{env, harness.Observe(t, env.URL(), ""), t}
	s.Serve("A", "--durable")
	seen, err := s.Conn.SubscribeSync("txbus.events.>")
	if err != nil || s.Conn.Flush() != nil {
		t.Fatal(err)
	}
	payloads, lines := numbers(25)
	s.Commits(lines)
	s.Commits(lines)
	s.hasEvents(append(payloads, payloads...)...)
	s.AwaitStatus(true, "NATS takes 10 events in a batch", "max_msgs")
	if count, _, _ := seen.Pending(); count != 3*len(payloads) {
		t.Errorf("a subscriber has had %d messages", count)
	}
}

// e33a222 took these headers, and its restore puts the events of many transactions into one.
func TestEventsOfAnEarlierReleaseArrive(t *testing.T) {
	t.Parallel()
	old, file, stream := start(t, 1, ""), filepath.Join(t.TempDir(), "monday.txbus"), eventsStream(1)
	stream.MaxMsgs = 3
	old.Put(stream)
	old.Serve("A", "--durable")
	old.run(kept("t1", 1, "", "1"), kept("t1", 2, "", "2"), kept("t2", 1, "Status: 503\n", ""), kept("t2", 2, "Cause: Nats-Msg-Id: 7\n", "4"))
	old.AwaitStatus(false, "2 wait: t2 has 2")
	old.hasEvents("1", "2")
	old.Run("backup", file).Succeeds()

	s := start(t, 1, "")
	s.Serve("A", "--durable")
	s.Run("restore", file).Succeeds()
	s.Commits("PUBLISH a 5")
	s.hasEvents("", "4", "5")
	if all := s.Messages(t, events); all[0].Headers().Get("Txbus-Status") != "503" || all[1].Headers().Get("Cause") != "nats-Msg-Id: 7" {
		t.Errorf("the headers are %v and %v", all[0].Headers(), all[1].Headers())
	}
}

func TestSettingsWithSideEffectsAreRefused(t *testing.T) {
	t.Parallel()
	for _, name := range []string{events, changes, "TXBUS~A", "TXBUS-REGISTER"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, flags := start(t, 1, ""), []string{"A", "--durable", "--history", "1h", "--events-age", "1h"}
			s.Serve(flags...)
			s.AwaitStatus(true)
			s.change(name, func(c *jetstream.StreamConfig) {
				c.RePublish = &jetstream.RePublish{Source: ">", Destination: "copy.>"}
				c.AllowRollup = true
			})
			consumed := name == events || name == changes
			if out := s.AwaitStatus(false, name, "no allow_rollup_hdrs"); strings.Contains(out, "no republish") != consumed {
				t.Errorf("status says: %s", out)
			}
			s.Run(append([]string{"serve"}, flags...)...).Refuses(name, "no allow_rollup_hdrs")
			s.Commits("DEPOSIT A.x 1; PUBLISH a 1")
			s.change(name, func(c *jetstream.StreamConfig) { c.RePublish, c.AllowRollup = nil, false })
			s.hasEvents("1")
			s.AwaitStatus(true)
		})
	}
}

// The answer to a put is lost, and the owner finds its event under another subject.
func TestAnEventThatIsMappedIsStoredOnce(t *testing.T) {
	t.Parallel()
	s := start(t, 1, `mappings { "txbus.events.a": "txbus.events.b" }`)
	s.Put(eventsStream(1))
	s.Serve()
	proxy := harness.StartProxy(t, s.Addresses...)
	owner := s.With("NATS_URL="+proxy.Address).Serve("A", "--durable", "--branch-only")
	s.AwaitBranches(t, "A")
	held := proxy.Hold("PUB txbus.events.")
	s.Commits("PUBLISH a 1")
	held.Await(t)
	owner.Pause()
	held.Lift()()
	s.hasEvents("1")
	owner.Kill()
	harness.Eventually(t, "JetStream to forget the ID", func() bool { return time.Since(s.Info(events).State.LastTime) > time.Second })
	s.Serve("A", "--durable", "--branch-only")
	s.AwaitBranches(t, "A")
	s.Commits("PUBLISH a 2")
	s.AwaitQuiet(t, 2)
	s.hasEvents("1", "2")
}

func TestStrayMessagesAmongTheEvents(t *testing.T) {
	t.Parallel()
	s := start(t, 1, "")
	s.Serve()
	proxy := harness.StartProxy(t, s.Addresses...)
	owner := s.With("NATS_URL="+proxy.Address).Serve("A", "--durable", "--branch-only")
	s.AwaitBranches(t, "A")
	s.Commits("PUBLISH a 1")
	s.hasEvents("1")
	stray := func(m *nats.Msg) {
		before := s.Info(events).State.LastSeq
		if err := s.Conn.PublishMsg(m); err != nil {
			t.Fatal(err)
		}
		harness.Eventually(t, "the stray message to be stored", func() bool { return s.Info(events).State.LastSeq > before })
	}
	stray(&nats.Msg{Subject: "txbus.events.a", Data: []byte("stray")})
	stray(&nats.Msg{Subject: "$JS.API.INFO", Reply: "txbus.events.answer"})
	stray(&nats.Msg{Subject: "$JS.API.DIRECT.GET." + events, Reply: "txbus.events.copy", Data: []byte(`{"seq":2}`)})
	stray(&nats.Msg{Subject: "txbus.events.a", Header: nats.Header{"Status": {"503"}}, Data: []byte("stray")})
	s.AwaitStatus(true, "stray messages", "4 found")
	owner.Stderr.Await(t, "the stream of events has a stray message")

	// One takes the place of a put that is on its way, and another the ID of its last event.
	held := proxy.Hold("PUB txbus.events.")
	s.Commits("PUBLISH a 2; PUBLISH a 3")
	held.Await(t)
	id := strings.Replace(s.Messages(t, events)[0].Headers().Get(jetstream.MsgIDHeader), "tx1@", "tx2@", 1)
	stray(&nats.Msg{Subject: "txbus.events.a", Data: []byte("stray"), Header: nats.Header{jetstream.MsgIDHeader: {strings.TrimSuffix(id, "1") + "2"}}})
	held.Lift()()
	s.Commits("PUBLISH a 4")
	s.AwaitQuiet(t, 2)
	s.AwaitStatus(true, "5 found")
	var got []string
	for _, m := range s.Messages(t, events) {
		if m.Headers().Get("Txbus-Txn") != "" && m.Subject() == "txbus.events.a" {
			got = append(got, string(m.Data())+m.Headers().Get(jetstream.MsgIDHeader)[len(id):])
		}
	}
	if want := []string{"1", "2", "3+6", "4"}; !slices.Equal(got, want) {
		t.Errorf("the events are %q, want %q", got, want)
	}
}
