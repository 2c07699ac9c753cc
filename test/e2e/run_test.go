package e2e

import (
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/txbus/txbus/internal/testkit/schematest"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestRun(t *testing.T) {
	t.Parallel()
	c := up(t)
	for _, test := range []struct {
		lines, stdout, stderr string
		status                int
	}{
		{"DEPOSIT A.x 100|SET B.t a, b|# remark|GET B.t", "OK|OK|B.t = a, b|COMMIT OK", "", 0},
		{"begin|WITHDRAW A.x 30|DEPOSIT B.y 30|SCAN B.|commit", "OK|OK|OK|B.t = a, b|B.y = 30|OK|COMMIT OK", "", 0},
		{"BEGIN ONCE-AT A.k|WITHDRAW A.x 1|BALANCE A.x", "OK|OK|A.x = 69|COMMIT OK", "", 0},
		{"BEGIN ONCE-AT A.k|WITHDRAW A.x 1|BALANCE A.x", "OK|A.x = 69|ALREADY COMMITTED", "", 0},
		{"WITHDRAW A.x 1|ABORT", "OK|ABORTED", "", 0},
		{"WITHDRAW A.x 70", "OK|ABORTED", "aborted: negative balance: A.x", 1},
		{"WITHDRAW A.x 1|CREDIT B.none 1|BALANCE A.x", "OK|NOT FOUND, ABORTED", "not found: B.none", 1},
		{"WITHDRAW A.x 1|DEPOSIT Z.x 1", "ABORTED", "unknown branch Z", 1},
		{"WITHDRAW A.x 1|DEPOSIT B.y 1,000", "", `argument 2: bad amount "1,000"`, 1},
		{"WITHDRAW A.x 1|MEMO rent\nDEPOSIT A.x 1000", "", "argument 2: it has a line break", 1},
		{"WITHDRAW A.x 1|COMMIT|WITHDRAW A.x 1", "", "argument 3: a request holds one transaction", 1},
		{"BEGIN READ ONLY|WITHDRAW A.x 1", "", "read-only", 1},
		{"SET A.t \xff", "", "not UTF-8", 1},
		{"SET B.t \u009b\U000e0001|GET B.t|ABORT|--json", `{"outcome":"aborted","dry_run":true,"results":[{},{"text":"\u009b\udb40\udc01"}]}`, "", 0},
		{"BEGIN ONCE k1|SET C.t v", "OK|OK|COMMIT OK", "", 0},
		{"--json|BEGIN ONCE k1|SET C.t v", `{"outcome":"committed","repeated":true,"results":[{}]}`, "", 0},
		{" ", "", "nothing to run", 1},
		{"BEGIN READ ONLY|SUM A.", "OK|A. = 69|COMMIT OK", "", 0},
	} {
		p := c.txbus(t, append([]string{"run"}, strings.Split(test.lines, "|")...)...)
		status, stdout, stderr := p.Wait(), strings.Join(p.Stdout.Lines(), "|"), p.Stderr.String()
		if status != test.status || stdout != test.stdout || !strings.Contains(stderr, test.stderr) || test.stderr == "" && stderr != "" {
			t.Errorf("%q: status %d, stdout %q, stderr %q", test.lines, status, stdout, stderr)
		}
	}
}

