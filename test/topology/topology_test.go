// Package topology runs txbus on NATS as operators set it up: with leaf nodes, mirrors, limited accounts, operator
// mode and streams made by hand. It must serve the right balance there, or refuse and say why.
package topology

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestMain(m *testing.M) {
	invariant.SetStrict(true)
	harness.Prepare("txbus", "server", "nats-server")
	m.Run()
}

const logOfA, register = "TXBUS~A", "TXBUS-REGISTER"

var value = strings.Repeat("v", 60_000)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func start(t *testing.T, config string) *harness.Environment {
	t.Helper()
	return harness.At(t, harness.StartNATS(t, 1, false, config))
}

func jetStream(t *testing.T, settings string) string {
	return fmt.Sprintf("jetstream { store_dir: %q\n%s }\n", t.TempDir(), settings)
}

// limited returns a server whose clients are all in an account with these JetStream limits.
func limited(t *testing.T, limits string) *harness.Environment {
	t.Helper()
	return start(t, jetStream(t, "")+"accounts { APP { jetstream {"+limits+"}, users: [{user: u, password: p}] } }\nno_auth_user: u")
}

func handMadeLog() jetstream.StreamConfig {
	return jetstream.StreamConfig{Name: logOfA, Subjects: []string{"txbus.log.A"}, Discard: jetstream.DiscardNew, MaxBytes: 8 << 20}
}

func handMadeRegister() jetstream.StreamConfig {
	return jetstream.StreamConfig{Name: register, Subjects: []string{"txbus.log.register.*"}, MaxMsgsPerSubject: 1, MaxBytes: 1 << 20}
}

// overwrite sets one large value so many times, and checks that each commits.
func overwrite(t *testing.T, s *harness.Environment, key string, times int) {
	t.Helper()
	if got := s.Try(strings.Repeat("BEGIN; SET "+key+" "+value+"; COMMIT; ", times)); strings.Count(got, "COMMIT OK") != times {
		t.Fatalf("%d of %d commit: %s", strings.Count(got, "COMMIT OK"), times, got[max(len(got)-300, 0):])
	}
}

// survivesRestart checks that branch A can be served, and keeps what it has acknowledged.
func survivesRestart(s *harness.Environment, flags ...string) {
	flags = append([]string{"A", "--durable"}, flags...)
	owner := s.Serve(flags...)
	s.Commits("DEPOSIT A.x 100")
	s.AwaitStatus(true, logOfA, "1 of 1")
	owner.Stop()
	s.Serve(flags...)
	s.Shows("BALANCE A.x", "A.x = 100")
}
