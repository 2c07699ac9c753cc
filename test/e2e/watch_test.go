package e2e

import (
	"encoding/json"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

// up starts `txbus up`, and returns a cluster whose clients go to it.
func up(t *testing.T, flags ...string) *cluster {
	t.Helper()
	_, url := harness.Up(t, flags...)
	return clusterAt(t, url)
}

func clusterAt(t *testing.T, url string) *cluster {
	t.Helper()
	config := harness.File(t, "names.txt", strings.Join(branches, "\n"))
	return &cluster{url: url, config: config, env: []string{"NATS_URL=" + url}, Observer: harness.Observe(t, url, "")}
}

// upNodes is how many nodes `txbus up` has.
const upNodes = 6

func (c *cluster) txbus(t *testing.T, args ...string) *harness.Process {
	t.Helper()
	return harness.Start(t, "txbus", append([]string{c.env[0]}, args...)...)
}

func (c *cluster) tap(t *testing.T, flags ...string) *harness.Process {
	t.Helper()
	p := c.txbus(t, append([]string{"tap"}, flags...)...)
	p.Stderr.Await(t, "listening")
	return p
}

// wound runs a younger transaction into an older one, which then commits across two branches.
func wound(t *testing.T, c *cluster) {
	t.Helper()
	old, young := c.begin(t), c.begin(t)
	young.Ask("DEPOSIT A.foo 5", "OK")
	old.Ask("DEPOSIT A.foo 10", "OK")
	young.Expect("ABORTED")
	old.Ask("DEPOSIT B.bar 20", "OK")
	old.Ask("COMMIT", "COMMIT OK")
}

func matchesAll(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(text) {
			t.Errorf("nothing matches %s in:\n%s", pattern, text)
		}
	}
}

func TestNATSCLIShowsTheProtocol(t *testing.T) {
	t.Parallel()
	c := startCluster(t, false)
	server, _, _ := strings.Cut(c.url, ",")
	decoded := harness.Start(t, "nats", "-s", server, "sub", "branch.A.ops", "--translate", harness.Binary(t, "txbus")+" decode")
	harness.Eventually(t, "the first subscription", func() bool {
		_ = c.Conn.Publish("branch.A.ops", []byte("hello"))
		return strings.Contains(decoded.Stdout.String(), "hello")
	})
	sub := harness.Start(t, "nats", "-s", server, "sub", "coord.>", "branch.>")
	// A subscription takes a moment to reach every server of the mesh.
	for _, url := range strings.Split(c.url, ",") {
		conn := harness.Connect(t, url)
		harness.Eventually(t, "the subscriptions", func() bool {
			_ = conn.Publish("branch.NOBODY.ops", []byte("from-"+url))
			return strings.Contains(sub.Stdout.String(), "from-"+url)
		})
	}
	wound(t, c)
	harness.Eventually(t, "the end of the commit", func() bool { return strings.Count(sub.Stdout.String(), " DONE\n") >= 2 })
	matchesAll(t, sub.Stdout.String(),
		`Received on "branch.A.ops" with reply "coord.\S+.inbox"\nTxbus: tx\d+@\S+ DEPOSIT foo 10$`,
		`Received on "coord.\S+.inbox"\n(Txbus: .*\n)?Txbus: tx\d+@\S+ ABORT wounded by tx\d+@\S+ on A.foo$`,
		`^Txbus: tx\d+@\S+ PREPARE$`, `^Txbus: tx\d+@\S+ YES$`, `^Txbus: tx\d+@\S+ COMMIT$`)
	decoded.Stdout.Await(t, " PREPARE\n")
}

