package topology

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

// denyingLeaf returns a leaf node whose connection keeps a subject from the hub. A listener on the leaf turns "no responders" into silence.
// The hub has room for few batches, so that those which are left unfinished would get in the way.
func denyingLeaf(t *testing.T, subject string, listener bool) *harness.Environment {
	t.Helper()
	address := harness.Address(harness.Port(t))
	hub := start(t, jetStream(t, "domain: hub, limits { batch { max_inflight_per_stream: 2, timeout: 1h } }")+fmt.Sprintf("leafnodes { listen: %q }", address))
	leaf := start(t, fmt.Sprintf("server_name: leaf\nleafnodes { remotes: [{url: \"nats://%s\", deny_exports: [%q]}] }\n", address, subject))
	hub.Servers[0].Stderr.Await(t, "Leafnode connection created")
	if conn := harness.Connect(t, leaf.URL()); listener {
		must(conn.SubscribeSync(subject))
		must(0, conn.Flush())
	}
	return leaf.With("TXBUS_JS_DOMAIN=hub")
}

func TestASubjectThatALeafDeniesIsNamed(t *testing.T) {
	t.Parallel()
	for _, listener := range []bool{false, true} {
		for _, subject := range []string{"txbus.events.secret", "txbus.changes.A", "txbus.log.A"} {
			t.Run(fmt.Sprint(subject, " ", listener), func(t *testing.T) {
				t.Parallel()
				leaf := denyingLeaf(t, subject, listener)
				if subject == "txbus.log.A" {
					leaf.Run("serve", "A", "--durable").Fails("is up", subject, "a leaf link")
					return
				}
				leaf.Serve("A", "--durable", "--history", "1h")
				leaf.Commits("DEPOSIT A.x 1; PUBLISH open 1; PUBLISH secret 2; PUBLISH open 3")
				leaf.AwaitStatus(false, "cannot be stored", "is up", subject, "a leaf link")
				leaf.Serve("B", "--durable", "--history", "1h")
				leaf.Commits("DEPOSIT B.x 1; PUBLISH open 1; PUBLISH open 2")
				leaf.AwaitStatus(false, "B       events   2  ")
			})
		}
	}
}

func TestALogThatALeafDeniesLaterIsNamed(t *testing.T) {
	t.Parallel()
	leaf := denyingLeaf(t, "nothing", false)
	leaf.Serve("A", "--durable")
	config := strings.Replace(string(must(os.ReadFile(leaf.Configs[0]))), "nothing", "txbus.log.A", 1)
	must(0, os.WriteFile(leaf.Configs[0], []byte(config), 0o600))
	leaf.Servers[0].Kill()
	leaf.Restart(0)
	leaf.Run("run", "DEPOSIT A.x 1")
	leaf.AwaitStatus(false, "its log cannot be written", "is up", "txbus.log.A", "a leaf link")
}

func TestASubjectThatIsDeniedLaterIsNamed(t *testing.T) {
	t.Parallel()
	for _, subject := range []string{"txbus.events.secret", "txbus.changes.A", "txbus.log.A"} {
		t.Run(subject, func(t *testing.T) {
			t.Parallel()
			s := start(t, jetStream(t, "")+`authorization { users: [{user: admin, password: p}, {user: node, password: p, permissions: { publish: { deny: "nothing" } }}] }
				no_auth_user: admin`)
			owner := s.With("NATS_USER=node", "NATS_PASSWORD=p").Serve("A", "--durable", "--history", "1h")
			config := string(must(os.ReadFile(s.Configs[0])))
			deny := func(subject string) {
				reloads := strings.Count(s.Servers[0].Stderr.String(), "Reloaded server configuration")
				must(0, os.WriteFile(s.Configs[0], []byte(strings.Replace(config, "nothing", subject, 1)), 0o600))
				s.Servers[0].Signal(syscall.SIGHUP)
				harness.Eventually(t, "NATS to reload", func() bool {
					return strings.Count(s.Servers[0].Stderr.String(), "Reloaded server configuration") > reloads
				})
			}
			deny(subject)
			s.Try("BEGIN; DEPOSIT A.x 1; PUBLISH open 1; PUBLISH secret 2; PUBLISH open 3; COMMIT")
			if subject == "txbus.log.A" {
				owner.Fails("NATS denies this user", subject)
				return
			}
			s.AwaitStatus(false, "NATS denies this user", subject)
			deny("nothing")
			s.AwaitStatus(true)
		})
	}
}
