package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

func filesIn(t *testing.T, dir string) (names []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

func TestBackupUnderLoadRestoresElsewhere(t *testing.T) {
	t.Parallel()
	from, data := up(t, "--data", t.TempDir()), t.TempDir()
	server, url := harness.Up(t, "--data", data)
	to, file := clusterAt(t, url), filepath.Join(t.TempDir(), "monday.txbus")
	ledger := harness.OpenLedger(t, from.Client, branches...)
	from.commit(t, client.Set("C.bytes", []byte{0xff, 0}), client.Set("C.empty", nil), client.Create("A.zero", 0))
	const invoice = "BEGIN ONCE invoice-17; WITHDRAW A.till 30; DEPOSIT B.till 30; COMMIT"
	says(t, from.feed(t, invoice), "OK; OK; OK; COMMIT OK")
	opening, stop := sumOfTills(t, from), ledger.Load(t, from.Client, harness.Patience)
	ledger.AwaitCommits(t, 20)
	acknowledged := ledger.Commits()
	matchesAll(t, from.txbus(t, "backup", file).Succeeds(), `^backed up \d+ accounts, 2 text values and 10 idempotency keys from branches A, B, C, D, E$`)
	stop()
	if names := filesIn(t, filepath.Dir(file)); len(names) != 1 {
		t.Errorf("the backup has left %q", names)
	}

	matchesAll(t, to.txbus(t, "restore", file).Succeeds(), `^restored \d+ accounts`)
	server.Kill()
	_, url = harness.Up(t, "--data", data)
	to = clusterAt(t, url)
	if sum := sumOfTills(t, to); sum != opening {
		t.Errorf("the tills add up to %d, and not %d", sum, opening)
	}
	var markers int64
	for _, branch := range branches {
		result, err := to.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Sum(branch + ".marker/")}})
		if err != nil {
			t.Fatal(err)
		}
		markers += result.Values[0].Sum
	}
	if markers%2 != 0 || markers < 2*int64(acknowledged) {
		t.Errorf("%d transfers were acknowledged before the backup, and it has %d markers", acknowledged, markers)
	}
	says(t, to.feed(t, invoice), "OK; ALREADY COMMITTED")
	to.feed(t, strings.ReplaceAll(invoice, "30", "31")).Fails("idempotency key reused")
	keys := to.txbus(t, "export", "--json").Succeeds()
	matchesAll(t, keys, `"C.bytes","base64":"/wA="`, `"C.empty","text":""`, `"A.zero","balance":0`)

	stops(t, to.txbus(t, "restore", file), "not empty", "nothing was restored")
	if again := to.txbus(t, "export", "--json").Succeeds(); again != keys || strings.Contains(keys, "txbus-restore") {
		t.Errorf("a bookmark is left, or the second restore has changed something")
	}
}

func TestRestoreRefusesBeforeItChangesAnything(t *testing.T) {
	t.Parallel()
	from, to := up(t, "--branches", "A,B"), up(t, "--branches", "A,C")
	file := filepath.Join(t.TempDir(), "backup")
	from.commit(t, client.Deposit("A.x", 1))
	from.txbus(t, "backup", file).Succeeds()
	whole, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	stops(t, to.txbus(t, "restore", harness.File(t, "short", string(whole[:len(whole)-12]))), "cut short", "nothing was restored")
	stops(t, to.txbus(t, "restore", harness.File(t, "flipped", strings.Replace(string(whole), "\xa1x", "\xa1y", 1))), "damaged", "nothing was restored")
	stops(t, to.txbus(t, "import", file), "txbus restore", "nothing was imported")

	from.commit(t, client.Deposit("B.y", 1))
	other := filepath.Join(t.TempDir(), "other")
	from.txbus(t, "backup", other).Succeeds()
	stops(t, to.txbus(t, "restore", other), "keys of branch B", "nothing was restored")
	matchesAll(t, to.txbus(t, "restore", "--check", other).Succeeds(), "^the backup is whole: 2 accounts")

	// An idempotency key is data too, and so is a branch that the backup lacks.
	says(t, to.feed(t, "BEGIN ONCE-AT C.k; DELETE C.x; COMMIT"), "OK; OK; COMMIT OK")
	stops(t, to.txbus(t, "restore", file), "an idempotency key on branch C", "nothing was restored")
	if got := to.txbus(t, "export", "--json").Succeeds(); got != "[\n]\n" {
		t.Errorf("the refusals have left %s", got)
	}
}

