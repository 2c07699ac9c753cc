package topology

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/test/internal/harness"
)

const setting = "sync_interval: always"

// setSync restarts a server, with or without its syncing.
func setSync(t *testing.T, s *harness.Environment, i int, always bool) {
	t.Helper()
	from, to := setting, `sync_interval: "2m"`
	if always {
		from, to = to, from
	}
	s.Servers[i].Kill()
	config := strings.Replace(string(must(os.ReadFile(s.Configs[i]))), from, to, 1)
	if err := os.WriteFile(s.Configs[i], []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	s.Restart(i)
}

func TestNATSThatDoesNotSync(t *testing.T) {
	t.Parallel()
	s := harness.At(t, harness.StartMonitoredNATS(t, 1), harness.Defaults...)
	setSync(t, s, 0, false)
	s.Run("serve", "A").Refuses(setting, "--nats-monitor", "--nats-sync always", "--nats-sync unsafe")
	s.Run("serve", "A", "--nats-monitor", s.Monitors[0]).Refuses("NATS server n0", setting)
	s.Run("serve", "A", "--nats-monitor", s.Monitors[0], "--nats-sync", "always").Refuses("NATS server n0", setting)
	s.Run("serve", "A", "--nats-sync", "yes").Refuses("always or unsafe")
	s.Run("serve", "A", "--nats-monitor", "nats://"+s.URL()).Refuses("--nats-monitor", "monitoring port")
	if _, err := branch.Start(t.Context(), harness.Connect(t, s.URL()), branch.Config{Name: "A"}); err == nil || !strings.Contains(err.Error(), "NATSSync") {
		t.Errorf("the zero Config gives %v", err)
	}
	s.Serve("A", "--memory").Stop() // so no refusal has left a log

	s.Serve("A", "--nats-sync", "unsafe")
	s.Commits("DEPOSIT A.x 1")
	s.AwaitStatus(true, "warning: branch A: a power cut can lose commits")
}

func TestServerThatStopsSyncing(t *testing.T) {
	t.Parallel()
	s := harness.At(t, harness.StartMonitoredNATS(t, 1), harness.Defaults...)
	s.Serve("A", "--nats-monitor", s.Monitors[0])
	s.Commits("DEPOSIT A.x 1")
	if out := s.AwaitStatus(true); strings.Contains(out, "warning") {
		t.Error(out)
	}
	setSync(t, s, 0, false)
	s.AwaitStatus(false, "NATS server n0", setting)
	if got := s.Try("BEGIN; DEPOSIT A.x 1; COMMIT"); !strings.Contains(got, "ABORTED") {
		t.Errorf("a commit that could be lost: %s", got)
	}
	setSync(t, s, 0, true)
	s.AwaitStatus(true)
	s.Shows("BALANCE A.x", "A.x = 1")
}

func TestMonitoringPortsThatDoNotTell(t *testing.T) {
	t.Parallel()
	s, namesake := harness.At(t, harness.StartMonitoredNATS(t, 1), harness.Defaults...), harness.StartMonitoredNATS(t, 1)
	port := func(handle http.HandlerFunc) string {
		server := httptest.NewServer(handle)
		t.Cleanup(server.Close)
		return server.URL
	}
	refused := map[string]*harness.Process{}
	for why, url := range map[string]string{
		"add its monitoring port": namesake.Monitors[0],
		"connection refused":      harness.Address(harness.Port(t)),
		"deadline exceeded":       port(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }),
		"not the monitoring port": port(func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprint(w, strings.Repeat(" ", 2<<20)) }),
	} {
		refused[why] = s.Run("serve", "A", "--prefix", harness.Prefix(), "--nats-monitor", url)
	}
	s.Run("serve", "A", "--nats-monitor", s.Addresses[0]).Refuses("not the monitoring port", "the `http` in its config")
	for why, p := range refused {
		p.Refuses("not known whether NATS", why)
	}

	relay := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, body := harness.Get(t, s.Monitors[0]+r.URL.Path, "")
		_, _ = fmt.Fprint(w, body)
	}))
	s.Serve("A", "--nats-monitor", relay.URL)
	s.AwaitStatus(true)
	relay.Close()
	if p := s.Run("status"); p.Wait() == 0 {
		t.Errorf("the next status is %s", p.Stdout.String())
	}
	s.AwaitStatus(false, "not known whether NATS server n0 syncs")
}

func TestEveryReplicaIsAsked(t *testing.T) {
	t.Parallel()
	s := harness.At(t, harness.StartMonitoredNATS(t, 3), harness.Defaults...)
	all := strings.Join(s.Monitors, ",")
	owner := s.Serve("A", "--nats-monitor", all, "--history", "1h")
	s.Commits("DEPOSIT A.x 1; PUBLISH a 1")
	s.AwaitStatus(true, "3 of 3")
	harness.Observe(t, s.URL(), "").AwaitStored(t, 2)
	for _, name := range []string{logOfA, register, "TXBUS-EVENTS", "TXBUS-CHANGES"} {
		if n := s.Info(name).Config.Replicas; n != 3 {
			t.Errorf("%s has %d replicas", name, n)
		}
	}
	owner.Stop()
	s.Run("serve", "A", "--nats-monitor", strings.Join(s.Monitors[:2], ",")).Refuses("NATS server n2", "add its monitoring port")

	// A server that is down keeps no branch from starting, and is asked when it is back.
	s.Servers[2].Kill()
	harness.Eventually(t, "JetStream's elections", func() bool {
		elected := func(name string) bool { leader := s.Info(name).Cluster.Leader; return leader == "n0" || leader == "n1" }
		return elected(logOfA) && elected(register) && elected("TXBUS-EVENTS") && elected("TXBUS-CHANGES")
	})
	s.Serve("A", "--nats-monitor", all)
	s.Shows("BALANCE A.x", "A.x = 1")
	setSync(t, s, 2, false)
	s.AwaitStatus(false, "NATS server n2 acknowledges what is not on disk")
}
