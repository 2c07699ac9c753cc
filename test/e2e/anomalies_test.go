package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

// An anomaly is an interleaving of two transactions on A.x = 10 and B.y = 20. Each of its results is what the two
// clients print after BEGIN, and then the balances. Every one is that of a serial run.
type anomaly struct {
	steps string
	// Under wound-wait with transaction 1 older, and with 2 older; and with detection, where age does not count.
	older1, older2, detect string
}

var anomalies = map[string]anomaly{
	"dirty write": {
		steps:  "1 DEPOSIT A.x 1; 2 DEPOSIT A.x 100; 1 DEPOSIT B.y 1; 1 COMMIT; 2 DEPOSIT B.y 100; 2 COMMIT",
		older1: "OK, OK, COMMIT OK | OK, OK, COMMIT OK | 111, 121",
		older2: "OK, ABORTED | OK, OK, COMMIT OK | 110, 120",
		detect: "OK, OK, COMMIT OK | OK, OK, COMMIT OK | 111, 121",
	},
	"aborted read": {
		steps:  "1 DEPOSIT A.x 1; 1 DEPOSIT B.y 1; 2 BALANCE A.x; 1 ABORT; 2 BALANCE B.y; 2 COMMIT",
		older1: "OK, OK, ABORTED | 10, 20, COMMIT OK | 10, 20",
		older2: "OK, OK, ABORTED | 10, 20, COMMIT OK | 10, 20",
		detect: "OK, OK, ABORTED | 10, 20, COMMIT OK | 10, 20",
	},
	"intermediate read": {
		steps:  "1 DEPOSIT A.x 100; 2 BALANCE A.x; 1 WITHDRAW A.x 99; 1 DEPOSIT B.y 1; 1 COMMIT; 2 BALANCE B.y; 2 COMMIT",
		older1: "OK, OK, OK, COMMIT OK | 11, 21, COMMIT OK | 11, 21",
		older2: "OK, ABORTED | 10, 20, COMMIT OK | 10, 20",
		detect: "OK, OK, OK, COMMIT OK | 11, 21, COMMIT OK | 11, 21",
	},
	"circular flow": {
		steps:  "1 DEPOSIT A.x 1; 2 DEPOSIT B.y 2; 1 BALANCE B.y; 2 BALANCE A.x; 1 COMMIT; 2 COMMIT",
		older1: "OK, 20, COMMIT OK | OK, ABORTED | 11, 20",
		older2: "OK, ABORTED | OK, 10, COMMIT OK | 10, 22",
		detect: "OK, 20, COMMIT OK | OK, ABORTED | 11, 20",
	},
	// Also two readers who both promote.
	"lost update": {
		steps:  "1 BALANCE A.x; 2 BALANCE A.x; 1 WITHDRAW A.x 10; 2 WITHDRAW A.x 10; 1 DEPOSIT B.y 1; 2 DEPOSIT B.y 2; 1 COMMIT; 2 COMMIT",
		older1: "10, OK, OK, COMMIT OK | 10, ABORTED | 0, 21",
		older2: "10, ABORTED | 10, OK, OK, COMMIT OK | 0, 22",
		detect: "10, OK, OK, COMMIT OK | 10, ABORTED | 0, 21",
	},
	"read skew": {
		steps:  "1 BALANCE A.x; 2 WITHDRAW A.x 5; 2 DEPOSIT B.y 5; 2 COMMIT; 1 BALANCE B.y; 1 COMMIT",
		older1: "10, 20, COMMIT OK | OK, OK, COMMIT OK | 5, 25",
		older2: "10, ABORTED | OK, OK, COMMIT OK | 5, 25",
		detect: "10, 20, COMMIT OK | OK, OK, COMMIT OK | 5, 25",
	},
	"write skew": {
		steps:  "1 BALANCE A.x; 1 BALANCE B.y; 2 BALANCE A.x; 2 BALANCE B.y; 1 WITHDRAW A.x 10; 2 WITHDRAW B.y 20; 1 COMMIT; 2 COMMIT",
		older1: "10, 20, OK, COMMIT OK | 10, 20, ABORTED | 0, 20",
		older2: "10, 20, ABORTED | 10, 20, OK, COMMIT OK | 10, 0",
		detect: "10, 20, OK, COMMIT OK | 10, 20, ABORTED | 0, 20",
	},
}

func testAnomalies(t *testing.T, c *cluster) {
	for name, a := range anomalies {
		for older, want := range []string{a.older1, a.older2} {
			if c.detect {
				want = a.detect
			}
			t.Run(fmt.Sprintf("%s/%d is older", name, older+1), func(t *testing.T) {
				if got := interleave(t, c, a.steps, older); got != want {
					t.Errorf("got  %s\nwant %s", got, want)
				}
			})
		}
	}
}

func interleave(t *testing.T, c *cluster, steps string, older int) string {
	key := c.fresh()
	says(t, c.feed(t, key("BEGIN; DEPOSIT A.x$ 10; DEPOSIT B.y$ 20; COMMIT")), "OK; OK; OK; COMMIT OK")
	var clients [2]*harness.Process
	clients[older] = c.begin(t, "--many")
	clients[1-older] = c.begin(t, "--many")
	sent := [2]int{1, 1}
	for step := range strings.SplitSeq(strings.NewReplacer("A.x", key("A.x$"), "B.y", key("B.y$")).Replace(steps), "; ") {
		i := int(step[0] - '1')
		clients[i].Send(step[2:])
		sent[i]++
		harness.Eventually(t, "the effects of "+step, func() bool { return settled(t, c, clients, sent) })
	}
	audit := c.feed(t, key("BEGIN; BALANCE A.x$; BALANCE B.y$; COMMIT"))
	audit.Succeeds()
	var results []string
	for _, lines := range [][]string{clients[0].Stdout.Lines()[1:], clients[1].Stdout.Lines()[1:], audit.Stdout.Lines()[1:3]} {
		results = append(results, strings.NewReplacer(key("A.x$ = "), "", key("B.y$ = "), "").Replace(strings.Join(lines, ", ")))
	}
	return strings.Join(results, " | ")
}

// settled reports whether nothing more will happen before the next line: every line has its reply, but for those of
// a client that waits for the other, which is open and has not been wounded.
func settled(t *testing.T, c *cluster, clients [2]*harness.Process, sent [2]int) bool {
	behind, open := 0, 0
	for i, p := range clients {
		if lines := p.Stdout.Lines(); !slices.Contains(lines, "ABORTED") && !slices.Contains(lines, "COMMIT OK") {
			open++
			if len(lines) < sent[i] {
				behind++
			}
		}
	}
	waiters, holders := 0, map[string]bool{}
	for _, r := range c.Reports(t, nodes) {
		for _, lock := range r.Locks {
			waiters += len(lock.Waiters)
			for _, p := range slices.Concat(lock.Holders, lock.Waiters) {
				holders[p.Txn] = true
				if p.State == "wounded" {
					return false
				}
			}
		}
	}
	// A victim's locks go just before its client hears, so a client that has had replies must hold some.
	working := 0
	for i := range clients {
		if sent[i] > 1 {
			working++
		}
	}
	return waiters == behind && (behind == 0 || behind < open) && len(holders) == working-(2-open)
}
