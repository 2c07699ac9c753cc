package machines

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// These stories repeat a step too often for a script.

func (s *stage) play(commands ...string) (lastOutput string) {
	for _, command := range commands {
		s.output = nil
		s.run(command)
		s.RunFor(stepTime)
	}
	return strings.Join(s.output, "\n")
}

func TestSnapshotsHaveALimitOnTheirNumber(t *testing.T) {
	s := newStage(t)
	s.play("cluster A")
	for range 1024 {
		s.run("r1 BEGIN READ ONLY")
		s.RunFor(5 * time.Millisecond)
	}
	if got := s.play("r2 BEGIN READ ONLY; SUM A.; COMMIT"); got != "r2: ABORTED busy: branch A keeps 1024 snapshots already" {
		t.Errorf("one more gets %q", got)
	}
	if got := s.play("r1 COMMIT", "r2 BEGIN READ ONLY; SUM A.; COMMIT"); got != "r2: COMMIT OK 0 (count 0)" {
		t.Errorf("after one has ended, the next gets %q", got)
	}
}

// readAfterPlainCommits plays commands, then so many plain-text commits on A, then more commands. It returns what a snapshot
// then gives for B.y.
func readAfterPlainCommits(t *testing.T, before []string, commits int, after []string) string {
	s := newStage(t)
	s.play("cluster A,B", "t0 BEGIN; DEPOSIT B.y 10; COMMIT")
	s.play(before...)
	for i := range commits {
		s.run(fmt.Sprint("plain A q", i, " DEPOSIT other", i, " 1"))
		s.RunFor(time.Millisecond)
		s.run(fmt.Sprint("plain A q", i, " COMMIT"))
	}
	return s.play(append(after, "r1 BEGIN READ ONLY; BALANCE B.y; COMMIT")...)
}

func TestSnapshotOfForgottenPlainCommit(t *testing.T) {
	half := []string{"plain A p1 DEPOSIT x 3", "plain B p1 DEPOSIT y 3", "plain B p1 PREPARE", "plain A p1 COMMIT"}
	if got := readAfterPlainCommits(t, half, 4200, nil); !strings.Contains(got, "ABORTED unavailable") {
		t.Errorf("A has committed p1 and forgotten it, and the reader gets %q", got)
	}
}

// All that A has forgotten is from before p1 was prepared.
func TestSnapshotBesideBusyPlainBranch(t *testing.T) {
	if got := readAfterPlainCommits(t, nil, 4200, []string{"plain B p1 DEPOSIT y 3", "plain B p1 PREPARE"}); got != "r1: COMMIT OK 10" {
		t.Errorf("the reader gets %q", got)
	}
}
