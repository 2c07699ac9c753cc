package e2e

import (
	"encoding/json"
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/internal/tools/bench"
	"github.com/txbus/txbus/test/internal/harness"
)

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return value
}

func (c *cluster) plain(t *testing.T, line string) string {
	t.Helper()
	reply, err := c.Conn.Request("branch.A.ops", []byte(line), harness.Patience)
	if err != nil {
		t.Fatal(err)
	}
	return string(reply.Data)
}

func TestLocksAndAbort(t *testing.T) {
	t.Parallel()
	c := up(t)
	holder, waiter := c.begin(t), c.begin(t)
	holder.Ask("DEPOSIT A.x 1", "OK")
	waiter.Send("DEPOSIT A.x 2")
	c.AwaitWaiters(t, upNodes, 1)
	for _, line := range []string{"open SET t 1", "voted SET u 1", "voted PREPARE"} {
		c.plain(t, line)
	}
	matchesAll(t, c.txbus(t, "locks").Succeeds(), `^A.x +tx1@\S+ +exclusive +\S+s +holds, running$`, `^A.x +tx2@\S+ +exclusive +\S+s +waits for tx1@`,
		`^A.u +voted .* holds, prepared$`)
	type lock struct {
		Txn      string
		WaitsFor string `json:"waits_for"`
	}
	if locks := decode[[]lock](t, c.txbus(t, "locks", "--json").Succeeds()); len(locks) != 4 || locks[3].WaitsFor != locks[2].Txn {
		t.Errorf("locks --json: %+v", locks)
	}

	matchesAll(t, c.txbus(t, "abort", "tx1").Succeeds(), `^aborted tx1@`)
	holder.Expect("ABORTED")
	waiter.Expect("OK")
	matchesAll(t, c.txbus(t, "abort", "open", "--json").Succeeds(), `"aborted": true`)
	matchesAll(t, c.plain(t, "open COMMIT"), "^ABORTED canceled: an operator")
	c.txbus(t, "abort", "voted").Refuses("has prepared", "voted COMMIT")
	c.txbus(t, "abort", "tx1").Refuses("holds no lock")
}

func TestStatusAndInDoubt(t *testing.T) {
	t.Parallel()
	url := harness.StartNATS(t, 1, true, "").URL()
	c := &cluster{env: []string{"NATS_URL=" + url}, config: harness.File(t, "names.txt", "A\nB\nC\n"), Observer: harness.Observe(t, url, "")}
	if p := c.txbus(t, "status"); p.Wait() == 0 || !strings.Contains(p.Stdout.String(), "no coordinator answers") {
		t.Errorf("with nothing running: %q", p.Stdout.String())
	}
	proxy := harness.StartProxy(t, url)
	c.txbus(t, "serve", "A", "--durable").Stderr.Await(t, "ready")
	c.txbus(t, "serve", "A", "--durable", "--branch-only").Stderr.Await(t, "ready")
	b := c.txbus(t, "serve", "B", "--durable", "--branch-only", "--nats", proxy.Address)
	c.txbus(t, "serve", "C", "--durable", "--branch-only")
	c.AwaitBranches(t, "A", "B", "C")
	matchesAll(t, c.txbus(t, "status").Succeeds(), `^A +owner .* durable`, `^A +standby `, `^B +owner .* durable`, `^A-\S+ +coordinator`,
		`^TXBUS~A +[0-9a-f]{16} +1 of 1 `, "^healthy")

	vote := proxy.Hold("PUB ", " YES")
	doubtful := c.feed(t, "BEGIN; DEPOSIT C.x 1; DEPOSIT B.y 1; COMMIT")
	vote.Await(t)
	b.Kill()
	doubtful.Refuses("outcome unknown", "branch B")
	doubtful.Expect("OK", "COMMIT UNKNOWN")
	harness.Eventually(t, "C to be in doubt", func() bool {
		return strings.Contains(c.txbus(t, "locks").Succeeds(), "in doubt until branch B is back")
	})
	c.txbus(t, "abort", "tx1").Refuses("in doubt", "branch B")
	p := c.txbus(t, "status", "--json")
	if status := p.Wait(); status == 0 || len(decode[struct{ Problems []string }](t, p.Stdout.String()).Problems) != 2 {
		t.Errorf("status %d: %s", status, p.Stdout.String())
	}
}

func TestInspectionWaitsForASlowBranch(t *testing.T) {
	t.Parallel()
	url := harness.StartNATS(t, 1, false, "").URL()
	c := &cluster{env: []string{"NATS_URL=" + url}, Observer: harness.Observe(t, url, "")}
	proxy := harness.StartProxy(t, url)
	c.txbus(t, "serve", "B")
	a := c.txbus(t, "serve", "A", "--branch-only", "--nats", proxy.Address)
	c.AwaitBranches(t, "A", "B")
	c.plain(t, "open SET t 1")

	report := proxy.Hold("PUB ", `"role":"owner"`)
	locks := c.txbus(t, "locks")
	report.Await(t)
	time.AfterFunc(time.Second, report.Lift())
	matchesAll(t, locks.Succeeds(), `^A.t +open `)

	// The coordinator has yet to miss it.
	a.Kill()
	locks, status := c.txbus(t, "locks"), c.txbus(t, "status")
	locks.Succeeds()
	if !strings.Contains(locks.Stderr.String(), "no owner answers for branch A") || status.Wait() == 0 {
		t.Errorf("locks warns %q, and status says %q", locks.Stderr.String(), status.Stdout.String())
	}
}

