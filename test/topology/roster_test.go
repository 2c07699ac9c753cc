package topology

import (
	"strings"
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

func TestEveryDurableBranchIsKnown(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	all := s.Serve("A", "B", "--durable")
	s.Commits("DEPOSIT A.x 60; DEPOSIT B.y 40")
	all.Stop()

	// No durable branch is up to tell the coordinator.
	s.Serve()
	s.AwaitStatus(false, "branch A has no owner", "branch B has no owner")
	s.Serve("A", "--durable")
	s.Shows("BALANCE A.x", "A.x = 60")
	export := s.Run("export")
	export.Fails("nothing was exported", "B")
	if export.Stdout.String() != "" {
		t.Errorf("it wrote %q", export.Stdout.String())
	}
	if got := s.Try("BEGIN; DEPOSIT B.y 1; COMMIT"); !strings.Contains(got, "unavailable: branch B") {
		t.Errorf("a deposit to B: %s", got)
	}

	s.Run("forget", "A").Refuses("has not gone")
	s.Run("forget", "Z").Refuses("knows of a branch Z")
	if got := s.Run("forget", "b", "--yes").Succeeds(); !strings.Contains(got, "forgot branch B") || !strings.Contains(got, "money") {
		t.Errorf("forget says: %s", got)
	}
	s.Run("status").Succeeds()
	if got := s.Run("export").Succeeds(); got != "account,balance\nA.x,60\n" {
		t.Errorf("the export: %q", got)
	}
	s.Run("serve", "B", "--durable").Refuses("txbus forget", "delete stream TXBUS~B")
	s.Delete("TXBUS~B")
	b := s.Serve("B", "--durable", "--branch-only")
	b.Stderr.Await(t, "made a new log")
	s.Shows("BALANCE B.y", "NOT FOUND, ABORTED")
	b.Stop()
	s.AwaitStatus(false, "branch B has no owner")
	s.Delete("TXBUS~B")
	s.Run("serve", "B").Refuses("it is durable", "txbus forget B")
}

func TestAClusterHasOneKindOfBranch(t *testing.T) {
	t.Parallel()
	for name, tapped := range map[string]bool{"quiet": false, "under a tap": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, jetStream(t, ""))
			if tapped {
				conn := harness.Connect(t, s.URL())
				must(conn.SubscribeSync(">"))
				must(0, conn.Flush())
			}
			inMemory := s.Serve("M")
			s.Run("serve", "A", "--durable").Refuses("branch M is in memory", "--memory", "--prefix")
			inMemory.Stop()
			// The refused branch has left nothing in the register.
			s.Serve("M").Stop()

			durable := s.Serve("A", "--durable")
			s.Run("serve", "M").Refuses("durable branches (A)", "without --memory")
			durable.Stop()
			s.Run("serve", "M").Refuses("durable branches (A)", "txbus forget")
			s.Serve("M", "--prefix", "apart")
		})
	}
}

func TestForgetSettlesWhatIsInDoubt(t *testing.T) {
	t.Parallel()
	for name, durable := range map[string]string{"durable": "TXBUS_DURABLE=true", "in memory": "TXBUS_MEMORY=true"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t, jetStream(t, "")).With(durable)
			proxy := harness.StartProxy(t, s.URL())
			s.Serve("A", "C")
			b := s.Serve("B", "--branch-only", "--nats", proxy.Address)
			s.Commits("DEPOSIT A.x 100; DEPOSIT B.y 1; DEPOSIT C.z 1")
			vote := proxy.Hold("PUB ", " YES")
			doubtful := harness.Feed(t, "BEGIN\nWITHDRAW A.x 20\nDEPOSIT B.y 10\nDEPOSIT C.z 10\nCOMMIT\n", "txbus", "shell", "--nats", s.URL())
			vote.Await(t)
			b.Kill()
			s.AwaitStatus(false, "branch A has 1 transactions in doubt", "branch C has 1 transactions in doubt")
			if got := s.Run("forget", "B", "--yes").Succeeds(); !strings.Contains(got, "1 transactions in doubt") {
				t.Errorf("forget says: %s", got)
			}
			doubtful.Fails("outcome unknown")
			s.Shows("BALANCE A.x", "A.x = 100")
			s.Shows("BALANCE C.z", "C.z = 1")
			s.AwaitStatus(true)
			harness.Observe(t, s.URL(), "").AwaitQuiet(t, 3)
		})
	}
}

func TestAbandonedPrepareShows(t *testing.T) {
	t.Parallel()
	s := start(t, "")
	s.Serve("A")
	conn := harness.Connect(t, s.URL())
	for _, line := range []string{"p1 SET k 1", "p1 PREPARE"} {
		must(conn.Request("branch.A.ops", []byte(line), harness.Patience))
	}
	s.AwaitStatus(false, "plain-text transaction p1 has been prepared", "in doubt")
	must(conn.Request("branch.A.ops", []byte("p1 ABORT"), harness.Patience))
	s.Run("status").Succeeds()
}

func TestReplicasOfLogAndRegister(t *testing.T) {
	t.Parallel()
	s := harness.At(t, harness.StartNATS(t, 3, true, ""))
	owner := s.Serve("A", "--durable")
	s.Commits("DEPOSIT A.x 100")
	owner.Stop()
	owner = s.Serve("A", "--durable", "--replicas", "3")
	s.Serve("A", "--durable", "--replicas", "3")
	s.AwaitStatus(true, "3 of 3")

	info := s.Info(register)
	if info.Config.Replicas != 3 {
		t.Fatalf("the register has %d replicas", info.Config.Replicas)
	}
	s.Servers[info.Cluster.Leader[1]-'0'].Kill()
	owner.Kill()
	s.Shows("BALANCE A.x", "A.x = 100")
	s.AwaitStatus(false, "its log is short of replicas: 2 of 3")
}

func TestLostRegisterListsEveryLogAgain(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	both := s.Serve("A", "B", "--durable")
	s.Commits("DEPOSIT A.x 100; DEPOSIT B.y 1")
	both.Stop()
	s.Delete(register)
	s.Serve("A", "--durable")
	s.AwaitStatus(false, "branch B has no owner")
	s.Run("export").Fails("branch B")
	s.Serve("B", "--durable")
	s.Shows("BALANCE B.y", "B.y = 1")
	s.AwaitStatus(true)
}
