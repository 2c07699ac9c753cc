package promises

import (
	"encoding/binary"
	"encoding/json"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/once"
	"github.com/txbus/txbus/test/sim"
)

// past sets the simulator's clocks back, so that the fixture's times are before those of any test.
const past = -10 * 365 * 24 * time.Hour

// story plays the life of the deployment that the fixture of format 2 is a copy of.
type story struct {
	*sim.World
	client   *sim.Client
	branches map[string]*sim.Process
	gone     bus.FencingToken // the log that has been forgotten
}

func op(verb bus.Verb, key string, amount int64, text string) bus.Op {
	return bus.Op{Verb: verb, Branch: key[:1], Name: key[2:], Text: text}.WithNumber(amount)
}

func pay(amount int64, more ...bus.Op) []bus.Op {
	return append([]bus.Op{op(bus.Withdraw, "A.alice", amount, ""), op(bus.Credit, "B.bob", amount, "")}, more...)
}

func publish(text string) bus.Op {
	return bus.Op{Verb: bus.Publish, Name: "order.paid", Text: "H: v\n\n" + text}
}

func memo(text string) bus.Op { return bus.Op{Verb: bus.Memo, Text: text} }

func (s *story) start(name string) {
	cfg := branch.Config{Name: name, Durable: true, KeyLifetime: forever, History: forever}
	s.branches[name] = s.StartBranch(&sim.Host{Name: name, Skew: past}, cfg)
}

func (s *story) run(ops ...bus.Op) {
	s.client.Begin(0).Submit(bus.EndCommit, ops...)
	s.RunFor(200 * time.Millisecond)
}

func (s *story) plain(lines ...string) {
	for _, line := range lines {
		s.branches["A"].Forge(&node.Packet{Subject: "branch.A.ops", Reply: "_INBOX.plain", Data: []byte(line)})
		s.RunFor(50 * time.Millisecond)
	}
}

// drop loses the messages of transactions that match, from now on.
func (s *story) drop(matches func(to string, p *node.Packet) bool) {
	s.Net.Intercept = func(_, to *sim.Process, p *node.Packet, _ func()) bool { return matches(to.Name, p) }
}

// writeLog2Fixture leaves the trimmed log of A, and the whole ones of B and C. Between them they have every kind of item,
// record, action and part. All events are A's, since those of two branches have no set order.
func writeLog2Fixture(t *testing.T) {
	s := &story{World: sim.NewWorld(1), branches: map[string]*sim.Process{}}
	s.MaxPayload = 2 * bus.MinPayload
	s.JetStream.Skew = past
	for _, name := range []string{"A", "B", "C", "D"} {
		s.start(name)
	}
	s.StartCoordinator(&sim.Host{Name: "c", Skew: past}, coord.Config{Label: "old"})
	s.client = s.StartClient(&sim.Host{Name: "client", Skew: past}, false)
	s.RunFor(time.Second)
	s.restoreACopy()
	s.loseAVote()
	s.reachACheckpoint()
	s.goOnIntoDoubt()
	check(t, s.Err())

	data, err := json.MarshalIndent(s.streams(t), "", " ")
	check(t, err)
	check(t, os.WriteFile(log2Fixture, append(data, '\n'), 0o600))
}

// restoreACopy has C find changes in the stream that its log lacks, so that it gives its own new numbers.
func (s *story) restoreACopy() {
	s.run(op(bus.Deposit, "C.carol", 1, ""))
	restore := s.JetStream.Save("C")
	s.run(op(bus.Deposit, "C.carol", 20, ""))
	s.RunFor(2 * time.Second)
	s.branches["C"].Crash()
	restore()
	s.JetStream.Shared[node.Changes].MuteUntil = s.Now() + 6*time.Second
	s.start("C")
	s.RunFor(5 * time.Second)
	s.run(op(bus.Deposit, "C.carol", 300, ""))
	s.RunFor(5 * time.Second)
}

// loseAVote has C give up a transaction, since D is forgotten.
func (s *story) loseAVote() {
	s.drop(func(_ string, p *node.Packet) bool { return strings.HasSuffix(p.Subject, ".inbox") })
	s.run(op(bus.Deposit, "C.carol", 4000, ""), op(bus.Deposit, "D.dave", 1, ""))
	s.branches["D"].Crash()
	s.gone = s.JetStream.Forget("D")
	s.RunFor(30 * time.Second)
	s.Net.Intercept = nil
	s.RunFor(10 * time.Second)
}

