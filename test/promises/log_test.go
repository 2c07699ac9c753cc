// Package promises fails when a change would break what a release has promised: its exported API, its wire format,
// or the logs that it has stored. `go test -update` adds to the records, and never takes from them.
package promises

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/branch"
	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/coord"
	"github.com/txbus/txbus/internal/host"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/internal/transcript"
	"github.com/txbus/txbus/test/internal/harness"
	"github.com/txbus/txbus/test/sim"
)

const logFixture = "testdata/log-format-1.json"

var longText = strings.Repeat("\x00\xff long ", 200)

// The fixture has the logs of two branches. Each has been trimmed, starts with a checkpoint, and has a record split over
// several appends. They end with two transactions in doubt: one with both votes, and one with A's alone.
func TestLogOfFormat1Opens(t *testing.T) {
	if _, err := os.Stat(logFixture); errors.Is(err, os.ErrNotExist) && transcript.Updating() {
		writeLogFixture(t)
	}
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
		cfg.Branches = append(cfg.Branches, branch.Config{Name: name, Durable: true})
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

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeLogFixture(t *testing.T) {
	w := sim.NewWorld(1)
	w.MaxPayload = bus.MinPayload
	for _, name := range []string{"A", "B"} {
		w.StartBranch(&sim.Host{Name: name}, branch.Config{Name: name, Durable: true, SnapshotAfter: 3000, KeyLifetime: 200 * 365 * 24 * time.Hour})
	}
	w.StartCoordinator(&sim.Host{Name: "c"}, coord.Config{})
	c := w.StartClient(&sim.Host{Name: "client"}, false)
	w.RunFor(time.Second)
	run := func(ops ...bus.Op) {
		c.Begin(0).Submit(bus.EndCommit, ops...)
		w.RunFor(50 * time.Millisecond)
	}
	op := func(verb bus.Verb, key string, amount int64, text string) bus.Op {
		return bus.Op{Verb: verb, Branch: key[:1], Name: key[2:], Amount: amount, Text: text}
	}
	transfer := func(n int64) []bus.Op {
		return []bus.Op{op(bus.Withdraw, "A.alice", n, ""), op(bus.Deposit, "B.bob", n, "")}
	}
	run(op(bus.Deposit, "A.alice", 1000, ""), op(bus.Create, "A.zero", 0, ""), op(bus.Set, "A.gone", 0, "x"), op(bus.Set, "B.émoji/🙂", 0, "text"))
	run(bus.WithOnce("rent", transfer(100))...)
	for range 40 {
		run(transfer(1)...)
	}
	run(op(bus.Set, "A.note", 0, longText), op(bus.Delete, "A.gone", 0, ""), op(bus.Set, "B.long", 0, longText))
	run(op(bus.Deposit, "B.bob", 1, ""), op(bus.Withdraw, "A.alice", 5000, ""))
	withhold := ""
	w.Net.Intercept = func(_, to *sim.Process, p *node.Packet, _ func()) bool {
		return strings.HasSuffix(p.Subject, ".inbox") || to.Name == withhold
	}
	run(append(transfer(7), op(bus.Get, "B.émoji/🙂", 0, ""))...)
	withhold = "B"
	run(transfer(500)...)
	check(t, w.Err())
	logs := map[string][]node.LogEntry{"A": w.Disk.Log("A"), "B": w.Disk.Log("B")}
	if logs["A"][0].Seq == 1 || logs["B"][0].Seq == 1 {
		t.Fatal("a log has not been trimmed")
	}
	data, err := json.MarshalIndent(logs, "", " ")
	check(t, err)
	check(t, os.WriteFile(logFixture, append(data, '\n'), 0o600))
}
