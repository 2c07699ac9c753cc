package topology

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestUpKeepsItsDataUnlessToldNotTo(t *testing.T) {
	t.Parallel()
	dir, address := t.TempDir(), harness.Address(harness.Port(t))
	s := harness.At(t, &harness.NATS{Addresses: []string{address}})
	up := func(flags ...string) *harness.Process {
		p := harness.Command(t, "txbus", slices.Concat(harness.Defaults, []string{"up", "--listen", address, "--branches", "A"}, flags)...)
		p.Cmd.Dir = dir
		p.Start().Stderr.Await(t, "txbus is up")
		return p
	}
	p := up("--memory")
	s.Commits("DEPOSIT A.x 1")
	p.Stop()
	if files := must(os.ReadDir(dir)); len(files) > 0 {
		t.Errorf("--memory has written %v", files)
	}
	p = up()
	s.Commits("DEPOSIT A.x 100")
	p.Kill()
	up()
	s.Shows("BALANCE A.x", "A.x = 100")
	if mode := must(os.Stat(filepath.Join(dir, "txbus-data"))).Mode(); mode.Perm() != 0o700 {
		t.Errorf("the data directory is %v", mode)
	}
	s.Run("up", "--memory", "--data", dir).Refuses("--memory excludes")
}

func TestServeIsDurableUnlessToldNotTo(t *testing.T) {
	t.Parallel()
	s := harness.At(t, harness.StartNATS(t, 1, true, ""), "TXBUS_MEMORY=")
	p := s.Serve("A")
	s.Commits("DEPOSIT A.x 100")
	p.Kill()
	s.Serve("A")
	s.Shows("BALANCE A.x", "A.x = 100")
	s.Run("serve", "B", "--memory", "--replicas", "1").Refuses("--memory excludes")

	bare := start(t, "").With(harness.Defaults...)
	bare.Run("serve", "A").Refuses("no JetStream", "--memory")
	bare.Serve("A", "--memory")
	bare.Commits("DEPOSIT A.x 1")
}

func TestEmbeddedConfigMustChoose(t *testing.T) {
	t.Parallel()
	for _, cfg := range []embedded.Config{{}, {InMemory: true, DataDir: t.TempDir()}} {
		if _, err := embedded.Start(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), "DataDir") || !strings.Contains(err.Error(), "InMemory") {
			t.Errorf("%+v gives %v", cfg, err)
		}
	}
}

// It refuses before it listens or dials.
func TestDurableServerIsNotOpenToStrangers(t *testing.T) {
	t.Parallel()
	config := harness.File(t, "config.txt", "A 0.0.0.0 "+strings.TrimPrefix(harness.Address(harness.Port(t)), "127.0.0.1:")+"\n")
	harness.Start(t, "server", "A", config, "--data", t.TempDir()).Refuses("could move money", "--token", "--insecure")
}

func TestClusterOfTwoGetsOneReplicaAndSaysSo(t *testing.T) {
	t.Parallel()
	s := harness.At(t, harness.StartNATS(t, 2, true, ""))
	owner := s.Serve("A", "--durable")
	owner.Stderr.Await(t, "fewer than three servers")
	s.AwaitStatus(true, "1 of 1", "warning", "--replicas 3")
	owner.Stop()
	s.Serve("A", "--durable", "--replicas", "1")
	if out := s.AwaitStatus(true, "1 of 1"); strings.Contains(out, "--replicas") {
		t.Error(out)
	}
}

func TestServerThatIsDownStillCounts(t *testing.T) {
	t.Parallel()
	s := harness.At(t, harness.StartNATS(t, 3, true, ""))
	s.Serve("A", "--durable", "--replicas", "3", "--prefix", "first").Stop() // so all three have joined
	s.Servers[2].Kill()
	p := s.Run("serve", "A", "--durable")
	harness.Eventually(t, "a start or a refusal", func() bool { return p.Exited() || strings.Contains(p.Stderr.String(), "msg=ready") })
	s.Restart(2)
	if p.Exited() { // JetStream may decline to place a stream on a server that is down
		s.Serve("A", "--durable")
	}
	s.AwaitStatus(true, "3 of 3")
}
