// Package upgrade runs the programs of each released commit, built from git's history, before and beside today's.
package upgrade

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestMain(m *testing.M) {
	harness.Prepare("txbus", "server", "nats-server")
	_, _ = harness.PrepareReleased(harness.Format1) // Released reports a failure
	m.Run()
}

// sites returns one NATS, as the release uses it and as today's programs do.
func sites(t *testing.T) (old, now *harness.Site) {
	t.Helper()
	program := harness.Released(t, harness.Format1, "txbus")
	now = harness.At(t, harness.StartNATS(t, 1, true, ""))
	old = now.With()
	old.Program = program
	return old, now
}

func says(t *testing.T, s *harness.Site, lines, want string) {
	t.Helper()
	if got := s.Try(lines); !strings.Contains(got, want) {
		t.Errorf("%s: got %q, want %q", lines, got, want)
	}
}

func plain(t *testing.T, s *harness.Site, line, want string) {
	t.Helper()
	reply, err := harness.Connect(t, s.URL()).Request("branch.A.ops", []byte(line), harness.Patience)
	if err != nil || string(reply.Data) != want {
		t.Fatalf("%s: %v, %v", line, reply, err)
	}
}

const rent, invoice = "BEGIN ONCE rent; WITHDRAW A.x 100; DEPOSIT B.y 100; COMMIT", "BEGIN ONCE invoice; WITHDRAW A.x 7; DEPOSIT B.y 7; COMMIT"

func TestItsLogsOpenWhole(t *testing.T) {
	t.Parallel()
	old, now := sites(t)
	proxy := harness.StartProxy(t, old.URL())
	branches := old.Serve("A", "B", "--durable", "--branch-only", "--snapshot-after", "2000")
	coordinator := old.Serve("--nats", proxy.Address)
	long := strings.Repeat("long", 1000)
	old.Commits("DEPOSIT A.x 1000; DEPOSIT A.w 5; SET B.note " + long)
	says(t, old, rent, "COMMIT OK")
	old.Commits("SET A.note " + long)
	harness.Eventually(t, "a trim", func() bool { return old.Info("TXBUS~A").State.FirstSeq > 1 })
	plain(t, old, "p DEPOSIT p 3", "OK")
	plain(t, old, "p PREPARE", "YES")

	// Both vote for this one, and neither hears how it ends.
	votes := []*harness.Rule{proxy.Hold("MSG ", "\x01\xa1A", " YES"), proxy.Hold("MSG ", "\x01\xa1B", " YES")}
	client := harness.Feed(t, strings.ReplaceAll(invoice, "; ", "\n")+"\n", old.Program, "shell", "--nats", old.URL())
	for _, vote := range votes {
		vote.Await(t)
	}
	for _, p := range []*harness.Process{branches, coordinator, client} {
		p.Kill()
	}

	// The second start reads both formats, and the third a checkpoint of the new one.
	for _, after := range []string{"1000000", "1", "1000000"} {
		p := now.Serve("A", "B", "--durable", "--snapshot-after", after)
		now.Shows("BALANCE A.x; BALANCE B.y; GET A.note; GET B.note", "A.x = 893; B.y = 107; A.note = "+long+"; B.note = "+long)
		says(t, now, rent, "ALREADY COMMITTED")
		says(t, now, invoice, "ALREADY COMMITTED")
		plain(t, now, "q BALANCE p", "ABORTED busy: A.p: another transaction has locked it")
		plain(t, now, "q ABORT", "ABORTED")
		if strings.Contains(p.Stderr.String(), "new log") {
			t.Errorf("it says: %s", p.Stderr.String())
		}
		p.Stop()
	}
	now.Serve("A", "B", "--durable")
	plain(t, now, "p COMMIT", "OK")
	now.Shows("BALANCE A.p", "A.p = 3")
	now.AwaitStatus(true)
}

func TestItsClientsKeepWorking(t *testing.T) {
	t.Parallel()
	old, now := sites(t)
	proxy := harness.StartProxy(t, now.URL())
	branches := now.Serve("A", "B", "--durable", "--branch-only")
	coordinator := now.Serve("--nats", proxy.Address)
	old.Commits("DEPOSIT A.x 1000")
	says(t, old, rent, "COMMIT OK")
	says(t, old, rent, "ALREADY COMMITTED")
	says(t, old.With("TXBUS_STEP=true"), "BEGIN; WITHDRAW A.x 1; BALANCE A.x; SCAN B; COMMIT", "A.x = 899; B.y = 100; OK; COMMIT OK")

	// It asks how a commit has ended with pins that name no log.
	outcome := proxy.Hold("PUB ", "COMMIT OK")
	client := harness.Feed(t, "BEGIN\nWITHDRAW A.x 9\nDEPOSIT B.y 9\nCOMMIT\n", harness.Released(t, harness.Format1, "client"),
		"1", harness.File(t, "names", "A\nB\n"), "--nats", old.URL())
	outcome.Await(t)
	coordinator.Kill()
	now.Serve()
	if got := client.Succeeds(); !strings.HasSuffix(got, "COMMIT OK\n") {
		t.Errorf("after its coordinator has died: %q", got)
	}
	old.AwaitStatus(true)
	if got := old.Run("export").Succeeds(); got != "account,balance\nA.x,890\nB.y,109\n" {
		t.Errorf("its export: %q", got)
	}
	old.Run("verify", "--duration", "1s").Succeeds()
	branches.Stop()
	old.Run("export").Fails("nothing was exported")
}

