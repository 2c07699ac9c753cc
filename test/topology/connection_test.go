package topology

import (
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/nodereport"
	"github.com/txbus/txbus/test/internal/harness"
)

func permitted(permissions string) string {
	return "authorization { users: [{user: u, password: p, permissions: {" + permissions + "}}] }\nno_auth_user: u\n"
}

func TestLimitsOfAConnection(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ config, named string }{
		{"max_subscriptions: 3", "max_subscriptions"},
		{"max_sub_tokens: 3", "max_sub_tokens"},
		{"max_payload: 512", "max_payload"},
		{"no_header_support: true", "no_header_support"},
		{permitted(`subscribe: {deny: "bank.branch.>"}`), "bank.branch.A.ops"},
		{permitted(`subscribe: {deny: "_INBOX.>"}`), "_INBOX"},
	} {
		t.Run(c.named, func(t *testing.T) {
			t.Parallel()
			s := start(t, jetStream(t, "")+c.config)
			p := s.Run("serve", "A", "--durable", "--prefix", "bank")
			p.Fails(c.named)
			if strings.Contains(p.Stderr.String(), "msg=ready") {
				t.Error(p.Stderr.String())
			}
			conn := harness.Connect(t, s.URL(), nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
			if _, err := branch.Start(t.Context(), conn, branch.Config{Name: "A", Prefix: "bank", NATSSync: branch.SyncAlways}); err == nil || !strings.Contains(err.Error(), c.named) {
				t.Errorf("branch.Start: %v", err)
			}
		})
	}
}

// Whatever the limit, a process refuses to start or works.
func TestEveryCountOfSubscriptions(t *testing.T) {
	t.Parallel()
	refused, unlisted := 0, 0
	for limit := 1; limit < 30; limit += 2 {
		s := start(t, jetStream(t, "")+"max_subscriptions: "+strconv.Itoa(limit))
		p := s.Run("serve", "A", "--durable")
		harness.Eventually(t, "a verdict", func() bool { return p.Exited() || strings.Contains(p.Stderr.String(), "msg=ready") })
		if !strings.Contains(p.Stderr.String(), "msg=ready") {
			p.Fails("max_subscriptions")
			refused++
			continue
		}
		s.Commits("DEPOSIT A.x 1")
		p.Stop()
		if !strings.Contains(p.Stderr.String(), "nats micro will not list") {
			break
		}
		unlisted++
	}
	if refused == 0 || unlisted == 0 {
		t.Errorf("%d have refused, and %d have done without nats micro", refused, unlisted)
	}
}

func TestLimitsThatComeLater(t *testing.T) {
	t.Parallel()
	for config, named := range map[string]string{
		"max_subscriptions: 4":                    "max_subscriptions",
		permitted(`publish: {deny: "txbus.>"}`):   "txbus.",
		permitted(`subscribe: {deny: "coord.>"}`): "coord.",
	} {
		t.Run(named, func(t *testing.T) {
			t.Parallel()
			s := start(t, "")
			conn := harness.Connect(t, s.URL(), nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}))
			server := must(coord.Start(t.Context(), conn, coord.Config{NoRegister: true}))
			defer server.Stop()
			s.Servers[0].Kill()
			start(t, config+"\nlisten: "+s.URL())
			harness.Eventually(t, "the coordinator to end", func() bool { return server.Err() != nil })
			if !strings.Contains(server.Err().Error(), named) {
				t.Error(server.Err())
			}
		})
	}
}

func TestFullServer(t *testing.T) {
	t.Parallel()
	s := start(t, "max_connections: 1")
	s.Serve("A")
	s.Run("serve", "B").Refuses("maximum connections")
	s.Run("status").Refuses("maximum connections")
}

func TestShortControlLine(t *testing.T) {
	t.Parallel()
	start(t, "max_control_line: 100").Run("serve", "A").Refuses("control line")
}

func TestTapWithTooFewSubscriptions(t *testing.T) {
	t.Parallel()
	start(t, "max_subscriptions: 1").Run("tap").Fails("max_subscriptions")
}

func TestNoEcho(t *testing.T) {
	t.Parallel()
	conn := harness.Connect(t, start(t, "").URL(), nats.NoEcho())
	server := must(coord.Start(t.Context(), conn, coord.Config{NoRegister: true}))
	defer server.Stop()
	if _, err := branch.Start(t.Context(), conn, branch.Config{Name: "A", Sole: true, InMemory: true}); err == nil || !strings.Contains(err.Error(), "NoEcho") {
		t.Errorf("branch.Start: %v", err)
	}
	c := must(client.New(conn, client.Config{Patience: 1}))
	defer c.Close()
	if _, err := c.Branches(t.Context()); !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), "NoEcho") {
		t.Errorf("Branches: %v", err)
	}
}

// A stream acknowledges each request on its subjects, sooner than any node can answer.
func TestStreamOnTheNodesSubjects(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	s.Put(jetstream.StreamConfig{Name: "AUDIT", Subjects: []string{"txbus.>", "coord.>", "branch.>"}, Storage: jetstream.MemoryStorage, MaxMsgs: 100})
	s.Serve("A")
	c := must(client.New(harness.Connect(t, s.URL()), client.Config{}))
	defer c.Close()
	tx := must(c.Begin(t.Context()))
	must(tx.Do(t.Context(), client.Deposit("A.x", 1)))
	s.Run("abort", tx.ID()).Succeeds()
	var status struct{ Nodes []nodereport.Report }
	if err := json.Unmarshal([]byte(s.Run("status", "--json").Succeeds()), &status); err != nil || len(status.Nodes) != 2 {
		t.Fatalf("%v, and %d nodes", err, len(status.Nodes))
	}
	for _, n := range status.Nodes {
		if n.Malformed != 0 {
			t.Errorf("%s counts %d malformed messages", n.Name, n.Malformed)
		}
	}
}
