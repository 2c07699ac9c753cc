package machines

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/sim"
)

// withKeys starts a branch A with 5,000 keys, a standby and frequent checkpoints.
func withKeys(t *testing.T) *player {
	t.Helper()
	s := newPlayer(t)
	s.play("cluster A durable standby", "config A checkpoint=1000", "crash A2", "crash A", "start A", "wait 1s", "start A2")
	var lines strings.Builder
	for i := range 5000 {
		fmt.Fprintf(&lines, "DEPOSIT A.key%d 1; ", i)
	}
	s.play("t0 BEGIN; "+lines.String()+"COMMIT", "wait 2s")
	return s
}

// commitUntilCheckpoint commits until A has completed one more.
func (s *player) commitUntilCheckpoint() {
	for before := s.node("A").Report(false).Checkpoints; s.node("A").Report(false).Checkpoints == before && s.Err() == nil; {
		s.run("t0 BEGIN; SET A.text " + strings.Repeat("x", 2000) + "; COMMIT")
		s.RunFor(5 * time.Millisecond)
	}
}

// countRestarts counts how often A2 begins to read the log from its start.
func (s *player) countRestarts() *int {
	restarts := 0
	s.JetStream.OnRead = func(p *sim.Process, r *node.LogRequest) {
		if p == s.node("A2") && r.Seq == 1 && r.Limit > 1 {
			restarts++
		}
	}
	return &restarts
}

func TestStandbyFollowsThroughTrims(t *testing.T) {
	s := withKeys(t)
	restarts := s.countRestarts()
	for range 4 {
		first := s.JetStream.Log("A")[0].Seq
		s.play("pause A2 1s")
		s.commitUntilCheckpoint()
		if s.JetStream.Log("A")[0].Seq != first {
			t.Fatal("the owner has trimmed what its standby has yet to read")
		}
		s.play("wait 2s")
		if s.JetStream.Log("A")[0].Seq == first {
			t.Fatal("the owner has not trimmed what its standby has read")
		}
	}
	if got := s.play("stop A", "status A2"); got != "A2: owner" || *restarts != 0 {
		t.Errorf("after %d new starts of its replay: %s", *restarts, got)
	}
}

func TestStandbyThatIsGoneHoldsUpNoTrim(t *testing.T) {
	s := withKeys(t)
	restarts, first := s.countRestarts(), s.JetStream.Log("A")[0].Seq
	s.play("pause A2 6s")
	s.commitUntilCheckpoint()
	s.play("wait 4s")
	if s.JetStream.Log("A")[0].Seq == first {
		t.Fatal("the log is not trimmed")
	}
	if got := s.play("wait 4s", "status A2"); got != "A2: standby with 5001 keys, caught up: true" || *restarts != 1 {
		t.Errorf("after %d new starts of its replay: %s", *restarts, got)
	}
}

func TestStandbyThatIsStuckHoldsUpOneTrim(t *testing.T) {
	s := withKeys(t)
	first := s.JetStream.Log("A")[0].Seq
	s.play("outage A2 1h")
	s.commitUntilCheckpoint()
	s.commitUntilCheckpoint()
	s.play("wait 10ms")
	if s.JetStream.Log("A")[0].Seq == first {
		t.Error("the log grows for as long as a standby does not read it")
	}
}

func TestALogThatIsShortOfRoomIsTrimmedAtOnce(t *testing.T) {
	s := withKeys(t)
	s.play("jetstream room=700000", "wait 6s", "outage A2 1h")
	first := s.JetStream.Log("A")[0].Seq
	s.commitUntilCheckpoint()
	s.play("wait 10ms")
	if s.JetStream.Log("A")[0].Seq == first {
		t.Error("the log keeps entries for a standby, in room that it needs")
	}
}

func TestTakeoverReadsOnlyTheEnd(t *testing.T) {
	for _, how := range []string{"stop A", "crash A"} {
		s := withKeys(t)
		s.commitUntilCheckpoint()
		s.play("wait 2s")
		log := s.JetStream.Log("A")
		s.JetStream.OnRead = func(_ *sim.Process, r *node.LogRequest) {
			if end := log[len(log)-1].Seq; r.Seq < end {
				t.Errorf("%s: the log ended at %d, and the standby reads from %d", how, end, r.Seq)
			}
		}
		if got := s.play(how, "wait 4s", "t1 BEGIN; SUM A.; COMMIT"); got != "t1: COMMIT OK 5000 (count 5000)" {
			t.Errorf("%s: %s", how, got)
		}
	}
}

func TestTheLogOfSlowTransactionsIsRateLimited(t *testing.T) {
	s := newPlayer(t)
	s.play("cluster A", "config c1 slow=1s", "crash c1", "start c1", "wait 3s", "log on")
	queue := func(n int) string {
		s.play("holder BEGIN; SET A.x 0")
		for range n {
			s.run("run BEGIN; SET A.x 1; COMMIT")
		}
		return s.play("wait 2s", "holder COMMIT")
	}
	if lines := strings.Count(queue(25), "slow transaction"); lines != 10 || s.node("c1").Report(false).Slow != 25 {
		t.Errorf("%d lines for %d slow transactions, want 10 for 25", lines, s.node("c1").Report(false).Slow)
	}
	if got := queue(1); !strings.Contains(got, "unlogged=15") {
		t.Errorf("the next line does not count those left out: %s", got)
	}
}
