package topology

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

// forever outlasts any test, so that whatever waits for a stuck socket fails it.
const forever = time.Hour

func get(t *testing.T, url string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	response, err := http.DefaultClient.Do(must(http.NewRequestWithContext(ctx, http.MethodGet, url, nil)))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	return string(must(io.ReadAll(response.Body)))
}

// clog has a branch answer with more than its socket can hold.
func clog(t *testing.T, s *harness.Environment, shaper *harness.Shaper) {
	t.Helper()
	s.Commits("SET A.v " + value)
	shaper.Freeze(true)
	conn, request := harness.Connect(t, s.URL()), []byte(harness.Prefix()+" GET v")
	for range 400 {
		if err := conn.PublishRequest("branch.A.ops", "_INBOX.nobody", request); err != nil {
			t.Fatal(err)
		}
	}
}

func TestStuckProcessStillAnswers(t *testing.T) {
	t.Parallel()
	s, address := start(t, ""), harness.Address(harness.Port(t))
	shaper := harness.StartShaper(t, s.URL(), harness.Shape{})
	p := s.Serve("A", "--nats", shaper.Address, "--http", address)
	clog(t, s, shaper)
	// Only an answer that comes while the socket is stuck can say so.
	harness.Eventually(t, "/readyz to fail", func() bool { return strings.Contains(get(t, "http://"+address+"/readyz"), "is stuck") })
	if health, metrics := get(t, "http://"+address+"/healthz"), get(t, "http://"+address+"/metrics"); health != "ok\n" || !strings.Contains(metrics, "txbus_branch_keys") {
		t.Errorf("/healthz says %q, and /metrics %.100q", health, metrics)
	}
	shaper.Freeze(false)
	s.Shows("GET A.v", "A.v = "+value)
	harness.Eventually(t, "/readyz to pass", func() bool { return get(t, "http://"+address+"/readyz") == "ok\n" })

	clog(t, s, shaper)
	harness.Eventually(t, "/readyz to fail", func() bool { return strings.Contains(get(t, "http://"+address+"/readyz"), "is stuck") })
	before := len(p.Stderr.String())
	p.Stop()
	if last := p.Stderr.String()[before:]; strings.Contains(last, "write tcp") {
		t.Errorf("it has waited for its write to fail: %s", last)
	}
}

// returns fails the test unless f does.
func returns(t *testing.T, what string, f func()) {
	t.Helper()
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	select {
	case <-done:
	case <-time.After(harness.Patience):
		t.Fatal(what + " waits for the socket")
	}
}

func TestStuckConnectionHoldsNoCall(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	shaper := harness.StartShaper(t, s.URL(), harness.Shape{})
	conn := harness.Connect(t, shaper.Address, nats.FlusherTimeout(forever))
	s.Serve("A", "--durable")
	server := must(branch.Start(t.Context(), conn, branch.Config{Name: "B", NATSSync: branch.SyncAlways}))
	c := must(client.New(conn, client.Config{}))
	if err := c.WaitFor(t.Context(), "A", "B"); err != nil {
		t.Fatal(err)
	}

	shaper.Freeze(true)
	ops := make([]client.Op, 120)
	for i := range ops {
		ops[i] = client.Set("A.v"+strconv.Itoa(i), []byte(value))
	}
	for range 3 {
		returns(t, "Run", func() {
			ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
			defer cancel()
			if _, err := c.Run(ctx, client.Whole{Ops: ops}); !errors.Is(err, client.ErrUnknownOutcome) && !errors.Is(err, client.ErrAborted) {
				t.Errorf("got %v", err)
			}
		})
	}
	returns(t, "Close", c.Close)
	returns(t, "Stop", server.Stop)
}

func TestReplayOnASlowNetwork(t *testing.T) {
	t.Parallel()
	s := start(t, jetStream(t, ""))
	owner := s.Serve("A", "--durable")
	sets := make([]string, 100)
	for i := range sets {
		sets[i] = "SET A.v" + strconv.Itoa(i) + " " + value
	}
	for part := range slices.Chunk(sets, 10) {
		s.Commits(strings.Join(part, "; "))
	}
	owner.Stop()
	size := int64(s.Info(logOfA).State.Bytes)
	shaper := harness.StartShaper(t, s.URL(), harness.Shape{BytesPerSecond: 1_250_000})
	s.Serve("A", "--durable", "--nats", shaper.Address)
	if fetched := shaper.Received(); fetched < size*9/10 || fetched > size*3/2 {
		t.Errorf("it has fetched %d bytes for a log of %d", fetched, size)
	}
	s.Shows("GET A.v99", "A.v99 = "+value)
}

func TestFarLeafAwaitsItsAnswer(t *testing.T) {
	t.Parallel()
	hub, address := startHub(t, "")
	owner := hub.Serve("A", "--durable")
	hub.Commits("DEPOSIT A.x 100")
	owner.Stop()
	// The leaf comes last. Until word of the stream has reached it, it would say at once that nobody is there.
	leaf := startLeaf(t, hub, harness.StartShaper(t, address, harness.Shape{Delay: 300 * time.Millisecond}).Address, "")
	leaf.Run("serve", "A").Refuses("NATS holds its log")
}
