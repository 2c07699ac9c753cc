package promises

import (
	"archive/zip"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/test/internal/harness"
)

// This file has a release's own programs write its fixtures. It speaks to them only as any user can, since today's Go
// client may be of another protocol version. No age in a fixture may run out, unless it does so within seconds.

var programs = flag.String("programs", "", "a directory, named after a release, with its txbus and server: write the fixtures that it lacks")

const (
	century = 876000 * time.Hour

	// The key of refund is on B, which is not the first of its branches.
	rent    = "BEGIN ONCE rent; WITHDRAW A.x 100; DEPOSIT B.y 100; COMMIT"
	refund  = "BEGIN ONCE refund; WITHDRAW B.y 10; DEPOSIT A.x 10; COMMIT"
	tip     = "BEGIN ONCE tip; WITHDRAW B.y 1; DEPOSIT A.x 1; COMMIT"
	opening = "BEGIN ONCE opening; DEPOSIT B.y 35; DEPOSIT A.x 70; COMMIT"

	fee   = "BEGIN ONCE-AT B.fee; WITHDRAW A.debtor 30; CREDIT B.shop 30; BALANCE A.debtor; PUBLISH fee.paid first; MEMO the fee; COMMIT"
	order = "BEGIN ONCE-AT A.order FINGERPRINT a teapot; HOLD A.debtor 20 AS auth; EXPIRE A.auth 876000h; AVAILABLE A.debtor; PUBLISH order.made second; COMMIT"
)

var longNote = strings.Repeat("long", 1000)

// invoice is the transaction that is left in doubt.
func (r release) invoice() string {
	if r.ledger {
		return "BEGIN ONCE invoice; WITHDRAW A.x 7; DEPOSIT B.y 7; PUBLISH invoice.paid third; COMMIT"
	}
	return "BEGIN ONCE invoice; WITHDRAW A.x 7; DEPOSIT B.y 7; COMMIT"
}

// ages returns the flags that keep everything.
func (r release) ages() []string {
	flags := []string{"--key-lifetime", century.String()}
	if r.ledger {
		flags = append(flags, "--history", century.String(), "--events-age", century.String())
	}
	return flags
}

// toWrite returns the path of one of the release's programs, if a fixture is missing and they have been given.
func (r release) toWrite(t *testing.T, fixture, program string) (path string, write bool) {
	if _, err := os.Stat(r.fixture(fixture)); filepath.Base(*programs) != r.commit || !errors.Is(err, os.ErrNotExist) {
		return "", false
	}
	check(t, os.MkdirAll(r.fixture(""), 0o750))
	return filepath.Join(*programs, program), true
}

// writeUp leaves the directory of a `txbus up` that was killed. A's log has been trimmed to a checkpoint, which records
// follow. A and B have voted for the invoice, and C for a plain-text transaction. The backup is from before those votes.
func (r release) writeUp(t *testing.T, txbus string) {
	dir := t.TempDir()
	up, url := harness.UpWith(t, txbus, append(r.ages(), "--data", dir, "--branches", "A,B,C", "--branch-only", "--snapshot-after", "3000")...)
	s, proxy := environmentAt(t, url), harness.StartProxy(t, url)
	s.Program = txbus
	coordinator := s.Serve("--nats", proxy.Address)
	s.AwaitStatus(true)

	s.Commits("DEPOSIT A.x 1000; DEPOSIT A.zero 5; WITHDRAW A.zero 5; SET A.gone soon; SET B.émoji/🙂 text; SET B.note " + longNote)
	says(t, s, rent, "COMMIT OK")
	says(t, s, refund, "COMMIT OK")
	if r.ledger {
		s.Commits("OPEN A.world FLOOR NONE; OPEN A.debtor FLOOR -500; OPEN B.shop; OPEN A.closed; WITHDRAW A.world 50; CREDIT B.shop 50")
		s.Commits("SET B.lease mine; EXPIRE B.lease " + century.String() + "; HOLD B.shop 5 AS kept")
		says(t, s, fee, "COMMIT OK")
	}
	before := s.Info("TXBUS~A").State.LastSeq
	harness.Eventually(t, "a trim", func() bool {
		s.Commits("SET A.note " + longNote)
		return s.Info("TXBUS~A").State.FirstSeq > before
	})
	s.Commits("DELETE A.gone")
	says(t, s, tip, "COMMIT OK")
	if r.ledger {
		s.Commits("CLOSE A.closed")
		says(t, s, order, "COMMIT OK")
		asks(t, s, "coord.any.run", `{"once":"A.spent","ops":[]}`, `"committed"`)
		harness.Eventually(t, "the events", func() bool { return s.Info("TXBUS-EVENTS").State.Msgs == 2 })
		s.Run("backup", r.fixture("backup.txbus")).Succeeds()
		s.Commits("HOLD B.shop 40 AS brief; EXPIRE B.brief 3s")
	}

	asks(t, s, "branch.C.ops", "p DEPOSIT p 3", "OK")
	asks(t, s, "branch.C.ops", "p PREPARE", "YES")
	// A frame names its sender after its version, in msgpack.
	votes := []*harness.Rule{proxy.Hold("MSG ", "\xa1A", " YES"), proxy.Hold("MSG ", "\xa1B", " YES")}
	client := harness.Feed(t, strings.ReplaceAll(r.invoice(), "; ", "\n")+"\n", txbus, "shell", "--nats", url)
	for _, vote := range votes {
		vote.Await(t)
	}
	for _, p := range []*harness.Process{up, coordinator, client} {
		p.Kill()
	}
	pack(t, dir, r.fixture("up.zip"))
}

// writeMesh leaves the directory that the servers of a mesh have shared, after a clean stop.
func (r release) writeMesh(t *testing.T, server, fixture string, branches []string) {
	dir := t.TempDir()
	s, servers := startMesh(t, server, branches, append(r.ages(), "--data", dir)...)
	s.Program = filepath.Join(filepath.Dir(server), "txbus")
	s.AwaitStatus(true)
	says(t, s, opening, "COMMIT OK")
	for _, p := range servers {
		p.Stop()
	}
	pack(t, dir, r.fixture(fixture))
}

func pack(t *testing.T, dir, path string) {
	t.Helper()
	f, err := os.Create(path)
	check(t, err)
	w := zip.NewWriter(f)
	check(t, errors.Join(w.AddFS(os.DirFS(dir)), w.Close(), f.Close()))
}