func TestTapsAreSilentWhenIdle(t *testing.T) {
	t.Parallel()
	c := up(t)
	wound(t, c)
	open := c.begin(t)
	open.Ask("BALANCE A.foo", "A.foo = 10")
	messages := make(chan *nats.Msg, 1024)
	for _, subject := range []string{"branch.>", "coord.>", "txbus.beat.coords"} {
		if _, err := c.Conn.ChanSubscribe(subject, messages); err != nil {
			t.Fatal(err)
		}
	}
	// On a busy machine a repeat of the last request may still be on its way, so the count starts again after one.
	for beats, all := 0, 0; beats < 12; all++ {
		msg := <-messages
		beats++
		if !strings.HasPrefix(msg.Subject, "txbus.") {
			beats = 0
			if all > 12 {
				t.Fatalf("%s carries %v while nothing runs", msg.Subject, msg.Header)
			}
		}
	}
}

func TestTap(t *testing.T) {
	t.Parallel()
	c := up(t)
	all, asJSON, diagram := c.tap(t), c.tap(t, "--json"), c.tap(t, "--mermaid")
	byKey, byBranch, byTxn := c.tap(t, "--key", "b.bar"), c.tap(t, "--branch", "b"), c.tap(t, "--txn", "tx2", "--count", "3")
	wound(t, c)
	hostile := "x\r\nTxbus: forged\x1b[2J;<b>#"
	if _, err := c.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Set("B.bar2", []byte(hostile))}}); err != nil {
		t.Fatal(err)
	}
	if _, err := c.Conn.Request("branch.B.ops", []byte("last\x1b[2J words"), harness.Patience); err != nil {
		t.Fatal(err)
	}
	for _, p := range []*harness.Process{all, asJSON, diagram, byBranch} {
		p.Stdout.Await(t, "ERROR")
		p.Signal(syscall.SIGINT)
		if out := p.Succeeds(); strings.ContainsAny(out, "\x1b\r") || strings.Contains(out, "\nTxbus") {
			t.Errorf("a value has broken out of its line:\n%s", out)
		}
	}

	matchesAll(t, all.Stdout.String(), `^\d\d:\d\d:\d\d\.\d{6} +A -> c-\S+ +tx2@\S+ +ABORT wounded by tx1@\S+ on A.foo$`,
		`c-\S+ -> client-\S+ +tx1@\S+ +COMMIT OK$`, `SET bar2 "x\\r\\nTxbus: forged\\x1b`)
	for _, line := range all.Stdout.Lines() {
		if strings.Index(line, " -> ") != strings.Index(all.Stdout.String(), " -> ") {
			t.Errorf("not aligned: %s", line)
		}
	}
	if n, m := len(all.Stdout.Lines()), len(asJSON.Stdout.Lines()); n != m {
		t.Errorf("%d lines, but %d JSON objects", n, m)
	}
	var first struct{ From, To, Kind, Content string }
	if err := json.Unmarshal([]byte(asJSON.Stdout.Lines()[0]), &first); err != nil || first.Kind != "REQUEST" || first.Content != "BEGIN" {
		t.Errorf("first JSON object: %+v, %v", first, err)
	}
	matchesAll(t, diagram.Stdout.String(), `\AsequenceDiagram$`, `participant p\d as A$`, `^    p\d-xp\d: tx2@\S+ ABORT wounded`, `#59;#60;b#62;#35;`)
	if out := byBranch.Stdout.String(); strings.Contains(out, "foo") || !strings.Contains(out, "DEPOSIT bar 20") {
		t.Errorf("--branch b:\n%s", out)
	}
	byKey.Stdout.Await(t, "COMMIT OK")
	if out := byKey.Stdout.String(); strings.Contains(out, "tx2@") || strings.Contains(out, "bar2") || !strings.Contains(out, "YES") {
		t.Errorf("--key b.bar:\n%s", out)
	}
	if out := byTxn.Succeeds(); len(regexp.MustCompile(`(?m)^\S+ +\S+ -> \S+ +tx2@`).FindAllString(out, -1)) != 3 {
		t.Errorf("--txn tx2 --count 3:\n%s", out)
	}
}

