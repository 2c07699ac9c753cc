package e2e

import (
	"testing"
)

func TestReadOnlyLines(t *testing.T) {
	t.Parallel()
	c := up(t)
	says(t, c.feed(t, "BEGIN; DEPOSIT A.acct/x 10; DEPOSIT A.acct/y 5; SET A.acct/t 7; COMMIT"), "OK; OK; OK; OK; COMMIT OK")
	writer := c.begin(t)
	writer.Ask("DEPOSIT A.acct/x 1", "OK")
	for _, step := range []string{"--step", "--step=false"} {
		says(t, c.feed(t, "begin read  only; SUM a.acct/; SUM B.; SCAN-REVERSE A.acct/; COMMIT", step),
			"OK; A.acct/ = 15; B. = 0; A.acct/y = 5; A.acct/x = 10; A.acct/t = 7; OK; COMMIT OK")
		p := c.feed(t, "BEGIN READ ONLY; BALANCE A.acct/y; SET A.t x; COMMIT", step)
		p.Fails("line 3", "read-only")
		if got := p.Stdout.String(); got != unfold("OK; A.acct/y = 5; ABORTED") {
			t.Errorf("%s: a write gets %q", step, got)
		}
	}
	reader := c.client(t)
	reader.Ask("BEGIN READ ONLY", "OK")
	writer.Ask("COMMIT", "COMMIT OK")
	reader.Ask("BALANCE A.acct/x", "A.acct/x = 10")
	reader.Kill()
	c.AwaitQuiet(t, upNodes)
}

func TestLocksShowsARange(t *testing.T) {
	t.Parallel()
	c := up(t)
	scanner, tap := c.begin(t), c.tap(t, "--key", "A.room/1")
	scanner.Ask("SUM A.room/", "A.room/ = 0")
	tap.Stdout.Await(t, "SUM room/")
	says(t, c.feed(t, "BEGIN; DEPOSIT A.roof 1; COMMIT"), "OK; OK; COMMIT OK")
	inside := c.feed(t, "BEGIN; DEPOSIT A.room/1 1; COMMIT")
	c.AwaitWaiters(t, upNodes, 1)
	matchesAll(t, c.txbus(t, "locks").Succeeds(), `^A\.room/ \(every key\) +tx\S+ +shared .*holds`, `^A\.room/1 +tx\S+ +exclusive .*waits for tx`)
	scanner.Ask("COMMIT", "COMMIT OK")
	says(t, inside, "OK; OK; COMMIT OK")
}