func TestBackupAndRestoreAfterAnInterruption(t *testing.T) {
	t.Parallel()
	from, to := up(t, "--branches", "A,B"), up(t, "--branches", "A,B")
	ops := []client.Op{client.Deposit("B.last", 1)}
	for i := range 4200 {
		ops = append(ops, client.Create(fmt.Sprintf("A.k%04d", i), int64(i)))
	}
	from.commit(t, ops...)
	file := harness.File(t, "backup", "last week's")
	interrupt := func(c *cluster, signal syscall.Signal, at string, args ...string) *harness.Process {
		proxy := harness.StartProxy(t, c.url)
		held := proxy.Hold("PUB ", at)
		p := c.txbus(t, append(args, file, "--nats", proxy.Address)...)
		held.Await(t)
		p.Signal(signal)
		return p
	}
	stops(t, from.txbus(t, "backup", file), "--force", "no backup was made")
	stops(t, interrupt(from, syscall.SIGINT, "SCAN-ONCE B.", "backup", "--force"), "no backup was made")
	if text, _ := os.ReadFile(file); string(text) != "last week's" || len(filesIn(t, filepath.Dir(file))) != 1 {
		t.Errorf("an interrupted backup has left %q, and %.20q under the name", filesIn(t, filepath.Dir(file)), text)
	}

	from.txbus(t, "backup", file, "--force").Succeeds()
	stops(t, interrupt(to, syscall.SIGINT, "CREATE A.k4096", "restore"), "(interrupted)", "run it again")
	const unfinished = "has not finished"
	stops(t, to.txbus(t, "backup", file+".half"), "no backup was made", unfinished)
	stops(t, to.txbus(t, "export"), unfinished)
	for _, lines := range []string{"BEGIN; BALANCE A.k0001; COMMIT", "BEGIN READ ONLY; SUM A.; COMMIT", "BEGIN ONCE-AT B.paid; DEPOSIT B.last 1; COMMIT"} {
		client := to.feed(t, lines)
		matchesAll(t, client.Succeeds()+client.Stderr.String(), "^OK\nABORTED\n", unfinished)
	}
	if status := to.txbus(t, "status"); status.Wait() == 0 || !strings.Contains(status.Stdout.String(), "run txbus restore again") {
		t.Errorf("status says: %s", status.Stdout.String())
	}
	from.commit(t, client.Deposit("B.last", 1), client.Withdraw("B.last", 1))
	from.txbus(t, "backup", file+".other").Succeeds()
	stops(t, to.txbus(t, "restore", file+".other"), "another backup", "nothing was restored")

	interrupt(to, syscall.SIGKILL, "DELETE A.txbus-restore/", "restore").Wait()
	last := to.txbus(t, "restore", file)
	matchesAll(t, last.Succeeds()+last.Stderr.String(), "^restored 4201 accounts", unfinished)
	if to.txbus(t, "export", "--json").Succeeds() != from.txbus(t, "export", "--json").Succeeds() {
		t.Error("the two deployments differ")
	}
	to.txbus(t, "status").Succeeds()
	stops(t, to.txbus(t, "restore", "--abandon", "--yes"), "no unfinished restore")

	page := harness.Address(harness.Port(t))
	third := up(t, "--branches", "A,B", "--http", page)
	interrupt(third, syscall.SIGKILL, "CREATE A.k4096", "restore").Wait()
	if status, body := harness.Get(t, "http://"+page+"/readyz", page); status != http.StatusServiceUnavailable || !strings.Contains(body, unfinished) {
		t.Errorf("/readyz says %d %s", status, body)
	}
	stops(t, third.txbus(t, "restore", "--abandon"), "nothing has changed", "--yes")
	matchesAll(t, third.txbus(t, "restore", "--abandon", "--yes").Succeeds(), "^abandoned")
	says(t, third.feed(t, "BEGIN; BALANCE A.k0007; COMMIT"), "OK; A.k0007 = 7; COMMIT OK")
}

func TestWhatHasExpiredSinceABackupStaysExpired(t *testing.T) {
	t.Parallel()
	from, to := up(t, "--branches", "A"), up(t, "--branches", "A")
	says(t, from.feed(t, "BEGIN ONCE-AT A.paid; DEPOSIT A.x 100; HOLD A.x 60 AS short; EXPIRE A.short 1h; HOLD A.x 5 AS long; EXPIRE A.long 100h; "+
		"SET A.token s; EXPIRE A.token 1h; SET A.lasting s; COMMIT"), strings.Repeat("OK; ", 9)+"COMMIT OK")
	file := filepath.Join(t.TempDir(), "backup")
	from.txbus(t, "backup", file).Succeeds()
	restore := to.txbus(t, "restore", harness.Redate(t, file, time.Now().Add(-89*time.Hour-30*time.Minute)))
	matchesAll(t, restore.Succeeds()+restore.Stderr.String(), "3 of the keys have expired")
	keys := to.txbus(t, "export", "--json").Succeeds()
	matchesAll(t, keys, `"A.long","held":5,"on":"A.x","expires_in":"10h2`, "A.lasting")
	if strings.Count(keys, `"key"`) != 3 {
		t.Errorf("the restore has left %s", keys)
	}
	says(t, to.feed(t, "BEGIN ONCE-AT A.paid; WITHDRAW A.x 95; COMMIT"), "OK; OK; COMMIT OK")
}