func TestTapShowsJSON(t *testing.T) {
	t.Parallel()
	c := up(t)
	all, byKey := c.tap(t), c.tap(t, "--key", "B.y")
	for _, request := range []string{
		`{"ops":[{"op":"set","key":"A.t","text":"other"}]}`,
		"{\"ops\":[],\"x\":\n\x1b[2J",
		`{"once":"A.k","memo":"a\nb\u001b[2J","ops":[{"op":"deposit","key":"B.y","amount":"30"},{"op":"sum","prefix":"C."}]}`,
	} {
		if _, err := c.Conn.Request("coord.any.run", []byte(request), harness.Patience); err != nil {
			t.Fatal(err)
		}
	}
	for _, p := range []*harness.Process{all, byKey} {
		p.Stdout.Await(t, `"count":0`)
		matchesAll(t, p.Stdout.String(), `sender -> any +JSON BEGIN; ONCE-AT A.k; DEPOSIT B.y 30; SUM C.; MEMO "a\\nb\\x1b\[2J"; COMMIT$`,
			`-> B +tx2@\S+ +DEPOSIT y 30`, `c-\S+ -> sender +tx2@\S+ +\{"outcome":"committed"`)
	}
	matchesAll(t, all.Stdout.String(), `JSON invalid request: a request has no field "x"`, `any -> sender +\{"outcome":"aborted"`)
	if strings.Contains(all.Stdout.String(), "\x1b") || strings.Contains(byKey.Stdout.String(), "tx1@") || strings.Contains(byKey.Stdout.String(), "invalid") {
		t.Errorf("all:\n%s\n--key B.y:\n%s", all.Stdout.String(), byKey.Stdout.String())
	}
}

func TestTapShowsEachTransactionOfABatch(t *testing.T) {
	t.Parallel()
	c := up(t)
	all, byKey := c.tap(t), c.tap(t, "--key", "B.y")
	for _, request := range []string{
		`{"each":[{"ops":[]},{"ops":7}]}`,
		`{"each":[{"ops":[{"op":"get","key":"A.none"}]},{"ops":[{"op":"deposit","key":"B.y","amount":30}]}]}`,
	} {
		if _, err := c.Conn.Request("coord.any.run", []byte(request), harness.Patience); err != nil {
			t.Fatal(err)
		}
	}
	for _, p := range []*harness.Process{all, byKey} {
		p.Stdout.Await(t, `"results":[{}]}`)
		matchesAll(t, p.Stdout.String(), `JSON each\[1\] BEGIN; DEPOSIT B.y 30; COMMIT$`, `-> sender +tx2@\S+ +each\[1\] \{"outcome":"committed"`)
	}
	matchesAll(t, all.Stdout.String(), `JSON each\[1\] invalid request`, `JSON each\[0\] BEGIN; GET A.none; COMMIT$`, `each\[0\] \{"outcome":"aborted"`)
	if out := byKey.Stdout.String(); strings.Contains(out, "each[0]") {
		t.Errorf("--key B.y:\n%s", out)
	}
}

func TestTapSaysWhenItDrops(t *testing.T) {
	t.Parallel()
	c := up(t)
	// Nobody reads the tap's output until the flood is over.
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	tap := harness.Command(t, "txbus", c.env[0], "tap")
	tap.Cmd.Stdout = writer
	tap.Start().Stderr.Await(t, "listening")
	writer.Close()
	for range 30_000 {
		_ = c.Conn.Publish("branch.NOBODY.ops", []byte("tx1 ABORT"))
	}
	tap.Stderr.Await(t, "dropped")
	var out harness.Output
	go func() { _, _ = reader.WriteTo(&out) }()
	out.Await(t, "NATS messages: the tap cannot keep up")
}

func TestLocalCallsStayOffTheBus(t *testing.T) {
	t.Parallel()
	c := up(t, "--local-calls")
	tap := c.tap(t)
	wound(t, c)
	tap.Stdout.Await(t, "COMMIT OK")
	if out := tap.Stdout.String(); strings.Contains(out, "PREPARE") {
		t.Errorf("the tap saw a call to a branch:\n%s", out)
	}
}
