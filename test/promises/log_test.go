// Package promises fails when a change would break what a release has promised: its exported API, its flags, its
// answers in JSON and text, or the data that it has stored. `go test -update` adds to the records, and never takes from them.
package promises

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/embedded/host"
	"github.com/txbus/txbus/internal/invariant"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/internal/harness"
)

const logFixture = "testdata/log-format-1.json"

var longText = strings.Repeat("\x00\xff long ", 200)

// The fixture has the logs of two branches. Each has been trimmed, starts with a checkpoint, and has a record split over
// several appends. They end with two transactions in doubt: one with both votes, and one with A's alone.
//
// Commit 8532d3a has the code that writes it.
func TestLogOfFormat1Opens(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile(logFixture)
	check(t, err)
	var logs map[string][]node.LogEntry
	check(t, json.Unmarshal(data, &logs))

	o := harness.Observe(t, harness.StartNATS(t, 1, true, "").URL(), "")
	js, err := jetstream.New(o.Conn)
	check(t, err)
	cfg := host.Config{Coordinator: &coord.Config{}}
	for name, entries := range logs {
		_, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "TXBUS~" + name, Subjects: []string{"txbus.log." + name}, FirstSeq: entries[0].Seq})
		check(t, err)
		for _, e := range entries {
			_, err := js.Publish(t.Context(), "txbus.log."+name, e.Data)
			check(t, err)
		}
		cfg.Branches = append(cfg.Branches, branch.Config{Name: name, NATSSync: branch.SyncAlways})
	}
	nodes, err := host.Start(t.Context(), o.Conn, cfg)
	check(t, err)
	defer nodes.Stop()
	o.AwaitBranches(t, "A", "B")

	result, err := o.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Scan("A.", "", 0), client.Scan("B.", "", 0)}})
	check(t, err)
	var got []string
	for _, page := range result.Values {
		for _, e := range page.Entries {
			got = append(got, e.Key+"="+strings.ReplaceAll(string(e.Data), longText, "LONG"))
		}
	}
	if want := "A.alice=853 A.note=LONG A.zero=0 B.bob=147 B.long=LONG B.émoji/🙂=text"; strings.Join(got, " ") != want {
		t.Errorf("got  %s\nwant %s", strings.Join(got, " "), want)
	}
	result, err = o.Client.Run(t.Context(), client.Whole{Once: "rent", Ops: []client.Op{client.Withdraw("A.alice", 100), client.Deposit("B.bob", 100)}})
	if err != nil || !result.AlreadyCommitted {
		t.Errorf("the idempotency key gives %+v, %v", result, err)
	}
}

func TestMain(m *testing.M) {
	invariant.SetStrict(true)
	harness.Prepare("txbus", "server", "client", "nats-server")
	m.Run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
