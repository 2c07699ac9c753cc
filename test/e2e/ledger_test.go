package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestLedgerLines(t *testing.T) {
	t.Parallel()
	for _, step := range []string{"--step", "--step=false"} {
		c := up(t)
		tap := c.tap(t, "--key", "A.auth")
		for _, lines := range [][2]string{
			{"BEGIN; OPEN A.x FLOOR -500; OPEN B.world FLOOR NONE; OPEN B.shop; WITHDRAW B.world 100; CREDIT A.x 100; COMMIT", "OK; OK; OK; OK; OK; OK; COMMIT OK"},
			{"BEGIN; HOLD A.x 30 AS auth; EXPIRE A.auth 15m; AVAILABLE A.x; SCAN A.; COMMIT", "OK; OK; OK; A.x = 70; A.auth = 30 held on A.x; A.x = 100; OK; COMMIT OK"},
			{"BEGIN; WITHDRAW A.x 571; COMMIT", "OK; OK; ABORTED"},
			{"BEGIN; CREDIT A.y 1; COMMIT", "OK; NOT FOUND, ABORTED"},
			{"BEGIN; OPEN A.x; COMMIT", "OK; ABORTED"},
			{"BEGIN; CLOSE A.x; COMMIT", "OK; ABORTED"},
			{"BEGIN; CAPTURE A.auth 31; COMMIT", "OK; ABORTED"},
			{"BEGIN ONCE-AT B.k; CAPTURE A.auth 25; CREDIT B.shop 25; BALANCE A.x; SCAN B.s; COMMIT", "OK; OK; OK; A.x = 75; B.shop = 25; OK; COMMIT OK"},
			{"BEGIN; WITHDRAW A.x 75; CREDIT B.world 75; CLOSE A.x; SUM B.; COMMIT", "OK; OK; OK; OK; B. = 0; COMMIT OK"},
			{"BEGIN ONCE-AT B.k; CAPTURE A.auth 25; CREDIT B.shop 25; BALANCE A.x; SCAN B.s; COMMIT", "OK; A.x = 75; B.shop = 25; OK; ALREADY COMMITTED"},
			{"BEGIN; RELEASE A.auth; COMMIT", "OK; NOT FOUND, ABORTED"},
			{"BEGIN; EXPIRE A.auth 1s; COMMIT", "OK; NOT FOUND, ABORTED"},
		} {
			says(t, c.feed(t, lines[0], step), lines[1])
		}
		tap.Stdout.Await(t, "HOLD x 30 AS auth")
		c.feed(t, "BEGIN ONCE-AT B.k FINGERPRINT other; CREDIT B.shop 1; COMMIT").Fails("idempotency key reused: key B.k")
	}
}

var timeLeft = regexp.MustCompile(`(1h0m0|59m[\d.]+|5\dm[\d.]+)s`)

