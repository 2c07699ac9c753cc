package machines

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
)

// A coordinator keeps a snapshot between requests in JSON, which name it by a token.

// story plays the commands of scripts, in a test whose next command depends on a reply.
type story struct{ *player }

func newStory(t *testing.T, commands ...string) story {
	s := story{newScriptPlayer(t)}
	s.play(commands...)
	return s
}

func (s story) expect(command string, wanted ...string) {
	s.t.Helper()
	got := s.play(command)
	for _, want := range wanted {
		if !strings.Contains(got, want) {
			s.t.Errorf("%s: got %q, and no %q", command, got, want)
		}
	}
}

// snapshot begins one, and returns its token.
func (s story) snapshot() string {
	s.t.Helper()
	var answer string
	s.caller().Ask(subjects.Run(), `{"snapshot":"new","ops":[]}`, func(text string) { answer = text })
	s.RunFor(stepTime)
	token := regexp.MustCompile(`"snapshot":"([^"]+)"`).FindStringSubmatch(answer)
	if token == nil {
		s.t.Fatalf("a new snapshot is answered with %q", answer)
	}
	return token[1]
}

func readIn(token, key string) string {
	return fmt.Sprintf(`run {"snapshot":%q,"ops":[{"op":"get","key":%q}]}`, token, key)
}

const (
	fund, move = "t0 BEGIN; DEPOSIT A.x 10; DEPOSIT B.y 10; COMMIT", "t1 BEGIN; WITHDRAW A.x 3; DEPOSIT B.y 3; COMMIT"
	ten, lost  = `"balance":"10"`, `"retryable":false`
)

func TestAKeptSnapshotIsOneInstantThroughAnyCoordinator(t *testing.T) {
	s := newStory(t, "cluster A,B durable", fund)
	token := s.snapshot()
	s.play(move)
	s.play("start c2")
	for i := range 20 { // which reach c2 both before it has heard of c1, and after
		s.expect(readIn(token, []string{"A.x", "B.y"}[i%2]), ten)
		s.play("wait 200ms")
	}
	s.expect(readIn(token, "A.none"), `"code":"not_found"`)
	s.expect(fmt.Sprintf(`run {"each":[{"snapshot":%q,"ops":[{"op":"get","key":"A.x"}]},{"ops":[{"op":"get","key":"A.x"}]}]}`, token), ten, `"balance":"7"`)
	s.expect(fmt.Sprintf(`run {"snapshot":%q,"end_snapshot":true,"ops":[{"op":"get","key":"B.y"}]}`, token), ten)
	s.expect("snapshots", "A 0, B 0")
	s.expect(readIn(token, "A.x"), `"code":"snapshot_too_old"`, lost)
}

func TestKeptSnapshotsHaveLimits(t *testing.T) {
	s := newStory(t, "shrink coord.maxKept 2", "cluster A,B durable", fund)
	s.expect(`run {"snapshot":"new","ops":[{"op":"get","key":"A.none"}]}`, `"code":"not_found"`)
	used, idle := s.snapshot(), s.snapshot()
	s.expect(`run {"snapshot":"new","ops":[]}`, `"code":"busy"`, "keeps 2 snapshots")
	s.play("wait 55s")
	s.expect(readIn(used, "A.x"), ten)
	s.play("wait 10s")
	s.expect(readIn(used, "A.x"), ten)
	s.expect(readIn(idle, "A.x"), `"code":"snapshot_too_old"`, "has not been read for 60 s", lost)
	s.expect("snapshots", "A 1, B 1")
	s.play("wait 5s")
}

func TestAKeptSnapshotIsLostWithItsNodes(t *testing.T) {
	s := newStory(t, "cluster A,B durable standby", fund)
	token := s.snapshot()
	s.play(move, "stop A", "wait 1s")
	s.expect(readIn(token, "A.x"), `"code":"unavailable"`, lost)
	s.expect(readIn(token, "B.y"), ten)
	s.play("start c2", "wait 3s", "crash c1", "wait 4s")
	s.expect(readIn(token, "B.y"), `"code":"unavailable"`, "which kept the snapshot, has gone", lost)
}

func TestACoordinatorThatStopsLetsAReaderFinish(t *testing.T) {
	s := newStory(t, "cluster A,B durable", "config c1 drain=10s", "stop c1", "start c1", "wait 3s", fund)
	token := s.snapshot()
	s.play("start c2", "wait 3s", readIn(token, "A.x"), "stop c1")
	for range 5 {
		s.play("wait 1s")
		s.expect(readIn(token, "B.y"), ten)
	}
	s.play("wait 3s")
	s.expect(readIn(token, "B.y"), "has gone")
}
