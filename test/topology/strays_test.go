package topology

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/test/internal/harness"
)

// stranger returns a function that has a message stored, and returns when it is.
func stranger(t *testing.T, s *harness.Environment) func(subject, text string, header ...string) {
	conn := harness.Connect(t, s.URL())
	return func(subject, text string, header ...string) {
		t.Helper()
		msg := &nats.Msg{Subject: subject, Data: []byte(text), Header: nats.Header{}}
		for i := 0; i < len(header); i += 2 {
			msg.Header.Set(header[i], header[i+1])
		}
		if ack := must(conn.RequestMsg(msg, harness.Patience)); bytes.Contains(ack.Data, []byte("error")) {
			t.Fatalf("%s: %s", subject, ack.Data)
		}
	}
}

func TestStraysOnALog(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	owner, publish := s.Serve("A", "--durable"), stranger(t, s)
	s.Commits("DEPOSIT A.x 100")
	standby := s.Serve("A", "--durable")
	publish("txbus.log.A", "hello")
	s.AwaitStatus(true, "warning: branch A: 1 messages on txbus.log.A")
	owner.Stderr.Await(t, "not txbus's")

	before := s.Info(logOfA).State.LastSeq
	conn := harness.Connect(t, s.URL())
	must(0, conn.PublishRequest("$JS.API.INFO", "txbus.log.A", nil))
	harness.Eventually(t, "JetStream's answer in the log", func() bool { return s.Info(logOfA).State.LastSeq > before })
	publish("txbus.log.A", "", "Status", "404")
	publish("txbus.log.A", "x", "Nats-Stream", "OTHER", "Nats-Sequence", "1")
	publish("txbus.log.A", strings.Repeat("x", 1_000_000))
	for range 300 {
		publish("txbus.log.A", "")
	}
	s.Commits("DEPOSIT A.x 1")
	s.AwaitStatus(true, "305 messages", "caught up")

	owner.Kill()
	publish("txbus.log.A", "during the takeover")
	s.Shows("BALANCE A.x", "A.x = 101")
	standby.Stop()
	publish("txbus.log.A", "while it is down")
	s.Serve("A", "--durable")
	s.Commits("DEPOSIT A.x 1")
	s.Shows("BALANCE A.x", "A.x = 102")
}

func TestStraysBeforeALogsFirstEntry(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	s.Put(handMadeLog())
	s.Put(handMadeRegister())
	publish := stranger(t, s)
	publish("txbus.log.A", "hello")
	publish("txbus.log.register.A", "hello")
	survivesRestart(s)
}

func TestAStrayInPlaceOfARegisterEntry(t *testing.T) {
	t.Parallel()
	for _, text := range []string{"hello", "", "0", "4200"} {
		t.Run(fmt.Sprintf("%q", text), func(t *testing.T) {
			t.Parallel()
			s := start(t, jetStream(t, ""))
			owner, publish := s.Serve("A", "--durable"), stranger(t, s)
			s.Commits("DEPOSIT A.x 100")
			log := logIdentity(s)
			publish("txbus.log.register.A", text)
			harness.Eventually(t, "the entry to be back", func() bool { return s.Run("status").Wait() == 0 && entryOfA(s) == log })
			owner.Stop()

			publish("txbus.log.register.A", text)
			coordinator := s.Serve()
			s.AwaitStatus(false, "branch A has no owner")
			coordinator.Stop()
			s.Serve("A", "--durable")
			s.Shows("BALANCE A.x", "A.x = 100")
			s.AwaitStatus(true, log)
		})
	}
}

func TestStraysNeitherAddBranchesNorForgetThem(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	owner, publish := s.Serve("A", "--durable"), stranger(t, s)
	s.Commits("DEPOSIT A.x 100")
	tombstone := "txbus.log.register.forgotten-A-" + logIdentity(s)
	for _, subject := range []string{"txbus.log.register.Z", "txbus.log.register.junk", tombstone} {
		publish(subject, "hello")
	}
	s.AwaitStatus(true, "has 3 messages that are not txbus's")
	s.Run("export").Succeeds()
	s.Serve("Z", "--durable")
	owner.Stop()
	s.Serve("A", "--durable", "--branch-only").Stop()

	// Nor does one bring back a branch that is forgotten.
	s.Run("forget", "A", "--yes").Succeeds()
	publish(tombstone, "hello")
	s.Run("serve", "A", "--durable").Refuses("given up with txbus forget")
	s.AwaitStatus(true)
	publish(tombstone, "forgotten")
	publish("txbus.log.register.A", "hello")
	s.Run("serve", "A", "--durable").Fails("given up with txbus forget")
}

func TestAStrayInPlaceOfARegisterEntryKeepsNoBranchFromBeingForgotten(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	s.Serve("B", "--durable")
	owner, publish := s.Serve("A", "--durable"), stranger(t, s)
	s.Commits("DEPOSIT A.x 100")
	s.AwaitStatus(true)
	owner.Stop()
	publish("txbus.log.register.A", "hello")
	s.Run("forget", "A", "--yes").Succeeds()
	s.AwaitStatus(true, "has 1 messages that are not txbus's")

	// Its tombstone says nothing of the branch's next log.
	s.Delete(logOfA)
	owner = s.Serve("A", "--durable")
	s.Commits("DEPOSIT A.x 1")
	owner.Stop()
	publish("txbus.log.register.A", "hello")
	s.Serve("C", "--durable")
	s.AwaitStatus(false, "branch A has no owner")
	if said := s.Run("status", "--json"); said.Wait() == 0 || strings.Contains(said.Stdout.String(), "messages that are not txbus's") {
		t.Errorf("the register does not list A: %s", said.Stdout.String())
	}
}

// logIdentity returns that of A, once it serves.
func logIdentity(s *harness.Environment) string {
	s.AwaitStatus(true)
	return entryOfA(s)
}

func entryOfA(s *harness.Environment) (identity string) {
	s.Stream(register, func(ctx context.Context, stream jetstream.Stream) error {
		entry, err := stream.GetLastMsgForSubject(ctx, "txbus.log.register.A")
		if err == nil {
			identity = entry.Header.Get("Txbus-Log")
		}
		return err
	})
	return identity
}
