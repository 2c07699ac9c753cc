package e2e

import (
	"fmt"
	"os"
	"regexp"
	"slices"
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
	stops(t, to.txbus(t, "import", harness.File(t, "more.csv", "account,balance\nA.new,1\nB.b,5\n")), "line 3: B.b exists already", "nothing was imported")
	stops(t, to.txbus(t, "import", harness.File(t, "more.csv", "account,balance\nA.new,1\nZ.b,5\n")), "line 3: unknown branch Z")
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

func TestExportIsOneSnapshotUnderLoad(t *testing.T) {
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

func (c *cluster) commit(t *testing.T, ops ...client.Op) {
	t.Helper()
	if _, err := c.Client.Run(t.Context(), client.Whole{Ops: ops}); err != nil {
		t.Fatal(err)
	}
}

// remarksOf returns stderr without the lines of progress, which come only when a run is slow.
func remarksOf(p *harness.Process) []string {
	return slices.DeleteFunc(p.Stderr.Lines(), regexp.MustCompile(`^\w+ \d+ of \d+ keys| so far$`).MatchString)
}

// stops checks that an import or export fails with one remark, which has all of these words.
func stops(t *testing.T, p *harness.Process, words ...string) {
	t.Helper()
	status, said := p.Wait(), remarksOf(p)
	if status <= 0 || len(said) != 1 || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(said[0], w) }) {
		t.Errorf("%v: status %d and stderr %q, want a failure with %q", p.Cmd.Args[1:], status, said, words)
	}
}

// reports checks all that a successful import says of its keys.
func reports(t *testing.T, p *harness.Process, stdout string, remarks ...string) {
	t.Helper()
	got := p.Succeeds()
	said := remarksOf(p)
	if got != stdout+"\n" || !slices.EqualFunc(said, remarks, strings.Contains) {
		t.Errorf("%v says %q and %q, want %q and %q", p.Cmd.Args[1:], got, said, stdout, remarks)
	}
}

func TestSecondImportReadsWhatIsThere(t *testing.T) {
	t.Parallel()
	c := up(t)
	const text = "[\n" + `{"key":"A.one","text":"1"},` + "\n" + `{"key":"B.two","text":"2"}` + "\n]\n"
	file := harness.File(t, "keys.json", text)
	exports := func(want string) {
		t.Helper()
		if got := c.txbus(t, "export", "--json").Succeeds(); got != want {
			t.Fatalf("got %s\nwant %s", got, want)
		}
	}
	reports(t, c.txbus(t, "import", file), "imported 2 keys")

	reports(t, c.txbus(t, "import", file), "imported 0 keys", "2 keys were there")

	c.commit(t, client.Delete("B.two"))
	stops(t, c.txbus(t, "import", file), "line 3: B.two has been closed, deleted", "1 of its keys have changed", "nothing was imported")
	c.commit(t, client.Delete("A.one"))
	for _, dryRun := range []string{"--dry-run", "--dry-run=false"} {
		stops(t, c.txbus(t, "import", file, dryRun), "line 2: A.one has been closed, deleted", "2 of its keys have changed", "--as-new")
	}
	exports("[\n]\n")

	reports(t, c.txbus(t, "import", file, "--as-new", "second", "--dry-run"), "would import 2 keys")
	exports("[\n]\n")
	reports(t, c.txbus(t, "import", file, "--as-new", "second"), "imported 2 keys")
	reports(t, c.txbus(t, "import", file, "--as-new", "second"), "imported 0 keys", "2 keys were there")
	stops(t, c.txbus(t, "import", file, "--as-new", "third"), "line 2: A.one exists already")
	exports(text)

	// An account that reads the same is not the text value.
	c.commit(t, client.Delete("B.two"))
	c.commit(t, client.Create("B.two", 2))
	for _, dryRun := range []string{"--dry-run", "--dry-run=false"} {
		stops(t, c.txbus(t, "import", file, dryRun), "line 3: B.two has another value", "nothing was imported")
	}
	exports(strings.Replace(text, `"text":"2"`, `"balance":2`, 1))
}

