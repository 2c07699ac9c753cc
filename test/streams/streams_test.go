// Package streams runs events and changes on real JetStream: through takeovers, with streams that are full, deleted or limited, and
// across a restore.
package streams

import (
	"context"
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestMain(m *testing.M) {
	invariant.SetStrict(true)
	harness.Prepare("txbus", "nats-server", "orders")
	m.Run()
}

const events, changes = "TXBUS-EVENTS", "TXBUS-CHANGES"

type deployment struct {
	*harness.Environment
	*harness.Observer
	t *testing.T
}

func start(t *testing.T, servers int, config string) *deployment {
	t.Helper()
	s := harness.At(t, harness.StartNATS(t, servers, true, config))
	return &deployment{s, harness.Observe(t, s.URL(), ""), t}
}

// eventsStream forgets an ID at once, so that JetStream hides no repeat.
func eventsStream(replicas int) jetstream.StreamConfig {
	return jetstream.StreamConfig{
		Name: events, Subjects: []string{"txbus.events.>"}, Replicas: replicas, AllowAtomicPublish: true, Duplicates: 100 * time.Millisecond,
		Discard: jetstream.DiscardNew,
	}
}

func (s *deployment) hasEvents(want ...string) {
	s.t.Helper()
	var got []string
	harness.Eventually(s.t, fmt.Sprint(len(want), " events"), func() bool { got = s.Events(s.t); return len(got) >= len(want) })
	if !slices.Equal(got, want) {
		s.t.Errorf("the events are %.40q, want %.40q", got, want)
	}
}

func (s *deployment) change(name string, edit func(*jetstream.StreamConfig)) {
	cfg := s.Info(name).Config
	edit(&cfg)
	s.Put(cfg)
}

func (s *deployment) refuses(lines string, words ...string) {
	s.t.Helper()
	if got := s.Try("BEGIN; " + lines + "; COMMIT"); slices.ContainsFunc(append(words, "ABORTED"), func(w string) bool { return !strings.Contains(got, w) }) {
		s.t.Errorf("%.60s: %s", lines, got)
	}
}

func TestNoStreamIsMadeUnlessItIsUsed(t *testing.T) {
	t.Parallel()
	s := start(t, 1, "")
	s.Serve("A", "--durable")
	s.Commits("DEPOSIT A.x 1; MEMO m")
	s.refuses("PUBLISH a 1; WITHDRAW A.x 2")
	s.Run("backup", filepath.Join(t.TempDir(), "b")).Succeeds()
	s.Run("watch", "A.").Refuses("--history")
	s.Manage(func(ctx context.Context, js jetstream.JetStream) error {
		info, err := js.AccountInfo(ctx)
		if err == nil && info.Streams != 2 {
			t.Errorf("there are %d streams", info.Streams)
		}
		return err
	})
	s.Commits("PUBLISH a 2")
	s.hasEvents("2")
	if c := s.Info(events).Config; c.MaxAge != 0 || c.Discard != jetstream.DiscardNew {
		t.Errorf("the stream has %+v", c)
	}
}

// A former owner's messages are held up on their way, and arrive when its successor has stored the same and more.
func TestALateMessageOfAFormerOwnerIsRefused(t *testing.T) {
	t.Parallel()
	for _, replicas := range []int{1, 3} {
		t.Run(fmt.Sprint("R", replicas), func(t *testing.T) {
			t.Parallel()
			s := start(t, replicas, "")
			flags := []string{"A", "--durable", "--branch-only", "--history", "1h", "--replicas", fmt.Sprint(replicas)}
			proxy := harness.StartProxy(t, s.Addresses...)
			s.Serve()
			old := s.With("NATS_URL=" + proxy.Address).Serve(flags...)
			s.AwaitBranches(t, "A")
			s.Put(eventsStream(replicas))
			s.Serve(flags...)
			s.AwaitQuiet(t, 3)
			if got := s.Info(changes).Config.Replicas; got != replicas {
				t.Errorf("the changes have %d replicas", got)
			}

			heldEvents, heldChanges := proxy.Hold("PUB txbus.events."), proxy.Hold("PUB txbus.changes.")
			s.Commits("DEPOSIT A.x 1" + strings.Repeat("; PUBLISH a first", 10))
			heldEvents.Await(t)
			heldChanges.Await(t)
			old.Pause()
			s.Shows("BALANCE A.x", "A.x = 1")
			s.Commits("DEPOSIT A.x 2; PUBLISH a second")
			want := append(slices.Repeat([]string{"first"}, 10), "second")
			s.hasEvents(want...)
			harness.Eventually(t, "JetStream to forget the IDs", func() bool { return time.Since(s.Info(events).State.LastTime) > time.Second })

			heldEvents.Lift()()
			heldChanges.Lift()()
			old.Resume()
			old.Stderr.Await(t, "standing by")
			s.Commits("DEPOSIT A.x 3; PUBLISH a third")
			s.AwaitQuiet(t, 3)
			s.hasEvents(append(want, "third")...)
			if feed := s.Changes(t, "A"); len(feed) != 3 || !harness.Continues(feed[1], feed[0]) || !harness.Continues(feed[2], feed[1]) || feed[2].Balance != 6 {
				t.Errorf("the changes are %v", feed)
			}
		})
	}
}

// The owner is killed again and again under load, on a stream that takes batches and on one that does not.
func TestKilledOwners(t *testing.T) {
	t.Parallel()
	for _, atomic := range []bool{true, false} {
		t.Run(fmt.Sprint("atomic ", atomic), func(t *testing.T) {
			t.Parallel()
			s, stream := start(t, 1, ""), eventsStream(1)
			stream.AllowAtomicPublish = atomic
			s.Put(stream)
			flags := []string{"--durable", "--history", "1h", "--snapshot-after", "20000", "--retention", "8s"}
			s.Serve(append(flags, "B")...)
			owner := s.Serve(append(flags, "A", "--branch-only")...)
			ledger := harness.OpenLedger(t, s.Client, "A", "B")
			ledger.Publishes = true
			watchers, stop := ledger.Follow(t, s.Client), ledger.Load(t, s.Client, harness.Patience)
			for range 3 {
				ledger.AwaitCommits(t, 25)
				owner.Kill()
				owner = s.Serve(append(flags, "A", "--branch-only")...)
			}
			ledger.AwaitCommits(t, 25)
			stop()
			ledger.Audit(t, s.Client)
			s.AwaitQuiet(t, 3)
			ledger.AuditStreams(t, s.Observer, watchers)
		})
	}
}

func TestAFullStreamOfEventsLosesNothing(t *testing.T) {
	t.Parallel()
	s, page := start(t, 1, ""), harness.Address(harness.Port(t))
	flags := []string{"A", "--durable", "--events-max-bytes", "64KiB", "--max-backlog", "50KiB", "--snapshot-after", "1000", "--http", page}
	owner := s.Serve(flags...)
	var want []string
	for _, letter := range []string{"a", "b", "c", "d"} {
		want = append(want, strings.Repeat(letter, 30_000))
		s.Commits("DEPOSIT A.x 1; PUBLISH large " + want[len(want)-1])
		s.hasEvents(want[:min(len(want), 2)]...)
	}
	s.AwaitStatus(false, "its events cannot be stored, and 2 wait", "--events-max-bytes", "--max-backlog")
	s.refuses("DEPOSIT A.x 1; PUBLISH small e", "busy", "--max-backlog")
	s.Commits("DEPOSIT A.x 1")
	_, metrics := harness.Get(t, "http://"+page+"/metrics", "")
	for _, line := range []string{"backlog{%s} 2", "backlog_stuck{%s} 1", "backlog_refused_total{%s} 1", "stored_total{%s} 2"} {
		line = "txbus_" + fmt.Sprintf(line, `branch="A",stream="events"`)
		if !strings.Contains(metrics, line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
	owner.Kill()
	s.Serve(append(flags, "--events-max-bytes", "1MiB", "--events-age", "2d")...)
	s.hasEvents(want...)
	s.AwaitStatus(true)
	if age := s.Info(events).Config.MaxAge; age != 48*time.Hour {
		t.Errorf("the stream keeps them for %v", age)
	}
}

func TestStreamsThatAreLimitedOrDeleted(t *testing.T) {
	t.Parallel()
	s := start(t, 1, "")
	owner := s.Serve("A", "--durable", "--history", "1h")
	s.Commits("DEPOSIT A.x 1; PUBLISH a 1")
	s.AwaitQuiet(t, 2)
	for _, name := range []string{events, changes} {
		s.change(name, func(c *jetstream.StreamConfig) { c.MaxMsgs = 1 })
	}
	s.Commits("DEPOSIT A.x 2; PUBLISH a 2")
	s.AwaitStatus(false, "its events cannot be stored, and 1 wait", "its changes cannot be stored, and 1 wait", "max_msgs")
	s.refuses("HISTORY A.x", "not stored yet")
	s.Commits("BALANCE A.x")

	// What they held is gone, which the owner says, and a watcher is told. What was waiting goes into the new ones.
	s.Delete(events, changes)
	s.AwaitStatus(true)
	s.hasEvents("2")
	owner.Stderr.Await(t, "the stream of events has been deleted")
	owner.Stderr.Await(t, "the stream of changes has been deleted")
	second := s.Changes(t, "A")[0].Seq
	s.Run("watch", "A.", "--from", "1").Refuses("changes gone", fmt.Sprint("the next that it has is ", second))
	s.Commits("DEPOSIT A.x 3")
	if got := s.Try("BEGIN; HISTORY A.x; COMMIT"); strings.Count(got, "A.x") != 2 || !strings.Contains(got, fmt.Sprint("A.x +3 = 6; ", second, " ")) {
		t.Errorf("the statement is %s", got)
	}

	// A message that could never be stored is refused before its commit.
	for _, name := range []string{events, changes} {
		s.change(name, func(c *jetstream.StreamConfig) { c.MaxMsgSize = 4096 })
	}
	owner.Stop()
	s.Serve("A", "--durable", "--history", "1h")
	s.refuses("PUBLISH a "+strings.Repeat("x", 5000), "over a limit", "max_msg_size")
	s.Commits("DEPOSIT A.x 1")
	s.AwaitQuiet(t, 2)
	s.refuses("SET A.t "+strings.Repeat("x", 5000), "over a limit", "max_msg_size")
}

// A flag that is forgotten, or mistyped, costs no history.
func TestFlagsDropNothing(t *testing.T) {
	t.Parallel()
	s := start(t, 1, "")
	owner := s.Serve("A", "--durable", "--history", "90d", "--events-age", "1d")
	s.hasEvents() // its stream is there for consumers
	s.Commits("DEPOSIT A.x 1")
	s.AwaitQuiet(t, 2)
	harness.Eventually(t, "the change to be a second old", func() bool { return time.Since(s.Info(changes).State.LastTime) > time.Second })
	owner.Stop()
	owner = s.Serve("A", "--durable", "--history", "1s")
	owner.Stderr.Await(t, "older than --history")
	owner.Stop()
	owner = s.Serve("A", "--durable", "--history", "80d")
	s.AwaitStatus(true)
	owner.Stop()
	owner = s.Serve("A", "--durable")
	s.Commits("DEPOSIT A.x 2")
	if page, _, err := s.Client.History(t.Context(), "A.x", "", 0); err != nil || len(page) != 2 {
		t.Errorf("the statement is %v, and the error %v", page, err)
	}

	// An idle branch notices that the stream has gone, and knows its age from the log.
	s.Delete(changes)
	owner.Stderr.Await(t, "the stream of changes has lost what it held")
	if age := s.Info(changes).Config.MaxAge; age != 80*24*time.Hour {
		t.Errorf("the new stream keeps changes for %v", age)
	}
	owner.Stop()
	s.Serve("A", "--durable", "--history", "off").Stderr.Await(t, "history is turned off")
	s.Run("watch", "A.").Refuses("--history")
	s.Run("serve", "B", "--durable", "--events-age", "0").Refuses("--events-age cannot be off")
}

func TestAnAccountThatDemandsSizes(t *testing.T) {
	t.Parallel()
	s := start(t, 1, "accounts { APP { jetstream { max_file: 64MB, max_bytes_required: true, max_streams: 4 }, users: [{user: u, password: p}] } }\nno_auth_user: u")
	s.Put(jetstream.StreamConfig{Name: "OTHER", MaxBytes: 1 << 20})
	s.Serve("A", "--durable", "--max-bytes", "8MiB", "--history", "30d")
	s.Commits("DEPOSIT A.x 1")
	s.AwaitQuiet(t, 2)
	s.Commits("PUBLISH a 1")
	s.AwaitStatus(false, "its events cannot be stored", "max_streams")
	s.Delete("OTHER")
	s.hasEvents("1")
	s.AwaitStatus(true)
	if c := s.Info(changes).Config; c.MaxBytes != 8<<20 || c.MaxAge != 720*time.Hour || s.Info(events).Config.MaxBytes != 8<<20 {
		t.Errorf("the changes have %+v", c)
	}
}

func TestTheStreamsLeaveTheLogItsRoom(t *testing.T) {
	t.Parallel()
	s := start(t, 1, "accounts { APP { jetstream { max_file: 8MB }, users: [{user: u, password: p}] } }\nno_auth_user: u")
	s.Serve("A", "--durable", "--history", "1h")
	s.Commits("DEPOSIT A.x 1; PUBLISH a 1")
	s.AwaitQuiet(t, 2)
	for _, name := range []string{events, changes} {
		if size := s.Info(name).Config.MaxBytes; size <= 0 || size > 2<<20 {
			t.Errorf("%s may take %d bytes", name, size)
		}
	}
	s.refuses("DEPOSIT A.x 1"+strings.Repeat("; PUBLISH a "+strings.Repeat("x", 60_000), 10), "over a limit", "--max-bytes")
}

// They take several pages of the snapshot.
func TestABackupHasAllUnsentEvents(t *testing.T) {
	t.Parallel()
	old, file, stream := start(t, 1, ""), filepath.Join(t.TempDir(), "monday.txbus"), eventsStream(1)
	stream.MaxMsgs = 20
	old.Put(stream)
	old.Serve("A", "--durable")
	old.Commits("PUBLISH a sent")
	old.hasEvents("sent")
	var want []string
	for n := range 20 {
		want = append(want, fmt.Sprint(n, strings.Repeat("x", 60_000)))
	}
	old.Commits("PUBLISH a " + strings.Join(want, "; PUBLISH a "))
	old.Run("backup", file).Succeeds()
	s := start(t, 1, "")
	s.Serve("A", "--durable")
	s.Run("restore", file).Succeeds()
	s.hasEvents(want...)
}

func TestARestoreReusesNoNumberOrID(t *testing.T) {
	t.Parallel()
	old, file, stream := start(t, 1, ""), filepath.Join(t.TempDir(), "monday.txbus"), eventsStream(1)
	stream.MaxMsgs, stream.Duplicates = 1, time.Hour
	old.Put(stream)
	owner := old.Serve("A", "--durable", "--history", "1h")
	old.Commits("PUBLISH a sent")
	old.Commits("DEPOSIT A.x 1; PUBLISH a unsent")
	old.hasEvents("sent")
	old.AwaitStatus(false, "and 1 wait")
	if out := old.Run("backup", file).Succeeds(); !strings.Contains(out, "1 unsent event") {
		t.Errorf("the backup says %s", out)
	}
	old.change(events, func(c *jetstream.StreamConfig) { c.MaxMsgs = -1 })
	old.Commits("DEPOSIT A.x 2; PUBLISH a later")
	old.AwaitQuiet(t, 2)
	seen, position := old.Messages(t, events), old.Changes(t, "A")[1].Seq+1
	owner.Kill()
	old.Delete("TXBUS~A", "TXBUS-REGISTER")

	// On a new NATS the unsent event comes again, under its own ID. Beside the old streams, JetStream still knows that.
	for s, want := range map[*deployment][]string{start(t, 1, ""): {"unsent", "new"}, old: {"sent", "unsent", "later", "new"}} {
		s.Serve("A", "--durable", "--history", "1h")
		s.Run("restore", file).Succeeds()
		s.Commits("DEPOSIT A.x 4; PUBLISH a new")
		s.hasEvents(want...)
		for _, msg := range s.Messages(t, events) {
			for _, earlier := range seen {
				if (msg.Headers().Get(jetstream.MsgIDHeader) == earlier.Headers().Get(jetstream.MsgIDHeader)) != (string(msg.Data()) == string(earlier.Data())) {
					t.Errorf("%q has the headers %v, and %q had %v", msg.Data(), msg.Headers(), earlier.Data(), earlier.Headers())
				}
			}
		}
		s.Run("watch", "A.", "--from", fmt.Sprint(position)).Refuses("changes gone")
		page, _, err := s.Client.History(t.Context(), "A.x", "", 0)
		if err != nil || len(page) != 2 || page[0].Balance != 5 || page[1].Seq <= position || page[1].Memo != "restored from a backup" {
			t.Fatalf("the statement is %v, and the error %v", page, err)
		}
		var first client.Change
		line := s.Run("watch", "A.x", "--json", "--count", "1", "--from", fmt.Sprint(page[1].Seq)).Succeeds()
		if err := json.Unmarshal([]byte(line), &first); err != nil || first.Balance != 1 {
			t.Errorf("the watch prints %s", line)
		}
	}
}
