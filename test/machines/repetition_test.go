package machines

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// These tests repeat a step too often for a script.

func TestSnapshotsHaveALimitOnTheirNumber(t *testing.T) {
	s := newPlayer(t)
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
	s := newPlayer(t)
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

// expiring returns a transaction that sets so many keys, all due after a time.
func expiring(first, keys int, after string) string {
	var lines strings.Builder
	for i := first; i < first+keys; i++ {
		fmt.Fprintf(&lines, "SET A.k/%d v; EXPIRE A.k/%[1]d %s; ", i, after)
	}
	return "t0 BEGIN; " + lines.String() + "COMMIT"
}

func TestKeysThatAreDueTogetherGoAnAppendAtATime(t *testing.T) {
	s := newPlayer(t)
	s.play("cluster A durable", expiring(0, 5000, "1s"), "wait 800ms", "outage A 1s", "wait 500ms")
	if r := s.node("A").Report(false); r.Expired != 512 {
		t.Errorf("%d keys have expired while the log is stuck on the first batch", r.Expired)
	}
	s.play("wait 2s")
	if r := s.node("A").Report(false); r.Expired != 5000 || r.Keys != 0 {
		t.Errorf("%d keys have expired, and %d are left", r.Expired, r.Keys)
	}
}

// To expire keys takes room too, and must not use up what the checkpoint needs that frees it.
func TestExpiryEmptiesAFullLog(t *testing.T) {
	s := newPlayer(t)
	s.play("jetstream room=65536", "cluster A durable")
	keys := 0
	for keys < 5000 && s.play(expiring(keys, 20, "1m")) == "t0: COMMIT OK" {
		keys += 20
	}
	s.play("pause A 1m", "wait 90s")
	if r := s.node("A").Report(false); keys == 5000 || r.Expired != uint64(keys) || s.JetStream.Refused > 0 {
		t.Errorf("%d of %d keys have expired, and %d appends were refused", r.Expired, keys, s.JetStream.Refused)
	}
}

// Only so many expiries may wait for locks at once. The scan is in the way of more keys than that, and must count as one.
func TestAScanKeepsNoOtherKeyFromExpiring(t *testing.T) {
	s := newPlayer(t)
	s.play("cluster A", expiring(0, 1100, "200ms"), "t0 BEGIN; SET A.lease v; EXPIRE A.lease 300ms; COMMIT", "t1 BEGIN; SUM A.k/", "t2 BEGIN; GET A.lease")
	if got := s.play("wait 200ms", "locks"); !strings.Contains(got, "A.lease: tx4@c1 (shared, running) <- expiry") || strings.Count(got, "expiry") != 2 {
		t.Errorf("the locks are %.300s", got)
	}
}
