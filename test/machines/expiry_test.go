package machines

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/internal/tools/history"
)

// A limited log is filled with keys that expire, and then the stream of changes takes no more. All must go on time, also for
// the next owner, and each one's change must arrive in the end.
func TestKeysExpireWhileTheirChangesCannotBeStored(t *testing.T) {
	const (
		text = "SET A.%[1]d v; EXPIRE A.%[1]d %[2]v"
		hold = "HOLD A.x 1 AS %[1]d; EXPIRE A.%[1]d %[2]v"
	)
	for name, c := range map[string]struct {
		ops       string
		apart     time.Duration
		transfers int // fill the backlog first
	}{
		"text values together": {text, 0, 0}, "text values one by one": {text, 100 * time.Millisecond, 40},
		"holds together": {hold, 0, 40}, "holds one by one": {hold, 100 * time.Millisecond, 0},
	} {
		t.Run(name, func(t *testing.T) {
			s := newPlayer(t)
			s.play("jetstream room=65536", "cluster A durable history", "t BEGIN; OPEN A.x FLOOR -9000000000000; DEPOSIT A.x 9000000000000; HOLD A.x 5000000000000 AS kept; COMMIT")
			due, keys := s.Now()+10*time.Minute, 0
			for refusals := 0; refusals < 3; {
				life := (due + time.Duration(keys)*c.apart - s.Now()).Round(time.Millisecond)
				if s.play("t BEGIN; "+fmt.Sprintf(c.ops, keys, life)+"; COMMIT") == "t: COMMIT OK" {
					keys, refusals = keys+1, 0
				} else {
					refusals++
					s.play("wait 2s")
				}
			}
			if keys < 200 || s.Now() > due {
				t.Fatalf("the log takes %d keys, by %v", keys, s.Now())
			}
			s.play("stream changes full=1h")
			for i := range c.transfers {
				s.play(fmt.Sprintf("t BEGIN; DEPOSIT A.x %d; COMMIT", i+1))
			}
			for _, gone := range []int{keys / 2, keys} {
				s.RunFor(max(due+time.Duration(gone)*c.apart+2*time.Second-s.Now(), 0))
				if left := s.node("A").Report(false).Expiring; left > keys-gone {
					t.Fatalf("%d of %d keys are left, when %d are due", left, keys, gone)
				}
			}
			for _, owner := range []string{"first", "next"} {
				r := s.node("A").Report(false)
				got := s.play(fmt.Sprintf("t BEGIN; GET A.%d; COMMIT", keys-1)) + s.play("t BEGIN; BALANCE A.x; PUBLISH e "+owner+"; COMMIT")
				if r.Expiring != 0 || r.Keys != 2 || r.Trouble != "" || !strings.Contains(got, "not found") || !strings.Contains(got, "COMMIT OK") {
					t.Fatalf("the %s owner has %d of %d keys left, and the trouble %q. Readers get %q", owner, r.Expiring, keys, r.Trouble, got)
				}
				s.play("crash A", "start A", "wait 2s")
			}
			s.play("stream changes full=0s", "wait 5s")
			all, err := s.JetStream.Changes("A")
			gone := map[string]int{}
			for _, c := range all {
				if c.Deleted {
					gone[c.Key]++
				}
			}
			err = cmp.Or(err, history.CheckChanges(nil, "A", all), history.CheckNumbers(all))
			if err != nil || len(gone) != keys {
				t.Errorf("the stream has %d of %d expiries: %v", len(gone), keys, err)
			}
			if got := s.play("t BEGIN; SET A.new v; COMMIT"); got != "t: COMMIT OK" {
				t.Errorf("in the end a writer gets %q", got)
			}
		})
	}
}
