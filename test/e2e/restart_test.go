package e2e

import (
	"strings"
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

func TestClientWaitsForAMeshThatRestarts(t *testing.T) {
	t.Parallel()
	c := &cluster{servers: map[string]*harness.Process{}, env: []string{"TXBUS_DATA=" + t.TempDir()}}
	c.config, c.url = harness.MeshConfig(t, branches...)
	for _, name := range branches {
		c.start(t, name)
	}
	o := harness.Observe(t, c.url, "")
	o.AwaitBranches(t, branches...)
	says(t, c.feed(t, "BEGIN; DEPOSIT A.x 1; DEPOSIT E.x 2; COMMIT"), "OK; OK; OK; COMMIT OK")
	for _, server := range c.servers {
		server.Kill()
	}

	// One server has no quorum, so its coordinator cannot read the register.
	c.start(t, "A")
	first, _, _ := strings.Cut(c.url, ",")
	alone := harness.Observe(t, first, "")
	if err := alone.Client.WaitFor(t.Context()); err != nil {
		t.Fatal(err)
	}
	waiting := c.feed(t, "BEGIN; BALANCE A.x; COMMIT")
	for request, want := range map[string]string{
		"BEGIN\nBALANCE A.x\nCOMMIT": "ABORTED unavailable", `{"ops":[{"op":"balance","key":"E.x"}]}`: `"unavailable"`,
	} {
		if reply := must(alone.Conn.Request("coord.any.run", []byte(request), harness.Patience)); !strings.Contains(string(reply.Data), want) {
			t.Errorf("%s gets %s", request, reply.Data)
		}
	}
	harness.Start(t, "txbus", "NATS_URL="+first, "run", "BALANCE B.x").Fails("unavailable")
	waiting.Refuses("cannot reach branch A")

	for _, name := range branches[1:] {
		c.start(t, name)
	}
	// JetStream's elections can outlast the client's wait. It must then say so, and nothing else.
	harness.Eventually(t, "a client to read the balances", func() bool {
		p := c.feed(t, "BEGIN; BALANCE A.x; BALANCE E.x; COMMIT")
		p.Wait()
		if said := p.Stderr.String(); strings.Contains(said, "unknown branch") {
			t.Fatal(said)
		}
		return p.Stdout.String() == unfold("OK; A.x = 1; E.x = 2; COMMIT OK")
	})
}