// The first batch is committed here just as the first release commits it, under the same idempotency key.
func TestImportFinishesWhatAnEarlierVersionBegan(t *testing.T) {
	t.Parallel()
	c := up(t)
	text := "[\n" + `{"key":"A.gone","text":"x"}`
	ops := []client.Op{client.IfAbsent("A.gone"), client.Set("A.gone", []byte("x"))}
	for i := range 4100 {
		key := fmt.Sprintf("A.k%04d", i)
		text += fmt.Sprintf(",\n{\"key\":%q,\"balance\":%d}", key, i)
		ops = append(ops, client.Create(key, int64(i)))
	}
	text += "\n]\n"
	if _, err := c.Client.Run(t.Context(), client.Whole{Ops: ops[:4097], Once: "import-075f27808997afbce683a24d/0"}); err != nil {
		t.Fatal(err)
	}
	c.commit(t, client.Delete("A.gone"), client.Deposit("A.k0007", 70))
	reports(t, c.txbus(t, "import", harness.File(t, "keys.json", text)), "imported 5 keys", "4094 keys were there",
		"2 keys have changed since an earlier run imported them, and stay as they are now; the first is A.gone (line 2)")
	changes := strings.NewReplacer(`"balance":7}`, `"balance":77}`, `{"key":"A.gone","text":"x"},`+"\n", "")
	if c.txbus(t, "export", "--json").Succeeds() != changes.Replace(text) {
		t.Error("the export is not the file with its two changes")
	}
}

func TestImportComparesMoreThanOneRequestCanRead(t *testing.T) {
	t.Parallel()
	_, url := harness.UpNoRace(t, "--branches", "A")
	c := clusterAt(t, url)
	var entries []string
	var ops []client.Op
	for i := range 260 {
		entries = append(entries, fmt.Sprintf(`{"key":"A.t%03d","text":""}`, i))
		ops = append(ops, client.Set(fmt.Sprintf("A.t%03d", i), make([]byte, 64<<10)))
	}
	file := harness.File(t, "keys.json", "["+strings.Join(entries, ",")+"]")
	c.txbus(t, "import", file).Succeeds()
	for some := range slices.Chunk(ops, 100) {
		c.commit(t, some...)
	}
	stops(t, c.txbus(t, "import", file), "line 1, entry 1: A.t000", "260 of its keys have changed")
}

func TestImportOvertakenByAWriter(t *testing.T) {
	t.Parallel()
	c := up(t)
	proxy := harness.StartProxy(t, c.url)
	create := proxy.Hold("PUB ", "CREATE A.x", "COMMIT")
	p := c.txbus(t, "import", harness.File(t, "x.csv", "account,balance\nA.x,5\n"), "--nats", proxy.Address)
	create.Await(t)
	c.commit(t, client.Deposit("A.x", 1))
	create.Lift()()
	stops(t, p, "line 2: A.x exists already", "cannot finish")
}

func TestImportTakesADataFrame(t *testing.T) {
	t.Parallel()
	c := up(t)
	reports(t, c.txbus(t, "import", harness.File(t, "frame.json", `[{"key":"A.a","balance":9007199254740.0},{"key":"B.b","balance":"35"}]`)), "imported 2 keys")
	if got := c.txbus(t, "export").Succeeds(); got != "account,balance\nA.a,9007199254740\nB.b,35\n" {
		t.Errorf("got %q", got)
	}
}

func TestExportAndImportNameABranchThatIsDown(t *testing.T) {
	t.Parallel()
	url := harness.StartNATS(t, 1, true, "").URL()
	c := &cluster{env: []string{"NATS_URL=" + url}, Observer: harness.Observe(t, url, "")}
	c.txbus(t, "serve", "A", "--durable")
	b := c.txbus(t, "serve", "B", "--durable", "--branch-only")
	c.AwaitBranches(t, "A", "B")
	file := harness.File(t, "x.csv", "account,balance\nA.x,5\nB.y,5\n")
	c.txbus(t, "import", file).Succeeds()
	b.Kill()
	export, again, backup := c.txbus(t, "export"), c.txbus(t, "import", file), c.txbus(t, "backup", file+".backup")
	reports(t, c.txbus(t, "import", harness.File(t, "a.csv", "account,balance\nA.z,1\n")), "imported 1 keys")
	stops(t, backup, "no backup was made", "branch B")
	stops(t, export, "nothing was exported", "branch B")
	stops(t, again, "nothing was imported", "branch B")
	if out := export.Stdout.String() + again.Stdout.String(); out != "" {
		t.Errorf("they wrote %q", out)
	}
}

func TestExportIntoAStuckPipeEndsOnASignal(t *testing.T) {
	t.Parallel()
	c := up(t, "--branches", "A")
	for i := range 5 {
		c.commit(t, client.Set(fmt.Sprint("A.t", i), []byte(strings.Repeat("x", 60_000))))
	}
	unread, pipe, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer unread.Close()
	defer pipe.Close()
	p := harness.Command(t, "txbus", c.env[0], "export", "--json")
	p.Cmd.Stdout = pipe
	p.Start()
	if _, err := unread.Read(make([]byte, 1)); err != nil {
		t.Fatal(err)
	}
	matchesAll(t, c.txbus(t, "status").Succeeds(), `^BRANCH +OPEN SNAPSHOTS`, `^A +1 `)
	p.Signal(syscall.SIGTERM)
	stops(t, p, "the export is incomplete: interrupted")
	c.AwaitQuiet(t, 2)
}
