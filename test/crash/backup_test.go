package crash

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

// deployments share one NATS, on which packaging/streams.sh runs.
type deployments struct {
	t   *testing.T
	url string
	js  jetstream.JetStream
}

func newDeployments(t *testing.T) *deployments {
	t.Helper()
	url := harness.StartNATS(t, 1, true, "").URL()
	js, err := jetstream.New(harness.Connect(t, url))
	if err != nil {
		t.Fatal(err)
	}
	return &deployments{t: t, url: url, js: js}
}

func (d *deployments) script(args ...string) *harness.Process {
	path := "PATH=" + filepath.Dir(harness.Binary(d.t, "nats")) + ":" + os.Getenv("PATH")
	return harness.Start(d.t, "/bin/sh", append([]string{path, "NATS_URL=" + d.url, harness.Root() + "/packaging/streams.sh"}, args...)...)
}

// deposit starts a deployment, adds 1 on each of its branches, stops it, and returns the balance on the first.
func (d *deployments) deposit(prefix string, branches ...string) int64 {
	d.t.Helper()
	node := harness.Start(d.t, "txbus", append([]string{"serve", "--durable", "--nats", d.url, "--prefix=" + prefix}, branches...)...)
	node.Stderr.Await(d.t, "ready")
	o := harness.Observe(d.t, d.url, prefix)
	defer o.Client.Close()
	o.AwaitBranches(d.t, branches...)
	var ops []client.Op
	for _, name := range branches {
		ops = append(ops, client.Deposit(name+".x", 1), client.Balance(name+".x"))
	}
	result, err := o.Client.Run(d.t.Context(), client.Whole{Ops: ops})
	if err != nil {
		d.t.Fatal(err)
	}
	node.Signal(syscall.SIGTERM)
	node.Succeeds()
	return result.Values[1].Balance
}

// streams tells one stream from another of its name by when it was made, and by its last message.
func (d *deployments) streams() map[string]string {
	d.t.Helper()
	all, list := map[string]string{}, d.js.ListStreams(d.t.Context())
	for info := range list.Info() {
		all[info.Config.Name] = fmt.Sprint(info.Created.Format(time.RFC3339Nano), info.State.LastSeq)
	}
	if err := list.Err(); err != nil {
		d.t.Fatal(err)
	}
	return all
}

func TestStreamsScriptTakesOneDeployment(t *testing.T) {
	t.Parallel()
	d := newDeployments(t)
	// The prefix A looks like a branch of the deployment without one, and A.B like a branch of that.
	d.deposit("", "A", "B")
	d.deposit("A", "B")
	d.deposit("A.B", "C")
	d.deposit("A.txbus.log", "D")
	if _, err := d.js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "TXBUS~COPY", Mirror: &jetstream.StreamSource{Name: "elsewhere"}}); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		prefix            string
		branches, streams []string
		added             string
	}{
		{"", []string{"A", "B"}, []string{"TXBUS-REGISTER", "TXBUS~A", "TXBUS~B"}, "TXBUS~NEW"},
		{"A", []string{"B"}, []string{"TXBUS-REGISTER~A", "TXBUS~A~B"}, "TXBUS~A~NEW"},
		{"A.B", []string{"C"}, []string{"TXBUS-REGISTER~A~B", "TXBUS~A~B~C"}, "TXBUS~A~B~NEW"},
	} {
		dir := t.TempDir() + "/backup"
		d.script(strings.Fields("backup " + dir + " " + c.prefix)...).Succeeds()
		files, _ := os.ReadDir(dir)
		if !slices.EqualFunc(files, append(c.streams, "checksums"), func(f os.DirEntry, name string) bool { return f.Name() == name }) {
			t.Fatalf("prefix %q: the backup has %v, want %v", c.prefix, files, c.streams)
		}
		d.deposit(c.prefix, append(c.branches, "NEW")...)

		before := d.streams()
		d.script("restore", dir, "A.txbus.log").Refuses("another prefix")
		d.script("restore", dir, c.prefix).Succeeds()
		after := d.streams()
		delete(before, c.added)
		for _, name := range c.streams {
			before[name] = after[name]
		}
		if !maps.Equal(before, after) {
			t.Errorf("prefix %q: the restore has left\n%v, want\n%v", c.prefix, after, before)
		}
		if balance := d.deposit(c.prefix, c.branches...); balance != 2 {
			t.Errorf("prefix %q: a deposit after the restore makes %d, want 2", c.prefix, balance)
		}
	}
}

func TestStreamsScriptDeletesNothingForABadBackup(t *testing.T) {
	t.Parallel()
	d, dir := newDeployments(t), t.TempDir()+"/backup"
	d.script("backup", dir).Refuses("no streams")
	d.deposit("", "A")
	before := d.streams()
	d.script("restore", dir).Refuses("no complete backup")
	d.script("backup", dir).Succeeds()
	archives, _ := filepath.Glob(dir + "/TXBUS~A/*.s2")
	if len(archives) != 1 || os.Truncate(archives[0], 100) != nil {
		t.Fatalf("cannot cut %v short", archives)
	}
	if status := d.script("restore", dir).Wait(); status == 0 || !maps.Equal(before, d.streams()) {
		t.Errorf("a restore of a damaged backup has status %d, and has left %v", status, d.streams())
	}
}

// A log in another JetStream domain looks just so: the register has its note, and its stream is not there.
func TestStreamsScriptLeavesOutNoBranch(t *testing.T) {
	t.Parallel()
	d, dir := newDeployments(t), filepath.Join(t.TempDir(), "backup")
	d.deposit("", "A", "B")
	if err := d.js.DeleteStream(t.Context(), "TXBUS~B"); err != nil {
		t.Fatal(err)
	}
	d.script("backup", dir).Refuses("branch B")
	harness.Start(t, "txbus", "forget", "B", "--yes", "--nats", d.url).Succeeds()
	d.script("backup", dir).Succeeds()
}
