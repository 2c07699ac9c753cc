package api

import (
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/txbus/txbus/client"
	"github.com/txbus/txbus/embedded"
	"github.com/txbus/txbus/test/internal/harness"
)

// converse sends each request, and checks that its reply starts as the next string does.
func converse(t *testing.T, conn *nats.Conn, subject string, turns ...string) {
	t.Helper()
	for i := 0; i < len(turns); i += 2 {
		reply, err := conn.Request(subject, []byte(turns[i]), harness.Patience)
		must(t, err)
		if want, prefix := strings.CutSuffix(turns[i+1], "..."); string(reply.Data) != want && (!prefix || !strings.HasPrefix(string(reply.Data), want)) {
			t.Errorf("%q: got %q, want %q", turns[i], reply.Data, turns[i+1])
		}
	}
}

func TestPlainTextAtABranch(t *testing.T) {
	eachPolicy(t, func(t *testing.T, o *harness.Observer) {
		say := func(turns ...string) {
			t.Helper()
			converse(t, o.Conn, "branch.A.ops", turns...)
		}
		// It never waits, and cannot name a coordinator's transaction.
		tx := begin(t, o.Client, client.Deposit("A.x", 10))
		say("t GET x", "ABORTED busy...", tx.ID()+" ABORT", "ERROR transaction: bad name...", "tx1 ABORT", "ABORTED")
		must(t, tx.Commit(t.Context()))
		say("t GET x", "ABORTED busy...", "t PREPARE", "ABORTED busy...", "t ABORT", "ABORTED", "t GET x", "OK 10")

		// Until it prepares, any coordinator's transaction displaces it.
		must(t, o.Client.Transfer(t.Context(), "A.x", "B.y", 1))
		say("t DEPOSIT x 1", "ABORTED wounded by tx...", "t ABORT", "ABORTED")

		say("t DEPOSIT x 1", "OK", "t SET note two words", "OK", "t PREPARE 2", "YES", "t PREPARE", "YES", "t GET x", "ERROR t has prepared...")
		read := make(chan struct{})
		go func() {
			defer close(read)
			hasBalance(t, o.Client, "A.x", 10)
		}()
		o.AwaitWaiters(t, nodes, 1)
		say("t COMMIT", "OK", "t COMMIT", "OK", "t ABORT", "ERROR t has committed")
		<-read

		say("t GET note", "OK two words", "t COMMIT 2", "ABORTED invalid request: the branch has seen 1...", "t ABORT", "ABORTED")
		say("u DEPOSIT x 1", "OK", "u DEPOSIT x 1,5", "ABORTED invalid request: bad amount...", "u COMMIT", "ABORTED...", "u ABORT", "ABORTED")
		say("u BALANCE none", "ABORTED not found: A.none", "u ABORT", "ABORTED", "v COMMIT", "ERROR there is no...", "v PREPARE", "NO")
		hasBalance(t, o.Client, "A.x", 10)
	})
}

func TestPreparedPlainTextOutlivesARestart(t *testing.T) {
	t.Parallel()
	const dropped = "ABORTED unavailable: branch A: it has restarted..."
	cfg := embedded.Config{DataDir: t.TempDir(), Branches: []string{"A"}}
	for _, turns := range [][]string{
		{"yes DEPOSIT x 5", "OK", "yes PREPARE", "YES", "open DEPOSIT y 1", "OK", "old SET t 1", "OK", "old COMMIT", "OK", "old SET t 2", "OK"},
		{"other GET x", "ABORTED busy...", "open DEPOSIT z 1", dropped, "open COMMIT", dropped, "old COMMIT", dropped, "yes COMMIT", "OK"},
		{"yes COMMIT", "OK", "r GET x", "OK 5", "r GET t", "OK 1"},
	} {
		cluster, err := embedded.Start(t.Context(), cfg)
		must(t, err)
		converse(t, cluster.Conn(), "branch.A.ops", turns...)
		cluster.Close()
	}
}

func TestPlainTextAtACoordinator(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{})
	_, err := run(t, o.Client, client.Set("A.t", []byte("x\nCOMMIT OK\x1b[2J")), client.Set("A.big", make([]byte, 60_000)))
	must(t, err)
	converse(t, o.Conn, "coord.any.run",
		"begin\r\nDEPOSIT A.x 1\r\n# remark\r\nGET A.t\r\nABORT\r\n", "OK\nOK\n"+`A.t = "x\nCOMMIT OK\x1b[2J"`+"\nABORTED",
		"BEGIN\nDEPOSIT B.y 1\nBALANCE A.x\nCOMMIT", "OK\nOK\nNOT FOUND, ABORTED",
		"BEGIN\nDEPOSIT A.t 1\nCOMMIT", "OK\nABORTED wrong kind of key: A.t...",
		"BEGIN\nDEPOSIT A.x 1", "OK\nOK\nABORTED",
		"BEGIN\n"+strings.Repeat("GET A.big\n", 10)+"COMMIT", "ERROR the replies are larger than the NATS server's max_payload\nCOMMIT OK",
		"DEPOSIT A.x 1\nCOMMIT", "ERROR line 1...",
		"BEGIN\nDEPOSIT A.x 1\nCOMMIT\nBEGIN", "ERROR line 4...",
		`[{}]`, `ERROR line 1: unknown command "[{}]" (a request in JSON is one object...`,
		"", "ERROR send the lines...",
		"BEGIN\nSCAN B.\nCOMMIT", "OK\nOK\nCOMMIT OK")
	converse(t, o.Conn, "branch.A.ops", "r GET t", `OK "x\nCOMMIT OK\x1b[2J"`, "r ABORT", "ABORTED")
}

func TestMalformedInputIsAnsweredAndCounted(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{})
	converse(t, o.Conn, "branch.A.ops", "\x93\x02\xa1c\xdd\x7f\xff\xff\xff", "ERROR malformed frame...", "hello", "ERROR a request is...",
		"\x93\x02\xa1c\x91\x81\x00\x0b", "ERROR a branch takes no EXECUTE...")
	converse(t, o.Conn, "coord.any.session", "BEGIN", "ERROR this subject takes frames...", "\x93\x02\xa1c\x91\x81\x00\x12", "ERROR a coordinator takes no WOUND...")
	var count uint64
	for _, r := range o.Reports(t, nodes) {
		count += r.Malformed
	}
	if count != 5 {
		t.Errorf("%d are counted", count)
	}
}

func TestRepliesCannotBeAimedAtNodes(t *testing.T) {
	t.Parallel()
	o := start(t, embedded.Config{})
	aimed, err := o.Conn.SubscribeSync("branch.B.ops")
	must(t, err)
	for subject, text := range map[string]string{"branch.A.ops": "t ABORT", "coord.any.run": "BEGIN\nCOMMIT"} {
		must(t, o.Conn.PublishRequest(subject, "branch.B.ops", []byte(text)))
		converse(t, o.Conn, subject, text, "...")
	}
	if n, _, _ := aimed.Pending(); n != 0 {
		t.Errorf("%d answers reached branch B", n)
	}
}
