package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

// outlastKeys returns when the idempotency keys that branch A has now are past their lifetime.
func (c *cluster) outlastKeys(t *testing.T) {
	t.Helper()
	claim := func() bool {
		return must(c.Client.Run(t.Context(), client.Whole{OnceAt: "A.latest", Ops: []client.Op{client.Delete("A.none")}})).AlreadyCommitted
	}
	claim()
	harness.Eventually(t, "an idempotency key to expire", func() bool { return !claim() })
}

func TestImportNeverMakesItsMoneyTwice(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	first, url := harness.Up(t, "--branches", "A,B", "--data", data, "--key-lifetime", "1s")
	c := clusterAt(t, url)
	const text = "account,balance,hold,held,expires_in\nA.x,50,,,\nA.y,1000,,,\nA.y,,A.auth,30,1h\n"
	c.txbus(t, "import", harness.File(t, "accounts.csv", text)).Succeeds()
	says(t, harness.Feed(t, unfold("BEGIN; CAPTURE A.auth 30; WITHDRAW A.x 50; WITHDRAW A.y 970; DEPOSIT B.out 1050; CLOSE A.x; CLOSE A.y; COMMIT"),
		"txbus", c.env[0], "shell"), "OK; OK; OK; OK; OK; OK; OK; COMMIT OK")
	refusesAll := func(c *cluster) {
		t.Helper()
		for _, saved := range []string{
			text,
			"\ufeffHeld;Hold;Expires in;Balance;Account\r\n30;A.auth;60m;;A.y\r\n;;;1.000,00;a.y\r\n;;;50;A.x\r\n",
			`[{"key":"A.y","balance":1e3},{"key":"A.auth","on":"A.y","held":30,"expires_in":"1h"},{"key":"A.x","balance":50}]`,
		} {
			stops(t, c.txbus(t, "import", harness.File(t, "again", saved)), "A.x has been closed", "3 of its keys have changed", "nothing was imported")
		}
		if got := c.txbus(t, "export").Succeeds(); got != "account,balance\nB.out,1050\n" {
			t.Errorf("the books are %q", got)
		}
	}
	refusesAll(c)
	c.outlastKeys(t)
	refusesAll(c)

	backup := filepath.Join(t.TempDir(), "backup")
	c.txbus(t, "backup", backup).Succeeds()
	first.Kill()
	_, url = harness.Up(t, "--branches", "A,B", "--data", data)
	refusesAll(clusterAt(t, url))

	restored := up(t, "--branches", "A,B")
	restored.txbus(t, "restore", backup).Succeeds()
	refusesAll(restored)
}

// interruptImport imports 4,096 accounts of 1 and then the rows of more, and stops before those.
func (c *cluster) interruptImport(t *testing.T, more, firstOp string) (file string) {
	t.Helper()
	var text strings.Builder
	text.WriteString("account,balance,hold,held\n")
	for i := range 4096 {
		fmt.Fprintf(&text, "A.k%04d,1,,\n", i)
	}
	file, proxy := harness.File(t, "accounts.csv", text.String()+more), harness.StartProxy(t, c.url)
	second := proxy.Hold("PUB ", firstOp, "COMMIT")
	p := c.txbus(t, "import", file, "--nats", proxy.Address)
	second.Await(t)
	p.Signal(syscall.SIGINT)
	p.Fails("run it again")
	return file
}

func TestImportFinishesWithoutWhatWasClosedMeanwhile(t *testing.T) {
	t.Parallel()
	c := up(t, "--key-lifetime", "1s")
	file := c.interruptImport(t, "A.last,7,,\n", "CREATE A.last")
	var ops []client.Op
	for i := range 4096 {
		key := fmt.Sprintf("A.k%04d", i)
		ops = append(ops, client.Withdraw(key, 1), client.CloseAccount(key))
	}
	c.commit(t, append(ops, client.Deposit("B.out", 4096))...)
	c.outlastKeys(t)
	reports(t, c.txbus(t, "import", file), "imported 1 keys", "4096 keys have changed")
	if got := c.txbus(t, "export").Succeeds(); got != "account,balance\nA.last,7\nB.out,4096\n" {
		t.Errorf("the books are %.200q", got)
	}
}

func TestImportNamesAHoldThatHasLostItsAccount(t *testing.T) {
	t.Parallel()
	c := up(t)
	file := c.interruptImport(t, "A.k0007,,A.auth,1\n", "HOLD A.k0007")
	c.commit(t, client.Withdraw("A.k0007", 1), client.CloseAccount("A.k0007"))
	stops(t, c.txbus(t, "import", file), "line 4098: the hold A.auth is on A.k0007", "closed since", "nothing was imported")
}

func TestEveryReaderTakesANamedEncoding(t *testing.T) {
	t.Parallel()
	c := startCluster(t, false)
	nats := "NATS_URL=" + c.url
	file := harness.File(t, "cp1251.csv", "account,balance\nA.ok,1\nA.\xc8\xe2\xe0\xed,5\n")
	harness.Start(t, "txbus", nats, "import", file).Refuses("line 3: it is not UTF-8", "--encoding", "nothing was imported")
	harness.Start(t, "txbus", nats, "import", file, "--encoding", "klingon").Refuses(`unknown encoding "klingon"`)
	harness.Start(t, "txbus", nats, "import", file, "--encoding", "cp1251").Succeeds()

	const read, answer = "BEGIN; BALANCE A.\x88\xa2\xa0\xad; COMMIT", "OK; A.Иван = 5; COMMIT OK"
	says(t, c.feed(t, read, "--encoding", "cp866"), answer)
	says(t, harness.Feed(t, unfold(read), "txbus", nats, "TXBUS_ENCODING=IBM866", "shell"), answer)
	c.feed(t, read).Refuses("line 2: it is not UTF-8", "--encoding")
	says(t, c.feed(t, "# caf\xe9; BEGIN; // caf\xe9; BALANCE A.Иван; COMMIT"), answer)

	wide := func(text string) string { return strings.Join(strings.Split(text, ""), "\x00") + "\x00" }
	script, names := wide(unfold("BEGIN; BALANCE A.ok; COMMIT")), harness.File(t, "names", wide("A\nF\n"))
	harness.Feed(t, script, "client", "c", c.config).Refuses("line 1: it has zero bytes", "--encoding")
	harness.Feed(t, script, "client", nats, "c", names).Refuses("config", "line 1: it has zero bytes", "--encoding")
	harness.Start(t, "server", nats, "F", names).Refuses("config", "line 1: it has zero bytes", "--encoding")
	says(t, harness.Feed(t, script, "client", nats, "c", names, "--encoding", "utf-16le"), "OK; A.ok = 1; COMMIT OK")
	harness.Start(t, "server", nats, "F", names, "--encoding", "utf-16le")
	c.AwaitBranches(t, "F")
}
