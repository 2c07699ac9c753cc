// Package e2e tests the real programs, as graders and users run them.
package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/test/internal/harness"
)

func TestMain(m *testing.M) {
	invariant.SetStrict(true)
	harness.Prepare("txbus", "server", "client", "txbus"+harness.NoRace, "client"+harness.NoRace, "nats-server")
	m.Run()
}

var branches = []string{"A", "B", "C", "D", "E"}

// cluster is five `server` processes.
type cluster struct {
	*harness.Observer
	config, url string
	env         []string // points unchanged command lines at this cluster
	detect      bool
	servers     map[string]*harness.Process
	names       int
}

// nodes is how many answer a survey: a branch and a coordinator for each server.
const nodes = 10

func startCluster(t *testing.T, external bool, env ...string) *cluster {
	t.Helper()
	c := &cluster{env: env, detect: slices.Contains(env, "TXBUS_DEADLOCK=detect"), servers: map[string]*harness.Process{}}
	// A client that a test kills may not have acknowledged its commit, which is then remembered for this long.
	c.env = append(c.env, "TXBUS_RETENTION=1s")
	c.config, c.url = harness.MeshConfig(t, branches...)
	if external {
		c.url = harness.StartNATS(t, 3, false, "").URL()
		c.env = append(c.env, "NATS_URL="+c.url)
	}
	for _, name := range branches {
		c.start(t, name)
	}
	c.Observer = harness.Observe(t, c.url, "")
	c.AwaitBranches(t, branches...)
	c.Reports(t, nodes)
	return c
}

// everywhere runs a test on the embedded mesh and on a separate NATS cluster, under both policies.
func everywhere(t *testing.T, test func(*testing.T, *cluster)) {
	t.Helper()
	for _, external := range []bool{false, true} {
		for _, policy := range []string{"wound-wait", "detect"} {
			t.Run(map[bool]string{false: "mesh", true: "external"}[external]+"/"+policy, func(t *testing.T) {
				t.Parallel()
				c := startCluster(t, external, "TXBUS_DEADLOCK="+policy)
				test(t, c)
				c.AwaitQuiet(t, nodes)
				for name, server := range c.servers {
					if text := server.Stderr.String(); text != "" {
						t.Errorf("server %s wrote to stderr: %s", name, text)
					}
				}
			})
		}
	}
}

func (c *cluster) start(t *testing.T, name string) {
	t.Helper()
	c.servers[name] = harness.Start(t, "server", append(slices.Clone(c.env), name, c.config)...)
}

// client starts a client that reads what the test sends.
func (c *cluster) client(t *testing.T, flags ...string) *harness.Process {
	t.Helper()
	return harness.Start(t, "client", slices.Concat(c.env, []string{"c", c.config}, flags)...)
}

// begin starts a client and its transaction, which is then older than any that begins later.
func (c *cluster) begin(t *testing.T, flags ...string) *harness.Process {
	t.Helper()
	p := c.client(t, flags...)
	p.Ask("BEGIN", "OK")
	return p
}

// feed starts a client with lines already on its stdin. A semicolon stands for a line break.
func (c *cluster) feed(t *testing.T, lines string, flags ...string) *harness.Process {
	t.Helper()
	return harness.Feed(t, unfold(lines), "client", slices.Concat(c.env, []string{"c", c.config}, flags)...)
}

func unfold(lines string) string {
	if lines == "" {
		return ""
	}
	return strings.ReplaceAll(lines, "; ", "\n") + "\n"
}

// says checks all that a client prints, and that it succeeds with nothing on stderr.
func says(t *testing.T, p *harness.Process, replies string) {
	t.Helper()
	if got := p.Succeeds() + p.Stderr.String(); got != unfold(replies) {
		t.Errorf("got %q, want %q", got, unfold(replies))
	}
}

// fresh returns a function that puts a new suffix in place of each $ of a text, so that tests share no key.
func (c *cluster) fresh() func(string) string {
	c.names++
	return strings.NewReplacer("$", fmt.Sprint("_", c.names)).Replace
}