func TestItsNodesWorkBesideNewOnes(t *testing.T) {
	t.Parallel()
	old, now := sites(t)
	a := old.Serve("A", "--durable")
	now.Serve("B", "--durable")
	o := harness.Observe(t, now.URL(), "")
	ledger := harness.OpenLedger(t, o.Client, "A", "B")
	stop := ledger.Load(t, o.Client, harness.Patience)
	for _, s := range []*harness.Site{old, now} {
		s.Run("verify", "--duration", "1s").Succeeds()
	}

	// A new standby takes A over, and an old coordinator stays.
	old.Serve()
	next := now.Serve("A", "--durable")
	standby := old.Serve("B", "--durable", "--branch-only")
	ledger.AwaitCommits(t, 20)
	a.Stop()
	next.Stderr.Await(t, "serving")
	ledger.AwaitCommits(t, 20)
	stop()
	ledger.Audit(t, o.Client)
	now.AwaitStatus(true)
	for _, r := range o.Reports(t, 6) {
		if r.Malformed != 0 {
			t.Errorf("%s (%s) has not understood %d messages", r.Name, r.Role, r.Malformed)
		}
	}
	standby.Stop()
}

func TestItsNodesStopAtANewLog(t *testing.T) {
	t.Parallel()
	old, now := sites(t)
	first := old.Serve("A", "--durable")
	old.Commits("DEPOSIT A.x 100")
	first.Stop()
	owner := now.Serve("A", "--durable")
	now.Commits("DEPOSIT A.x 1")
	standby := old.Serve("A", "--durable")
	owner.Stop()
	before := now.Info("TXBUS~A").State.LastSeq
	standby.Fails("format 2", "run a newer txbus")
	old.Run("serve", "A", "--durable").Refuses("format 2", "run a newer txbus")
	old.Run("serve", "A").Refuses("NATS holds its log")
	if after := now.Info("TXBUS~A").State.LastSeq; after != before {
		t.Errorf("the log went from %d entries to %d", before, after)
	}
	now.Serve("A", "--durable")
	now.Shows("BALANCE A.x", "A.x = 101")
}

// The release kept no note of a directory's mesh.
func TestItsDataDirectories(t *testing.T) {
	t.Parallel()
	three, url := harness.MeshConfig(t, "A", "B", "C")
	text, err := os.ReadFile(three)
	if err != nil {
		t.Fatal(err)
	}
	two := harness.File(t, "two.txt", strings.Join(strings.SplitAfter(string(text), "\n")[:2], ""))
	for _, mesh := range []struct{ config, other, servers string }{{two, three, "AB"}, {three, two, "ABC"}} {
		s, dir := harness.At(t, &harness.NATS{Addresses: strings.Split(url, ",")[:2]}), t.TempDir()
		run := func(program string, use func()) {
			var servers []*harness.Process
			for _, name := range mesh.servers {
				servers = append(servers, harness.Start(t, program, string(name), mesh.config, "--data", dir))
			}
			harness.Observe(t, s.URL(), "").AwaitBranches(t, "A", "B")
			use()
			for _, p := range servers {
				p.Stop()
			}
		}
		run(harness.Released(t, harness.Format1, "server"), func() {
			harness.Eventually(t, "a commit", func() bool {
				got := s.Try("BEGIN ONCE k; DEPOSIT A.x 70; DEPOSIT B.y 35; COMMIT")
				return strings.Contains(got, "COMMIT OK") || strings.Contains(got, "ALREADY COMMITTED")
			})
		})
		harness.Start(t, "server", "A", mesh.other, "--data", dir).Refuses("another size", "txbus export")
		run("server", func() { s.Shows("BALANCE A.x; BALANCE B.y", "A.x = 70; B.y = 35") })
	}
}

func TestSnapshotsBesideItsNodes(t *testing.T) {
	t.Parallel()
	old, now := sites(t)
	old.Serve("A", "--durable", "--branch-only")
	now.Serve("B", "--durable", "--branch-only")
	coordinator := old.Serve()
	now.Commits("DEPOSIT A.x 1; DEPOSIT B.y 2")
	if got := now.Run("export").Succeeds(); got != "account,balance\nA.x,1\nB.y,2\n" {
		t.Errorf("an export through its coordinator: %q", got)
	}
	says(t, now, "BEGIN; SUM B.; COMMIT", "unknown verb")
	coordinator.Stop()

	now.Serve()
	now.Shows("BALANCE A.x", "A.x = 1")
	says(t, now, "BEGIN READ ONLY; SUM B.; COMMIT", "B. = 2; COMMIT OK")
	says(t, now, "BEGIN READ ONLY; BALANCE A.x; COMMIT", "it runs an older txbus")
}

// They know no other word for a coordinator that is stopping than the end of their session.
func TestItsClientsLeaveACoordinatorThatStops(t *testing.T) {
	t.Parallel()
	old, now := sites(t)
	now.Serve("A", "B", "--branch-only")
	first := now.Serve()
	bench := old.Run("bench", "--clients", "4", "--accounts", "100", "--warmup", "0s", "--duration", "3s")
	o := harness.Observe(t, now.URL(), "")
	harness.Eventually(t, "transfers", func() bool {
		return slices.ContainsFunc(o.Reports(t, 3), func(r node.Report) bool { return r.IsCoordinator() && r.Commits > 20 })
	})
	now.Serve()
	first.Stop()
	if out := bench.Succeeds(); !strings.Contains(out, " 0 aborts, 0 unknown") {
		t.Errorf("it says %s", out)
	}
}
