package promises

import (
	"archive/zip"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/test/internal/harness"
)

// release is a released commit, whose programs have written the fixtures in the directory of its name.
type release struct {
	commit string
	// ledger tells that it has floors, holds, expiry, keys that name their branch, events, changes and backups.
	ledger bool
}

var releases = []release{{commit: "8532d3a"}, {commit: "e33a222", ledger: true}}

func (r release) fixture(name string) string {
	return filepath.Join(harness.Root(), "test", "promises", "testdata", r.commit, name)
}

// unpack fills dir from a fixture, and returns when that was written.
func (r release) unpack(t *testing.T, name, dir string) (written time.Time) {
	t.Helper()
	archive, err := zip.OpenReader(r.fixture(name))
	check(t, err)
	defer archive.Close()
	check(t, os.CopyFS(dir, archive))
	return archive.File[0].Modified
}

func environmentAt(t *testing.T, url string) *harness.Environment {
	return harness.At(t, &harness.NATS{Addresses: strings.Split(url, ",")})
}

func says(t *testing.T, s *harness.Environment, lines, want string) {
	t.Helper()
	if got := s.Try(lines); !strings.Contains(got, want) {
		t.Errorf("%s: got %q, want %q", lines, got, want)
	}
}

func asks(t *testing.T, s *harness.Environment, subject, request, want string) {
	t.Helper()
	conn := harness.Connect(t, s.URL())
	defer conn.Close()
	reply, err := conn.Request(subject, []byte(request), harness.Patience)
	check(t, err)
	if !strings.Contains(string(reply.Data), want) {
		t.Errorf("%s: got %q, want %q", request, reply.Data, want)
	}
}

// The directory is opened as it was written, and as the store of an external NATS.
func TestDataOfEachReleaseOpens(t *testing.T) {
	for _, r := range releases {
		if txbus, write := r.toWrite(t, "up.zip", "txbus"); write {
			r.writeUp(t, txbus)
		}
	}
	t.Parallel()
	for _, r := range releases {
		t.Run(r.commit+"/up", func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			r.reopen(t, r.unpack(t, "up.zip", dir), func(flags []string) (*harness.Process, *harness.Environment) {
				p, url := harness.Up(t, append(flags, "--data", dir, "--branches", "A,B,C")...)
				return p, environmentAt(t, url)
			})
		})
		t.Run(r.commit+"/serve", func(t *testing.T) {
			t.Parallel()
			s := harness.At(t, harness.StartNATS(t, 1, true, ""))
			s.Servers[0].Kill()
			written := r.unpack(t, "up.zip", s.Stores[0])
			s.Restart(0)
			r.reopen(t, written, func(flags []string) (*harness.Process, *harness.Environment) {
				return s.Serve(append(flags, "A,B,C", "--durable")...), s
			})
		})
	}
}

// reopen checks what writeUp has left. The first start reads the release's records alone, the second also today's, and
// the later ones a checkpoint of today's.
func (r release) reopen(t *testing.T, written time.Time, start func(flags []string) (*harness.Process, *harness.Environment)) {
	var s *harness.Environment
	for i, checkpointAfter := range []string{"1000000", "1", "1000000"} {
		var p *harness.Process
		p, s = start(append(r.ages(), "--snapshot-after", checkpointAfter))
		o := harness.Observe(t, s.URL(), "")
		o.AwaitBranches(t, "A", "B", "C")
		s.Shows("BALANCE A.x; BALANCE B.y", "A.x = 904; B.y = 96")
		says(t, s, r.invoice(), "ALREADY COMMITTED")
		r.checkRepeats(t, s)
		r.checkKeys(t, o, written, 904)
		if r.ledger {
			checkStreams(t, o)
		}
		asks(t, s, "branch.C.ops", "q BALANCE p", "ABORTED busy: C.p")
		asks(t, s, "branch.C.ops", "q ABORT", "ABORTED")
		if strings.Contains(p.Stderr.String(), "new log") {
			t.Errorf("it says: %s", p.Stderr.String())
		}
		if checkpointAfter == "1" {
			awaitCheckpoints(t, s)
		}
		if i < 2 {
			p.Stop()
		}
	}
	asks(t, s, "branch.C.ops", "p COMMIT", "OK")
	s.Shows("BALANCE C.p", "C.p = 3")
	s.AwaitStatus(true)
}