func TestRunPrintsTheJSONOfACoordinator(t *testing.T) {
	t.Parallel()
	c := up(t, "--history", "1h")
	c.txbus(t, "run", "OPEN A.x FLOOR NONE", "WITHDRAW A.x 5", "HOLD A.x 2 AS h", "SET A.t text", "EXPIRE A.t 1h", "MEMO m").Succeeds()
	const reads = `{"op":"balance","key":"A.x"},{"op":"available","key":"A.x"},{"op":"get","key":"A.h"},{"op":"scan","prefix":"A."},{"op":"sum","prefix":"A."},` +
		`{"op":"history","key":"A.x"}`
	const lines = "BALANCE A.x|AVAILABLE A.x|GET A.h|SCAN A.|SUM A.|HISTORY A.x"
	const keyed = `{"once":"A.k","fingerprint":"f","ops":[{"op":"set","key":"B.t","text":"v"},{"op":"get","key":"B.t"},{"op":"scan","prefix":"B."},{"op":"sum","prefix":"B."}]}`
	varying := regexp.MustCompile(`tx\d+@|"expires_in_ms":\d+|"time":"[^"]*"`)
	for _, test := range []struct {
		lines, request string
		status         int
	}{
		{"BEGIN READ ONLY|" + lines + "|POSITION A.", `{"read_only":true,"ops":[` + reads + `,{"op":"position","branch":"A"}]}`, 0},
		{"DELETE A.t|ABORT", `{"dry_run":true,"ops":[{"op":"delete","key":"A.t"}]}`, 0},
		{"GET A.t|CLOSE A.x", `{"ops":[{"op":"get","key":"A.t"},{"op":"close","key":"A.x"}]}`, 1},
		{"DEPOSIT B.y 1|WITHDRAW B.y 2", `{"ops":[{"op":"deposit","key":"B.y","amount":1},{"op":"withdraw","key":"B.y","amount":2}]}`, 1},
		{"GET Z.x", `{"ops":[{"op":"get","key":"Z.x"}]}`, 1},
		{"BEGIN ONCE-AT A.k FINGERPRINT f|SET B.t v|GET B.t|SCAN B.|SUM B.", keyed, 0},
		{"BEGIN ONCE-AT A.k FINGERPRINT f|DELETE B.t", keyed, 0},
	} {
		p := c.txbus(t, append([]string{"run", "--json"}, strings.Split(test.lines, "|")...)...)
		status, got := p.Wait(), strings.TrimSpace(p.Stdout.String())
		reply, err := c.Conn.Request("coord.any.run", []byte(test.request), harness.Patience)
		if err != nil {
			t.Fatal(err)
		}
		want := string(reply.Data)
		if strings.Contains(test.lines, "SET") {
			want = strings.Replace(want, `"repeated":true,`, "", 1)
		}
		if status != test.status || varying.ReplaceAllString(got, "") != varying.ReplaceAllString(want, "") {
			t.Errorf("%s: status %d\ngot  %s\nwant %s", test.lines, status, got, want)
		}
	}
	for code, args := range map[string][]string{
		`"code":"invalid","index":1`:   {"run", "--json", "GET A.t", "GET"},
		`"code":"invalid","retryable"`: {"run", "--json", "BEGIN NOW"},
		`"code":"unavailable"`:         {"run", "--json", "GET A.t", "--prefix", "nobody"},
	} {
		if p := c.txbus(t, args...); p.Wait() != 1 || !strings.Contains(p.Stdout.String(), code) || schematest.Reply([]byte(p.Stdout.String())) != nil {
			t.Errorf("%q: %s", args, p.Stdout.String())
		}
	}
}

func TestRunFailsIfInterrupted(t *testing.T) {
	t.Parallel()
	c := up(t)
	holder := c.begin(t)
	holder.Ask("SET A.t held", "OK")
	p := c.txbus(t, "run", "DEPOSIT B.y 1", "SET A.t mine")
	p.Stderr.Await(t, "waiting for tx1@")
	p.Signal(syscall.SIGINT)
	if p.Wait() != 1 || !strings.HasSuffix(p.Stdout.String(), "ABORTED\n") {
		t.Errorf("status %d, stdout %q", p.Wait(), p.Stdout.String())
	}
}

func TestRunNeverSaysAbortedOfWhatMayHaveCommitted(t *testing.T) {
	t.Parallel()
	server, url := harness.Up(t)
	c := clusterAt(t, url)
	c.begin(t).Ask("SET A.t held", "OK")
	waiting := map[string]*harness.Process{
		"COMMIT UNKNOWN\n": c.txbus(t, "run", "SET A.t mine"),
		`{"outcome":"unknown","error":{"code":"unavailable","retryable":false`: c.txbus(t, "run", "--json", "SET A.t mine"),
		`{"outcome":"unknown","error":{"code":"unavailable","retryable":true`:  c.txbus(t, "run", "--json", "BEGIN ONCE-AT A.k", "SET A.t mine"),
	}
	for _, p := range waiting {
		p.Stderr.Await(t, "waiting for")
	}
	server.Kill()
	for want, p := range waiting {
		p.Signal(syscall.SIGINT)
		if p.Wait() != 1 || !strings.HasPrefix(p.Stdout.String(), want) {
			t.Errorf("status %d, stdout %q, want %q", p.Wait(), p.Stdout.String(), want)
		}
	}
}