func TestEveryCopyCarriesTheLedger(t *testing.T) {
	t.Parallel()
	const payment = "BEGIN ONCE-AT C.k; WITHDRAW B.world 9223372036854775807; WITHDRAW B.world 1; BALANCE A.x; COMMIT"
	from, dir := up(t), t.TempDir()
	from.feed(t, "BEGIN; OPEN A.x FLOOR -50; WITHDRAW A.x 5; OPEN B.world FLOOR NONE; DEPOSIT A.plain 7; HOLD A.x 30 AS auth; EXPIRE A.auth 1h; "+
		"HOLD A.plain 7 AS z,1; SET A.lease me; EXPIRE A.lease 1h; COMMIT; "+payment).Succeeds()
	export := func(c *cluster, flags ...string) string {
		return timeLeft.ReplaceAllString(c.txbus(t, append([]string{"export"}, flags...)...).Succeeds(), "1h")
	}
	const csv = `account,balance,floor,hold,held,expires_in
A.x,,,A.auth,30,1h
A.plain,7,0,,,
A.x,-5,-50,,,
A.plain,,,"A.z,1",7,
B.world,-9223372036854775808,none,,,
`
	const json = `[
{"key":"A.auth","held":30,"on":"A.x","expires_in":"1h"},
{"key":"A.lease","text":"me","expires_in":"1h"},
{"key":"A.plain","balance":7},
{"key":"A.x","balance":-5,"floor":-50},
{"key":"A.z,1","held":7,"on":"A.plain"},
{"key":"B.world","balance":-9223372036854775808,"floor":"none"}
]
`
	for want, flags := range map[string][]string{csv: nil, json: {"--json"}} {
		to, file := up(t), filepath.Join(dir, "export")
		if err := os.WriteFile(file, []byte(export(from, flags...)), 0o600); err != nil {
			t.Fatal(err)
		}
		to.txbus(t, "import", file).Succeeds()
		matchesAll(t, to.txbus(t, "import", file).Succeeds(), "^imported 0 keys")
		if got := export(to, flags...); got != want {
			t.Errorf("after an export and an import:\n%s", got)
		}
		// A hold that has been used is not made again.
		to.feed(t, "BEGIN; RELEASE A.auth; COMMIT").Succeeds()
		to.txbus(t, "import", file).Fails("A.auth", "changed since")
	}
	to, file := up(t), filepath.Join(dir, "backup")
	matchesAll(t, from.txbus(t, "backup", file).Succeeds(), "3 accounts, 2 holds, 1 text values and 1 idempotency keys")
	to.txbus(t, "restore", file).Succeeds()
	if got := export(to, "--json"); got != json {
		t.Errorf("after a backup and a restore:\n%s", got)
	}
	says(t, to.feed(t, "BEGIN; CREDIT A.x 1; AVAILABLE A.x; COMMIT"), "OK; OK; A.x = -34; COMMIT OK")
	says(t, to.feed(t, payment), "OK; A.x = -5; ALREADY COMMITTED")
}

func TestStatusTellsOfFullKeys(t *testing.T) {
	t.Parallel()
	c := up(t, "--max-key-memory", "300")
	says(t, c.feed(t, "BEGIN ONCE-AT A.first; DEPOSIT B.x 1; COMMIT"), "OK; OK; COMMIT OK")
	p := c.feed(t, "BEGIN ONCE-AT A.second; DEPOSIT B.x 1; COMMIT")
	p.Stderr.Await(t, "busy: the branch is at its --max-key-memory")
	status := c.txbus(t, "status")
	if status.Wait() == 0 {
		t.Error("the cluster passes for healthy")
	}
	matchesAll(t, status.Stdout.String()+status.Stderr.String(), "branch A takes no new idempotency keys")
}

func TestPlace(t *testing.T) {
	t.Parallel()
	says(t, harness.Start(t, "txbus", "place", "--branches", "a,B,C,D,E", "alice", "ann@example.com"), "E.alice; C.ann%40example.com")
	harness.Start(t, "txbus", "place", "--branches", "A", "caf\xe9").Fails("UTF-8")
	harness.Start(t, "txbus", "place", "--branches", "A.x", "alice").Fails("bad branch name")
}

func TestAnExpiryOutlastsItsOwner(t *testing.T) {
	t.Parallel()
	const life = 3 * time.Second
	data := t.TempDir()
	server, url := harness.Up(t, "--data", data)
	asked := time.Now()
	clusterAt(t, url).commit(t, client.Create("A.x", 100), client.Hold("A.x", 30, "A.soon"), client.Expire("A.soon", life),
		client.Hold("A.x", 5, "A.later"), client.Expire("A.later", time.Hour))
	server.Kill()
	_, url = harness.Up(t, "--data", data)
	c := clusterAt(t, url)
	harness.Eventually(t, "the first hold alone to expire", func() bool {
		result, err := c.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Available("A.x")}})
		return err == nil && result.Values[0].Balance == 95
	})
	if waited := time.Since(asked); waited < life {
		t.Errorf("it has expired after %v", waited)
	}
}