func TestHTTP(t *testing.T) {
	t.Parallel()
	address := harness.Address(harness.Port(t))
	c := up(t, "--http", address, "--data", t.TempDir())
	wound(t, c)
	page := "http://" + address + "/"
	_, metrics := harness.Get(t, page+"metrics", "prometheus.internal")
	matchesAll(t, metrics, `^txbus_commits_total 1$`, `^txbus_idempotency_key_limit_bytes\{branch="A"\} 2.147483648e\+09$`,
		`^txbus_aborts_total\{cause="wounded"\} 1$`, `^txbus_lock_waits_total\{branch="A"\} 1$`,
		`^txbus_commit_seconds_count 1$`, `^txbus_log_append_seconds_count\{branch="B"\} [1-9]`, `^txbus_in_doubt\{branch="A"\} 0$`)
	for request, want := range map[[2]string]int{
		{"healthz", address}: 200, {"readyz", address}: 200, {"", address}: 200, {"page.js", "localhost:1"}: 200,
		{"", "evil.example"}: 403, {"events", "evil.example:80"}: 403, {"", "localhost.evil.example"}: 403,
	} {
		if status, _ := harness.Get(t, page+request[0], request[1]); status != want {
			t.Errorf("GET /%s for host %s: %d, want %d", request[0], request[1], status, want)
		}
	}
	harness.Start(t, "txbus", "up", "--listen", "127.0.0.1:0", "--http", address).Refuses("--http", "address already in use")

	// At most one of these gets the usual port, and the other must take another.
	var links []string
	for range 2 {
		p := harness.Start(t, "txbus", "TXBUS_HTTP=", "up", "--listen", "127.0.0.1:0")
		p.Stderr.Await(t, "watch it at ")
		links = append(links, regexp.MustCompile(`http://127.0.0.1:\d+/`).FindString(p.Stderr.String()))
	}
	if status, _ := harness.Get(t, links[1], "localhost"); status != 200 || links[0] == links[1] {
		t.Errorf("the links are %q, and the second gives %d", links, status)
	}
}

func TestReadiness(t *testing.T) {
	t.Parallel()
	server, address := harness.StartNATS(t, 1, false, ""), harness.Address(harness.Port(t))
	harness.Start(t, "txbus", "serve", "A", "--nats", server.URL(), "--http", address).Stderr.Await(t, "ready")
	server.Servers[0].Kill()
	harness.Eventually(t, "the node to be unready", func() bool {
		status, _ := harness.Get(t, "http://"+address+"/readyz", address)
		return status == http.StatusServiceUnavailable
	})
	if status, _ := harness.Get(t, "http://"+address+"/healthz", address); status != http.StatusOK {
		t.Errorf("a node without NATS is still alive, but /healthz gives %d", status)
	}
}

func TestBenchAndVerify(t *testing.T) {
	t.Parallel()
	c := up(t)
	for _, flags := range [][]string{{"--skew", "1.2", "--reads", "0.3"}, {"--interactive"}} {
		r := harness.Bench(t, c.url, bench.Load{Clients: 4, Accounts: 20, Duration: time.Second, Warmup: 100 * time.Millisecond}, flags...)
		if r.Commits == 0 || r.CommitsPerSecond <= 0 || r.Latency.P50 <= 0 || r.Latency.P99 < r.Latency.P50 {
			t.Errorf("bench %v: %+v", flags, r.Period)
		}
	}
	matchesAll(t, c.txbus(t, "verify", "--duration", "1s").Succeeds(), `^strictly serializable, in \d+ rounds: [1-9]`)
}

// A meddler changes their keys behind their backs, which to them is a cluster that has made money up.
func TestBenchAndVerifyCanFail(t *testing.T) {
	t.Parallel()
	c := up(t, "--branches", "A")
	picture := t.TempDir() + "/violation.html"
	for prefix, args := range map[string][]string{
		"A.bench-":  {"bench", "--accounts", "4", "--clients", "1", "--duration", "1m"},
		"A.verify-": {"verify", "--duration", "1m", "--picture", picture},
	} {
		p, meddled := c.txbus(t, args...), map[string]bool{}
		harness.Eventually(t, args[0]+" to notice", func() bool {
			result, _ := c.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Scan(prefix, "", 0)}})
			for i := 0; len(result.Values) > 0 && i < len(result.Values[0].Entries); i++ {
				if e := result.Values[0].Entries[i]; e.Kind == client.Account && !meddled[e.Key] {
					_, _ = c.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Deposit(e.Key, 1000)}})
					meddled[e.Key] = true
				}
			}
			if len(meddled) > 0 && strings.Contains(p.Stderr.String(), "commits/s") {
				p.Signal(syscall.SIGINT) // bench checks the balances when it ends
			}
			return p.Exited()
		})
		if p.Wait() == 0 {
			t.Errorf("%s has passed", args[0])
		}
		matchesAll(t, p.Stderr.String(), "but the acknowledged transfers make it|not strictly serializable; see "+picture)
		evidence := regexp.MustCompile(`the keys under (\S+) stay as evidence|the accounts stay as evidence`).FindStringSubmatch(p.Stderr.String())
		if evidence == nil || len(c.keys(t, prefix)) == 0 || len(c.keys(t, "A."+evidence[1])) == 0 {
			t.Errorf("%s leaves no evidence, and says %q", args[0], p.Stderr.String())
		}
	}
}