// awaitCheckpoints writes to each branch, to no effect, until its log has none of the entries that it has now.
func awaitCheckpoints(t *testing.T, s *harness.Environment) {
	t.Helper()
	for _, name := range []string{"A", "B", "C"} {
		last := s.Info("TXBUS~" + name).State.LastSeq
		harness.Eventually(t, "a checkpoint of "+name, func() bool {
			s.Commits("SET " + name + ".filler " + longNote + longNote)
			s.Commits("DELETE " + name + ".filler")
			return s.Info("TXBUS~"+name).State.FirstSeq > last
		})
	}
}

// checkRepeats sends each request that has an idempotency key again.
func (r release) checkRepeats(t *testing.T, s *harness.Environment) {
	t.Helper()
	for _, request := range []string{rent, refund, tip} {
		says(t, s, request, "ALREADY COMMITTED")
		says(t, s, strings.ReplaceAll(request, " 1", " 2"), "idempotency key reused")
	}
	if r.ledger {
		says(t, s, fee, "A.debtor = -30; ALREADY COMMITTED")
		says(t, s, order, "A.debtor = -50; ALREADY COMMITTED")
		says(t, s, strings.Replace(order, "teapot", "kettle", 1), "idempotency key reused")
		says(t, s, "BEGIN ONCE-AT A.spent; DEPOSIT A.x 1; COMMIT", "idempotency key reused")
		// The release stored a key that was used up as it did an UpdateOnce without a fingerprint, which may have paid.
		asks(t, s, "coord.any.run", `{"once":"A.spent","ops":[]}`, "idempotency_key_reused")
	}
}

// checkKeys compares all of A and B, of which A.x has x, once the brief hold has expired.
func (r release) checkKeys(t *testing.T, o *harness.Observer, written time.Time, x int) {
	t.Helper()
	var entries []client.Entry
	harness.Eventually(t, "the brief hold to expire", func() bool {
		result, err := o.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.Scan("A.", "", 0), client.Scan("B.", "", 0)}})
		check(t, err)
		entries = slices.Concat(result.Values[0].Entries, result.Values[1].Entries)
		return !slices.ContainsFunc(entries, func(e client.Entry) bool { return e.Key == "B.brief" })
	})
	var got []string
	for _, e := range entries {
		line := e.Key + "=" + strings.ReplaceAll(string(e.Data), longNote, "LONG")
		if e.Kind == client.Held {
			line += " held on " + e.HeldOn
		}
		if e.Kind == client.Account && (e.Floor != 0 || e.Held != 0) {
			line += fmt.Sprintf(" floor %d held %d", e.Floor, e.Held)
		}
		if e.ExpiresIn != 0 {
			line += " expiring"
			// A branch's clock never goes back, also if this machine's is behind that of the fixture.
			if least := century - max(time.Since(written), 0) - time.Hour; e.ExpiresIn < least || e.ExpiresIn > century {
				t.Errorf("%s expires in %v, want at least %v", e.Key, e.ExpiresIn, least)
			}
		}
		got = append(got, line)
	}
	want := []string{"A.note=LONG", fmt.Sprint("A.x=", x), "A.zero=0", "B.note=LONG", fmt.Sprint("B.y=", 1000-x), "B.émoji/🙂=text"}
	if r.ledger {
		want = append(want, "A.auth=20 held on A.debtor expiring", "A.debtor=-30 floor -500 held 20", fmt.Sprintf("A.world=-50 floor %d held 0", client.NoFloor),
			"B.kept=5 held on B.shop", "B.lease=mine expiring", "B.shop=80 floor 0 held 5")
	}
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

