package topology

import (
	"strconv"
	"strings"
	"testing"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

const smallPayload = "max_payload: 16384"

// drops counts how often a server has closed a leaf node's connection over a message's size.
func drops(s *harness.Environment) int {
	return strings.Count(s.Servers[0].Stderr.String(), "connection closed: Maximum")
}

func carriesLargeValues(s *harness.Environment) {
	s.Commits("SET A.v " + value + "; SET B.v " + value)
	s.Shows("GET B.v", "B.v = "+value)
}

func TestStatedLimitsDropNoConnection(t *testing.T) {
	t.Parallel()
	for name, configs := range map[string][2]string{"small hub": {smallPayload, ""}, "small leaf": {"", smallPayload}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hub, leaf := hubAndLeaf(t, configs[0], configs[1])
			hub.Serve("A", "--durable")
			leaf.Serve("B", "--durable", "--branch-only", "--js-domain", "hub")
			leaf.AwaitStatus(true, "TXBUS~B")
			carriesLargeValues(leaf)
			carriesLargeValues(hub)
			if n := drops(hub) + drops(leaf); n > 0 {
				t.Errorf("the leaf's connection went down %d times", n)
			}
		})
	}
}

func TestLocksFitTheAskersLimit(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t, "", smallPayload)
	hub.Serve("A")
	c := must(client.New(harness.Connect(t, hub.URL()), client.Config{}))
	defer c.Close()
	ops := make([]client.Op, 1000)
	for i := range ops {
		ops[i] = client.Deposit("A.x"+strconv.Itoa(i), 1)
	}
	must(must(c.Begin(t.Context())).Do(t.Context(), ops...))
	if out := leaf.Run("locks").Succeeds(); !strings.Contains(out, "A.x") || drops(leaf) > 0 {
		t.Errorf("the leaf's connection went down %d times, and the locks are %.200q", drops(leaf), out)
	}
}

// Nobody is connected to the hub, so nobody can state its limit.
func TestSmallHubBetweenTwoLeaves(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"found": nil, "given": {"--max-payload", "16KiB"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hub, address := startHub(t, smallPayload)
			here, there := startLeaf(t, hub, address, ""), startLeaf(t, hub, address, "")
			there.Serve(append([]string{"A", "B"}, flags...)...)
			here.AwaitStatus(true)
			harness.Eventually(t, "a commit", func() bool {
				return strings.HasSuffix(here.Try("BEGIN; SET A.v "+value+"; COMMIT"), "COMMIT OK")
			})
			here.Shows("GET A.v", "A.v = "+value)
			if n := drops(hub); (n == 0) != (flags != nil) {
				t.Errorf("the leaf's connection went down %d times", n)
			}
		})
	}
}

func TestLogBeyondASmallerLimit(t *testing.T) {
	t.Parallel()
	_, leaf := hubAndLeaf(t, smallPayload, "")
	leaf = leaf.With("TXBUS_JS_DOMAIN=hub")
	owner := leaf.Serve("A", "--durable")
	leaf.Try("BEGIN; SET A.v " + value + "; COMMIT") // its outcome may come too late
	leaf.Shows("GET A.v", "A.v = "+value)
	leaf.AwaitStatus(true, "large appends get lost")
	owner.Stop()
	leaf.Serve("A", "--durable")
	leaf.Shows("GET A.v", "A.v = "+value)
}

func TestEntryThatNoLongerFits(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t, "", smallPayload)
	owner := hub.Serve("A", "--durable")
	hub.Commits("SET A.v " + value)
	owner.Stop()
	p := leaf.Run("serve", "A", "--durable", "--js-domain", "hub")
	p.Stderr.Await(t, "max_payload")
	if strings.Contains(p.Stderr.String(), "msg=ready") {
		t.Error(p.Stderr.String())
	}
}
