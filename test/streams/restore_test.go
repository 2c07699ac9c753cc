package streams

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/txbus/txbus/test/internal/harness"
)

// moves backs a deployment up, restores it into a new one with the same flags, and returns what that says on stderr.
func moves(t *testing.T, from, to *deployment, flags ...string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "backup")
	from.Run("backup", file).Succeeds()
	to.Serve(flags...)
	restore := to.Run("restore", file)
	restore.Succeeds()
	if to.Run("export", "--json").Succeeds() != from.Run("export", "--json").Succeeds() {
		t.Error("the two deployments differ")
	}
	return restore.Stderr.String()
}

func TestARestoreFitsALogThatItsSourceHasFilled(t *testing.T) {
	t.Parallel()
	from, to := start(t, 1, ""), start(t, 1, "")
	flags := []string{"A", "--durable", "--max-bytes", "256KiB", "--history", "1h", "--history-max-bytes", "100MiB"}
	from.Serve(flags...)
	keys := 0
	harness.Eventually(t, "the log to be full of keys", func() bool {
		var lines []string
		for i := range 20 {
			lines = append(lines, fmt.Sprintf("BEGIN ONCE-AT A.k%d; SET A.t%d %s; COMMIT", keys+i, keys+i, strings.Repeat("x", 700)))
		}
		got := from.Try(strings.Join(lines, "; "))
		keys += strings.Count(got, "COMMIT OK")
		return keys > 110 && strings.Contains(got, "no room") // 110 take over a third of the room
	})
	if said := moves(t, from, to, flags...); strings.Contains(said, "no changes") {
		t.Errorf("their stream has room for the changes, and the restore says: %s", said)
	}
}

func TestARestoreLeavesAStreamOfChangesItsRoom(t *testing.T) {
	t.Parallel()
	from, to := start(t, 1, ""), start(t, 1, "")
	from.Serve("A", "--durable")
	for i := range 20 {
		from.Commits(fmt.Sprintf("DEPOSIT A.x 1; SET A.t%d %s", i, strings.Repeat("x", 60_000)))
	}
	if said := moves(t, from, to, "A", "--durable", "--history", "1h", "--history-max-bytes", "1MiB"); !strings.Contains(said, "no changes") {
		t.Errorf("the restore says: %s", said)
	}
	to.Commits("DEPOSIT A.x 1")
	if page, _, err := to.Client.History(t.Context(), "A.x", "", 0); err != nil || len(page) != 1 || page[0].Balance != 21 {
		t.Errorf("the statement is %v, and the error %v", page, err)
	}
	to.AwaitStatus(true)
}

// A name in plain text may be used again, so it does not tell which events must be stored together.
func TestRestoredTransactionsOfOneNameStayApart(t *testing.T) {
	t.Parallel()
	from, to, stream := start(t, 1, ""), start(t, 1, ""), eventsStream(1)
	stream.MaxMsgs = 3
	from.Put(stream)
	to.Put(stream)
	from.Serve("A", "--durable")
	from.Commits("PUBLISH a 1; PUBLISH a 2; PUBLISH a 3")
	from.hasEvents("1", "2", "3")
	for _, line := range strings.Split("PUBLISH a 4,PUBLISH a 5,COMMIT,PUBLISH a 6,PUBLISH a 7,COMMIT", ",") {
		answer, err := from.Conn.Request("branch.A.ops", []byte("order "+line), harness.Patience)
		if err != nil || !strings.HasSuffix(string(answer.Data), "OK") {
			t.Fatalf("%s: %v, %v", line, answer, err)
		}
	}
	moves(t, from, to, "A", "--durable")
	to.AwaitStatus(false, "2 wait")
	to.hasEvents("4", "5")
}

func TestAnImportOrARestoreNamesNoStrangers(t *testing.T) {
	t.Parallel()
	from, to := start(t, 1, ""), start(t, 1, "")
	flags := []string{"A", "B", "--durable", "--history", "1h"}
	from.Serve(flags...)
	from.Run("import", harness.File(t, "accounts.csv", "account,balance\nA.x,1\nA.y,2\nB.z,3\n")).Succeeds()
	moves(t, from, to, flags...)
	for _, s := range []*deployment{from, to} {
		for _, key := range []string{"A.x", "B.z"} {
			if page, _, err := s.Client.History(t.Context(), key, "", 0); err != nil || len(page) != 1 || len(page[0].Others) > 0 {
				t.Errorf("the statement is %v, and the error %v", page, err)
			}
		}
	}
}

func TestARestoreFitsAFullBacklogOfEvents(t *testing.T) {
	t.Parallel()
	from, to, stream := start(t, 1, ""), start(t, 1, ""), eventsStream(1)
	stream.MaxMsgs = 40 // so that, after the filler, no transaction's events fit
	for _, s := range []*deployment{from, to} {
		s.Put(stream)
		if _, err := s.Conn.Request("txbus.events.filler", []byte("filler"), harness.Patience); err != nil {
			t.Fatal(err)
		}
	}
	flags := []string{"A", "--durable", "--max-bytes", "1MiB"}
	from.Serve(flags...)
	want := []string{"filler"}
	harness.Eventually(t, "the backlog to be full", func() bool {
		var payloads []string
		for i := range 40 {
			payloads = append(payloads, fmt.Sprint(len(want)+i, strings.Repeat("x", 200)))
		}
		got := from.Try("BEGIN; PUBLISH a " + strings.Join(payloads, "; PUBLISH a ") + "; COMMIT")
		if strings.Contains(got, "COMMIT OK") {
			want = append(want, payloads...)
		}
		return strings.Contains(got, "--max-backlog")
	})
	moves(t, from, to, flags...)
	to.change(events, func(c *jetstream.StreamConfig) { c.MaxMsgs = -1 })
	to.hasEvents(want...)
}
