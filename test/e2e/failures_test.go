package e2e

import (
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/test/internal/harness"
)

// How soon locks are freed is checked on the simulator's clock, in test/machines. These check that it happens.
func TestFailures(t *testing.T) {
	t.Parallel()
	for name, external := range map[string]bool{"mesh": false, "external": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, external)
			// A tap on everything takes away NATS's "no responders".
			tap := must(c.Conn.Subscribe(">", func(*nats.Msg) {}))
			killed := c.begin(t)
			killed.Ask("DEPOSIT A.x 1", "OK")
			killed.Kill()
			says(t, c.feed(t, "BEGIN; DEPOSIT A.x 2; BALANCE A.x; COMMIT"), "OK; OK; A.x = 2; COMMIT OK")

			open := c.begin(t)
			open.Ask("DEPOSIT A.x 1", "OK")
			open.Ask("DEPOSIT B.y 1", "OK")
			c.servers["B"].Kill()
			abortsWith(t, open, "OK; OK; OK; ABORTED", "unavailable")
			abortsWith(t, c.feed(t, "BEGIN; DEPOSIT A.x 1; DEPOSIT B.y 1; COMMIT"), "OK; OK; ABORTED", "branch B")
			says(t, c.feed(t, "BEGIN; BALANCE A.x; COMMIT"), "OK; A.x = 2; COMMIT OK")

			c.start(t, "B")
			harness.Eventually(t, "every coordinator to have every branch", func() bool {
				up := 0
				for _, r := range c.Reports(t, nodes) {
					up += len(r.Up)
				}
				return up == len(branches)*len(branches)
			})
			open = c.begin(t)
			open.Ask("DEPOSIT B.y 1", "OK")
			c.servers["B"].Kill()
			c.start(t, "B")
			abortsWith(t, open, "OK; OK; ABORTED", "unavailable")
			c.AwaitQuiet(t, nodes)

			if err := tap.Unsubscribe(); err != nil {
				t.Fatal(err)
			}
			other, _ := harness.MeshConfig(t, "A", "F")
			harness.Start(t, "server", "A", other, "--nats", c.url).Refuses("branch A", "already")
			harness.Start(t, "server", "F", other, "--deadlock", "detect", "--nats", c.url).Refuses("--deadlock detect", "wound-wait")
			says(t, c.feed(t, "BEGIN; BALANCE A.x; COMMIT"), "OK; A.x = 2; COMMIT OK")
			for _, server := range c.servers {
				server.Signal(syscall.SIGTERM)
				server.Succeeds()
			}
		})
	}
}

func abortsWith(t *testing.T, p *harness.Process, replies, cause string) {
	t.Helper()
	if out := p.Succeeds(); out != unfold(replies) || !strings.Contains(p.Stderr.String(), cause) {
		t.Errorf("stdout %q and stderr %q, want %q and %q", out, p.Stderr.String(), unfold(replies), cause)
	}
}

func TestDedicatedCoordinator(t *testing.T) {
	t.Parallel()
	url := harness.StartNATS(t, 1, false, "").URL()
	env := "NATS_URL=" + url
	harness.Start(t, "txbus", env, "serve", "A", "B", "--branch-only")
	coordinator := harness.Start(t, "txbus", env, "serve")
	c := &cluster{config: harness.File(t, "names.txt", "A\nB\n"), env: []string{env}, Observer: harness.Observe(t, url, "")}
	open := c.begin(t)
	open.Ask("DEPOSIT A.x 1", "OK")
	if n := len(c.Reports(t, 3)); n != 3 {
		t.Errorf("%d nodes, want two branches and one coordinator", n)
	}

	staying := harness.Start(t, "client", env, "--many", "c", c.config)
	staying.Send("BEGIN", "DEPOSIT A.other 1", "ABORT")
	staying.Expect("OK", "OK", "ABORTED")

	coordinator.Kill()
	abortsWith(t, open, "OK; OK; ABORTED", "does not answer")
	staying.Send("BEGIN", "BALANCE A.other", "COMMIT") // a whole transaction, with no cluster to begin on
	staying.CloseStdin()
	staying.Refuses("no coordinator answers")
	c.AwaitQuiet(t, 2)
	harness.Start(t, "txbus", env, "serve")
	says(t, c.feed(t, "BEGIN; DEPOSIT A.x 2; DEPOSIT B.y 2; BALANCE A.x; COMMIT"), "OK; OK; OK; A.x = 2; COMMIT OK")
}

