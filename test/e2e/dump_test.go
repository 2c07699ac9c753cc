package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestExportAndImport(t *testing.T) {
	t.Parallel()
	from, to := up(t), up(t)
	if _, err := from.Client.Run(t.Context(), client.Whole{Ops: []client.Op{
		client.Deposit("B.b", 2), client.Create("A.zero", 0), client.Deposit(`A.x;=1+1,"q"`, 9223372036854775807),
		client.Set("C.bytes", []byte{0xff, 0}), client.Set("C.empty", nil),
	}}); err != nil {
		t.Fatal(err)
	}
	csv, asJSON := from.txbus(t, "export").Succeeds(), from.txbus(t, "export", "--json").Succeeds()
	if want := "account,balance\n\"A.x;=1+1,\"\"q\"\"\",9223372036854775807\nA.zero,0\nB.b,2\n"; csv != want {
		t.Errorf("got %q, want %q", csv, want)
	}
	file := harness.File(t, "all.json", asJSON)
	matchesAll(t, to.txbus(t, "import", file).Succeeds(), "^imported 5 keys")
	matchesAll(t, to.txbus(t, "import", file).Succeeds(), "^imported 0 keys")
	to.txbus(t, "import", harness.File(t, "more.csv", "account,balance\nA.new,1\nB.b,5\n")).Refuses("line 3: B.b exists already", "nothing was imported")
	to.txbus(t, "import", harness.File(t, "more.csv", "account,balance\nA.new,1\nZ.b,5\n")).Refuses("line 3: unknown branch Z")
	if again := to.txbus(t, "export", "--json").Succeeds(); again != asJSON {
		t.Errorf("got %s\nwant %s", again, asJSON)
	}
}

func TestImportFinishesAfterAnInterruption(t *testing.T) {
	t.Parallel()
	c := up(t)
	var text strings.Builder
	text.WriteString("account,balance\n")
	for i := range 9000 {
		fmt.Fprintf(&text, "A.k%04d,%d\n", i, i)
	}
	file, proxy := harness.File(t, "accounts.csv", text.String()), harness.StartProxy(t, c.url)
	second := proxy.Hold("PUB ", "CREATE A.k4096", "more; COMMIT")
	first := c.txbus(t, "import", file, "--nats", proxy.Address)
	second.Await(t)
	first.Signal(syscall.SIGINT)
	if first.Wait() == 0 || !strings.Contains(first.Stderr.String(), "run it again") {
		t.Errorf("an interrupted import: status %d, %q", first.Wait(), first.Stderr.String())
	}
	matchesAll(t, c.txbus(t, "import", file).Succeeds(), "^imported 4904 keys")
	if c.txbus(t, "export").Succeeds() != text.String() {
		t.Error("the export is not the file")
	}
}

func TestExportIsOneCutUnderLoad(t *testing.T) {
	t.Parallel()
	c := up(t)
	ledger := harness.OpenLedger(t, c.Client, branches...)
	opening := sumOfTills(t, c)
	stop := ledger.Load(t, c.Client, harness.Patience)
	for range 5 {
		ledger.AwaitCommits(t, 5)
		if sum := sumOfTills(t, c); sum != opening {
			t.Errorf("the tills add up to %d, and not %d", sum, opening)
		}
	}
	stop()
}

func sumOfTills(t *testing.T, c *cluster) (sum int64) {
	t.Helper()
	for _, m := range regexp.MustCompile(`till,(\d+)`).FindAllStringSubmatch(c.txbus(t, "export").Succeeds(), -1) {
		sum += decode[int64](t, m[1])
	}
	return sum
}