// checkStreams wants each event and change once: those that the release stored, and then those of the invoice.
func checkStreams(t *testing.T, o *harness.Observer) {
	t.Helper()
	o.AwaitStored(t, 4)
	if got := o.Events(t); !slices.Equal(got, []string{"first", "second", "third"}) {
		t.Errorf("the events are %q", got)
	}
	want := []int64{1000, -100, 10, 1, -7}
	var stored, stated []int64
	feed := o.Changes(t, "A")
	checkWatchers(t, o, feed)
	for i, change := range feed {
		if i == 0 && change.Seq != 1 || i > 0 && !harness.Continues(change, feed[i-1]) {
			t.Fatalf("change %d is %+v", i+1, change)
		}
		if change.Key == "A.x" {
			stored = append(stored, change.Delta)
		}
	}
	result, err := o.Client.Run(t.Context(), client.Whole{Ops: []client.Op{client.History("A.x", "", 0), client.History("A.debtor", "", 0)}})
	check(t, err)
	for _, change := range slices.Backward(result.Values[0].Changes) {
		stated = append(stated, change.Delta)
	}
	if !slices.Equal(stored, want) || !slices.Equal(stated, want) {
		t.Errorf("A.x has moved by %v in the stream and %v in its statement, want %v", stored, stated, want)
	}
	if changes := result.Values[1].Changes; !slices.ContainsFunc(changes, func(c client.Change) bool { return c.Delta == -30 && c.Memo == "the fee" }) {
		t.Errorf("the statement of A.debtor is %+v", changes)
	}
}

// checkWatchers resumes a watcher at each position that it can have kept.
func checkWatchers(t *testing.T, o *harness.Observer, feed []client.Change) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()
	from := uint64(1)
	for _, want := range feed {
		for got, err := range o.Client.Watch(ctx, "A.", from) {
			if err != nil || got.Seq != want.Seq {
				t.Fatalf("from %d a watcher gets %v and the error %v, want %v", from, got, err, want)
			}
			break
		}
		from = want.Seq + 1
	}
}

func TestBackupOfEachReleaseIsRestored(t *testing.T) {
	t.Parallel()
	for _, r := range releases {
		if !r.ledger {
			continue
		}
		_, url := harness.Up(t, "--data", t.TempDir(), "--branches", "A,B,C")
		s := environmentAt(t, url)
		s.Run("restore", harness.Redate(t, r.fixture("backup.txbus"), time.Now())).Succeeds()
		r.checkRepeats(t, s)
		r.checkKeys(t, harness.Observe(t, url, ""), r.unpack(t, "up.zip", t.TempDir()), 911)
	}
}

func startMesh(t *testing.T, server string, branches []string, flags ...string) (s *harness.Environment, servers []*harness.Process) {
	t.Helper()
	config, url := harness.MeshConfig(t, branches...)
	for _, name := range branches {
		servers = append(servers, harness.Start(t, server, append([]string{name, config}, flags...)...))
	}
	return environmentAt(t, url), servers
}

// In a mesh of two each server has a JetStream of its own, and one of three has replicas.
func TestMeshOfEachReleaseOpens(t *testing.T) {
	t.Parallel()
	two, three := []string{"A", "B"}, []string{"A", "B", "C"}
	for _, r := range releases {
		for _, mesh := range []struct{ branches, other []string }{{two, three}, {three, two}} {
			fixture := fmt.Sprintf("mesh-of-%d.zip", len(mesh.branches))
			t.Run(r.commit+"/"+fixture, func(t *testing.T) {
				t.Parallel()
				if server, write := r.toWrite(t, fixture, "server"); write {
					r.writeMesh(t, server, fixture, mesh.branches)
				}
				dir := t.TempDir()
				r.unpack(t, fixture, dir)
				other, _ := harness.MeshConfig(t, mesh.other...)
				harness.Start(t, "server", "A", other, "--data", dir).Refuses("is from a mesh of", "txbus export")

				s, _ := startMesh(t, "server", mesh.branches, append(r.ages(), "--data", dir)...)
				s.AwaitStatus(true)
				says(t, s, opening, "ALREADY COMMITTED")
				s.Shows("BALANCE A.x; BALANCE B.y", "A.x = 70; B.y = 35")
			})
		}
	}
}
