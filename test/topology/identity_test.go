package topology

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/test/internal/harness"
)

// copyOf is a stream as it was.
type copyOf struct {
	cfg      jetstream.StreamConfig
	messages []*nats.Msg
}

func backUp(s *harness.Environment, name string) (c copyOf) {
	s.Stream(name, func(ctx context.Context, stream jetstream.Stream) error {
		info := stream.CachedInfo()
		c = copyOf{cfg: info.Config}
		for seq := info.State.FirstSeq; seq <= info.State.LastSeq; seq++ {
			m, err := stream.GetMsg(ctx, seq)
			if errors.Is(err, jetstream.ErrMsgNotFound) {
				continue
			} else if err != nil {
				return err
			}
			c.messages = append(c.messages, &nats.Msg{Subject: m.Subject, Data: m.Data, Header: nats.Header{"Txbus-Log": m.Header.Values("Txbus-Log")}})
		}
		return nil
	})
	return c
}

func restore(s *harness.Environment, copies ...copyOf) {
	for _, c := range copies {
		s.Delete(c.cfg.Name)
		s.Put(c.cfg)
		for _, m := range c.messages {
			s.Manage(func(ctx context.Context, js jetstream.JetStream) error {
				_, err := js.PublishMsg(ctx, m)
				return err
			})
		}
	}
}

func deposits(s *harness.Environment, amount string) {
	owner := s.Serve("A", "--durable")
	for range 3 {
		s.Commits("DEPOSIT A.x " + amount)
	}
	owner.Stop()
}

// The mirror outlives a restore. It has the log's identity and another history, and answers about half the direct gets.
func TestMirrorWithAnotherHistory(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	deposits(s, "100")
	log, entries := backUp(s, logOfA), backUp(s, register)
	s.Put(jetstream.StreamConfig{Name: "DR", Mirror: &jetstream.StreamSource{Name: logOfA}, AllowDirect: true, MirrorDirect: true})
	deposits(s, "1000")
	deposits(s, "1000")
	harness.Eventually(t, "the mirror to catch up", func() bool { return s.Info("DR").State.LastSeq == s.Info(logOfA).State.LastSeq })
	restore(s, log, entries)
	deposits(s, "1")
	for range 6 {
		owner := s.Serve("A", "--durable")
		s.Shows("BALANCE A.x", "A.x = 303")
		owner.Stop()
	}
}

func TestStreamThatIsNotTheLog(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	deposits(s, "1000")
	deposits(s, "1000")
	other := backUp(s, logOfA)
	s.Delete(logOfA, register)
	deposits(s, "1")
	ours := backUp(s, logOfA)

	restore(s, other)
	s.Run("serve", "A", "--durable").Refuses("but the register knows log")
	ours.messages = append(ours.messages, other.messages[len(ours.messages):]...)
	restore(s, ours)
	s.Run("serve", "A", "--durable").Refuses("does not follow the entry before it")
}

func TestEveryStreamLost(t *testing.T) {
	t.Parallel()
	s := harness.At(t, harness.StartNATS(t, 1, true, ""))
	s.Serve()
	owner, standby := s.Serve("A", "--durable", "--branch-only"), s.Serve("A", "--durable", "--branch-only")
	s.Commits("DEPOSIT A.x 100")
	s.Servers[0].Kill()
	if err := os.RemoveAll(s.Stores[0] + "/jetstream"); err != nil {
		t.Fatal(err)
	}
	s.Restart(0)
	// The owner finds out from its log monitor. The standby may too, or as it reads or opens the log, and each way must give the same advice.
	for _, p := range []*harness.Process{owner, standby} {
		p.Fails("is missing", "note of it is gone", "restore both")
	}

	s.Serve("A", "--durable", "--branch-only").Stderr.Await(t, "made a new log")
	s.AwaitStatus(true, "warning", "branch A has come back with a new log")
}

func TestGoingOnWithWhatIsLeft(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	deposits(s, "1")
	early := backUp(s, logOfA)
	deposits(s, "1000")
	restore(s, early)
	s.Run("serve", "A", "--durable").Refuses("is damaged", "purge subject txbus.log.register.A")
	s.Stream(register, func(ctx context.Context, stream jetstream.Stream) error {
		return stream.Purge(ctx, jetstream.WithPurgeSubject("txbus.log.register.A"))
	})
	owner := s.Serve("A", "--durable")
	owner.Stderr.Await(t, "goes on as a new log")
	s.Shows("BALANCE A.x", "A.x = 3")
	owner.Stop()
	if again := s.Serve("A", "--durable"); strings.Contains(again.Stderr.String(), "new log") {
		t.Errorf("the next start says: %s", again.Stderr.String())
	}
	s.Shows("BALANCE A.x", "A.x = 3")
}

// An owner has all its state in memory, so it can make up for what is done to its streams.
func TestStreamsMeddledWithWhileServing(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	owner := s.Serve("A", "--durable")
	s.Commits("DEPOSIT A.x 100")

	s.Stream(logOfA, func(ctx context.Context, stream jetstream.Stream) error { return stream.Purge(ctx) })
	owner.Stderr.Await(t, "entries have been removed from the log")
	s.Delete(register)
	harness.Eventually(t, "the entry in the register to be back", func() bool {
		s.AwaitStatus(true)
		return s.Info(register).State.Msgs == 1
	})

	cfg := s.Info(logOfA).Config
	cfg.MaxAge = 10 * harness.Patience
	s.Put(cfg)
	s.AwaitStatus(false, "could drop entries", "max_age")
	if got := s.Try("BEGIN; DEPOSIT A.x 1; COMMIT"); !strings.Contains(got, "ABORTED") || !strings.Contains(got, "max_age") {
		t.Errorf("a commit that could be lost: %s", got)
	}
	cfg.MaxAge = 0
	s.Put(cfg)
	s.AwaitStatus(true)
	owner.Kill()
	s.Serve("A", "--durable")
	s.Shows("BALANCE A.x", "A.x = 100")
}

// Nothing in the streams shows a restore, but a coordinator that has run through it can tell.
func TestRestoreUnderARunningCoordinator(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	deposits(s, "1")
	log, entries := backUp(s, logOfA), backUp(s, register)
	s.Serve()
	deposits(s, "1000")
	deposits(s, "1000")
	restore(s, log, entries)
	s.Serve("A", "--durable", "--branch-only")
	s.AwaitStatus(true, "branch A has come back with an earlier copy of its log")
	s.Shows("BALANCE A.x", "A.x = 3")
}
