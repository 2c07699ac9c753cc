package machines

import (
	"testing"
	"time"
)

func TestLargeReadsWaitWhileRepliesAreUnsent(t *testing.T) {
	s := newPlayer(t)
	s.cluster.build([]string{"A"}, "")
	s.RunFor(time.Second)
	answers := map[string]string{}
	s.node("c1").SetUnsent(32 << 20)
	for _, line := range []string{"SCAN A.", "DEPOSIT A.x 1"} {
		s.caller().Ask(subjects.Run(), "BEGIN\n"+line+"\nCOMMIT", func(text string) { answers[line] = text })
	}
	s.RunFor(time.Second)
	if len(answers) != 1 || answers["DEPOSIT A.x 1"] == "" {
		t.Fatalf("while NATS takes nothing, the answers are %q", answers)
	}
	s.node("c1").SetUnsent(0)
	s.RunFor(time.Second)
	if answers["SCAN A."] != "OK\nA.x = 1\nOK\nCOMMIT OK" {
		t.Errorf("afterwards the answers are %q", answers)
	}
}
