package e2e

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go/micro"

	"github.com/txbus/txbus/test/internal/harness"
)

func TestMicroListsOwnersAndStandbys(t *testing.T) {
	t.Parallel()
	s := harness.At(t, harness.StartNATS(t, 1, true, ""))
	s.Serve("A", "--durable")
	s.Serve("A", "--durable", "--branch-only")
	s.Serve("B", "--durable", "--branch-only")
	s.AwaitStatus(true, "standby")
	matchesAll(t, harness.Start(t, "nats", "NATS_URL="+s.URL(), "micro", "ls").Succeeds(), "txbus", "owner B", "standby A")
}

func TestMicroStats(t *testing.T) {
	t.Parallel()
	began := time.Now()
	c := up(t, "--branches", "A,B")
	wound(t, c)
	says(t, c.feed(t, "BEGIN; BALANCE B.bar; COMMIT"), "OK; B.bar = 20; COMMIT OK")
	c.txbus(t, "run", "BEGIN READ ONLY", "BALANCE B.bar").Succeeds()
	c.AwaitQuiet(t, 3)
	stats := decode[[]micro.Stats](t, harness.Start(t, "nats", c.env[0], "micro", "stats", "txbus", "--json").Succeeds())
	// A, B and the coordinator: each one's requests and errors.
	want := [][2]int{{2, 1}, {3, 0}, {4, 1}}
	if len(stats) != 1 || len(stats[0].Endpoints) != len(want) {
		t.Fatalf("%+v", stats)
	}
	for i, e := range stats[0].Endpoints {
		average := e.ProcessingTime / time.Duration(want[i][0])
		if [2]int{e.NumRequests, e.NumErrors} != want[i] || e.AverageProcessingTime != average || average <= 0 || average > time.Since(began) {
			t.Errorf("want %v requests and errors, and their average time, in %+v", want[i], e)
		}
	}
}