// reachACheckpoint gives A every kind of state, with events and changes both stored and not, and then a checkpoint.
func (s *story) reachACheckpoint() {
	s.run(op(bus.Open, "A.world", bus.NoFloor, ""), op(bus.Open, "A.alice", -500, ""), op(bus.Open, "B.bob", 0, ""), op(bus.Open, "A.closed", 0, ""))
	s.run(op(bus.Withdraw, "A.world", 1000, ""), op(bus.Credit, "A.alice", 1000, ""), publish("stored"))
	s.run(op(bus.Close, "A.closed", 0, ""))
	s.RunFor(2 * time.Second)
	for i := range s.JetStream.Shared {
		s.JetStream.Shared[i].FullUntil = forever
	}
	s.run(op(bus.Hold, "A.alice", 20, "auth"), op(bus.Expire, "A.auth", int64(48*time.Hour), ""), op(bus.Set, "A.gone", 0, "x"))
	s.run(once.At("A", "rent", "", pay(100, op(bus.Balance, "A.alice", 0, "")))...)
	s.run(append([]bus.Op{publish("in the checkpoint")}, pay(1, memo("in the checkpoint"))...)...)
	s.plain("done DEPOSIT till 5", "done PUBLISH order.paid plain", "done COMMIT", "open DEPOSIT drawer 6", "open PREPARE")
	s.branches["A"].Crash()
	// This owner writes a checkpoint at once, and the next one leaves it be.
	s.branches["A"] = s.StartBranch(&sim.Host{Name: "A", Skew: past}, branch.Config{Name: "A", Durable: true, SnapshotAfter: 1})
	s.RunFor(6 * time.Second)
	s.branches["A"].Crash()
	s.start("A")
	s.RunFor(6 * time.Second)
}

// goOnIntoDoubt ends with two transactions in doubt: one with both votes, and one with A's alone.
func (s *story) goOnIntoDoubt() {
	s.run(op(bus.Set, "A.brief", 0, "x"), op(bus.Expire, "A.brief", int64(time.Second), ""), op(bus.Delete, "A.gone", 0, ""),
		op(bus.Hold, "A.alice", 3, "lapsed"), op(bus.Expire, "A.lapsed", int64(time.Second), ""))
	s.run(op(bus.Set, "B.émoji/🙂", 0, "\xff\x00"), op(bus.Hold, "B.bob", 7, "auth"), op(bus.Hold, "B.bob", 9, "taken"))
	s.run(op(bus.Expire, "B.émoji/🙂", int64(24*time.Hour), ""), op(bus.Capture, "B.taken", 8, ""), op(bus.Credit, "A.world", 8, ""))
	s.run(once.At("B", "order", "a teapot", pay(2, op(bus.Get, "B.auth", 0, ""), op(bus.Sum, "A.ti", 0, ""), op(bus.Scan, "B.b", 0, "")))...)
	s.run(op(bus.Credit, "B.bob", 1, ""), op(bus.Withdraw, "A.alice", 5000, ""))
	s.run(op(bus.Renumber, "B.", 2e15, ""))
	s.RunFor(3 * time.Second)
	s.drop(func(_ string, p *node.Packet) bool {
		frame, err := new(bus.Decoder).Decode(p.Data)
		return err == nil && frame.Messages[0].State == bus.Prepared
	})
	s.run(pay(7, op(bus.Scan, "A.room/", 0, ""), publish("in doubt"), memo("in doubt"))...)
	s.drop(func(to string, p *node.Packet) bool { return strings.HasSuffix(p.Subject, ".inbox") || to == "B" })
	s.run(op(bus.Withdraw, "A.world", 500, ""), op(bus.Deposit, "B.never", 500, ""))
}

// streams returns what JetStream would hold. The simulator has no messages for the register, so those are made here.
func (s *story) streams(t *testing.T) (streams []storedStream) {
	register := storedStream{Name: "TXBUS-REGISTER", Subject: "txbus.log.register.*"}
	put := func(token string, log uint64, text string) {
		m := node.Publication{Seq: uint64(len(register.Messages) + 1), Subject: "txbus.log.register." + token, Data: []byte(text)}
		if log != 0 {
			m.Header = nats.Header{"Txbus-Log": {node.LogName(log)}}
		}
		register.Messages = append(register.Messages, m)
	}
	found := census{}
	for _, name := range []string{"A", "B", "C"} {
		entries := s.JetStream.Log(name)
		found.addLog(t, entries)
		log := storedStream{Name: "TXBUS~" + name, Subject: "txbus.log." + name}
		for _, e := range entries {
			log.Messages = append(log.Messages, node.Publication{Seq: e.Seq, Subject: log.Subject, Data: e.Data})
		}
		streams = append(streams, log)
		last := entries[len(entries)-1]
		put(name, binary.BigEndian.Uint64(last.Data[identityAt:]), strconv.FormatUint(last.Seq, 10))
	}
	if missing := found.lacks(); len(missing) > 0 || streams[0].Messages[0].Seq == 1 {
		t.Fatalf("the logs lack %q, or A's has not been trimmed", missing)
	}
	put("D", s.gone.Log, "1")
	put("forgotten-D-"+node.LogName(s.gone.Log), 0, "forgotten")
	return append(streams, register, s.shared(node.Events, "TXBUS-EVENTS", "txbus.events.>"), s.shared(node.Changes, "TXBUS-CHANGES", "txbus.changes.*"))
}

func (s *story) shared(which node.Stream, name, subject string) storedStream {
	stream := storedStream{Name: name, Subject: subject}
	for _, m := range s.JetStream.Shared[which].Ever {
		stream.Messages = append(stream.Messages, m.Publication)
	}
	return stream
}