func TestASlowOwnerKeepsItsBranch(t *testing.T) {
	t.Parallel()
	url := harness.StartNATS(t, 1, false, "").URL()
	proxy, o := harness.StartProxy(t, url), harness.Observe(t, url, "")
	harness.Start(t, "txbus", "serve", "A", "--nats", proxy.Address)
	o.AwaitBranches(t, "A")
	open := must(o.Client.Begin(t.Context()))
	if err := open.Deposit(t.Context(), "A.x", 1); err != nil {
		t.Fatal(err)
	}

	proxy.Hold("PUB ", "PRESENCE")
	answer := proxy.Hold("PUB ", "OWNER")
	second := harness.Start(t, "txbus", "serve", "A", "--nats", url)
	answer.Await(t)
	time.AfterFunc(500*time.Millisecond, answer.Lift())
	second.Refuses("branch A", "already")
	if err := open.Commit(t.Context()); err != nil {
		t.Errorf("the second process has disturbed a transaction: %v", err)
	}
}

func TestClientBeforeItsServers(t *testing.T) {
	t.Parallel()
	c := &cluster{servers: map[string]*harness.Process{}}
	c.config, _ = harness.MeshConfig(t, "A", "B", "C")
	early, unlucky := c.feed(t, "BEGIN; DEPOSIT A.x 1; DEPOSIT B.y 1; COMMIT"), c.feed(t, "BEGIN; DEPOSIT C.z 1; COMMIT")
	none, url := harness.MeshConfig(t, "A")
	lonely := harness.Feed(t, "BEGIN\n", "client", "c", none)
	c.start(t, "B")
	c.start(t, "A")
	says(t, early, "OK; OK; OK; COMMIT OK")
	unlucky.Refuses("cannot reach branch C")
	lonely.Refuses("cannot reach NATS", strings.TrimPrefix(url, "127.0.0.1"))

	harness.Start(t, "server", "A", c.config).Refuses("address already in use", "branch A")
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	taken := harness.Port(t)
	listener, err := (&net.ListenConfig{}).Listen(t.Context(), "tcp", harness.Address(taken))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	config := func(text string) string { return harness.File(t, "config.txt", text) }
	routeTaken := config(fmt.Sprintf("A localhost %d %d\nB localhost %d %d\n", harness.Port(t), taken, harness.Port(t), harness.Port(t)))
	for cause, args := range map[string][]string{
		"no such file":                  {"server", "A", "/nonexistent/config.txt"},
		`line 2: bad port "x"`:          {"client", "c", config("A localhost 1\nB localhost x\n")},
		"line 2: duplicate branch A":    {"server", "A", config("A localhost 1\na localhost 2\n")},
		`unknown branch "Z"`:            {"server", "Z", config("A localhost 1\n")},
		fmt.Sprint(taken, ": address"):  {"server", "A", routeTaken},
		"address already in use":        {"txbus", "up", "--listen", harness.Address(taken)},
		`expected "<config>"`:           {"server", "A"},
		"use wound-wait or detect":      {"txbus", "--deadlock", "never", "up"},
		"branch A is named twice":       {"txbus", "up", "--listen", "127.0.0.1:0", "--branches", "A,a"},
		"bad prefix":                    {"txbus", "up", "--listen", "127.0.0.1:0", "--prefix", "a b"},
		"--data is for an embedded":     {"txbus", "serve", "A", "--data", t.TempDir(), "--nats", harness.Address(taken)},
		"an embedded one takes --data":  {"txbus", "up", "--listen", "127.0.0.1:0", "--data", t.TempDir(), "--replicas", "3"},
		"--embedded and --nats exclude": {"txbus", "shell", "--embedded", "--nats", harness.Address(taken)},
	} {
		harness.Start(t, args[0], args[1:]...).Refuses(cause)
	}
}

func TestHelpAndVersion(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"txbus", "server", "client"} {
		if out := harness.Start(t, program, "--version").Succeeds(); !strings.HasPrefix(out, program+" ") {
			t.Errorf("%s --version: %q", program, out)
		}
		out := harness.Start(t, program, "NATS_PASSWORD=s3cret", "--help").Succeeds()
		if !strings.Contains(out, "--nats") || strings.Contains(out, "s3cret") {
			t.Errorf("%s --help: %q", program, out)
		}
	}
}
