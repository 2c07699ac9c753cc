package e2e

import (
	"io"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"

	"github.com/txbus/txbus/test/internal/harness"
)

// stoppedBranch returns a cluster whose branch B has 70 in an account, and has just been stopped.
func stoppedBranch(t *testing.T) *harness.Environment {
	t.Helper()
	s := harness.At(t, harness.StartNATS(t, 1, true, ""))
	s.Serve("A", "--durable")
	b := serveB(s)
	s.AwaitStatus(true)
	s.Commits("DEPOSIT B.y 70")
	b.Stop()
	return s
}

func serveB(s *harness.Environment) *harness.Process {
	return s.Serve("B", "--durable", "--branch-only")
}

// askedToForget runs `txbus forget B` on a terminal up to its question, and returns a function that types.
func askedToForget(t *testing.T, s *harness.Environment) (p *harness.Process, answer func(string)) {
	t.Helper()
	keys, tty, err := pty.Open()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { keys.Close() })
	defer tty.Close()
	p = harness.Command(t, "txbus", "forget", "B", "--nats", s.URL())
	p.Cmd.Stdin = tty
	p.Start().Stderr.Await(t, "Type the branch's name")
	return p, func(text string) { must(io.WriteString(keys, text)) }
}

func TestForgetNeedsYesWithoutATerminal(t *testing.T) {
	t.Parallel()
	s := stoppedBranch(t)
	log := s.Info("TXBUS~B").State
	plain, piped := s.With("TXBUS_YES=true").Run("forget", "B"), harness.Feed(t, "B\n", "txbus", "forget", "B", "--json", "--nats", s.URL())
	plain.Refuses("nothing has changed", "--yes")
	matchesAll(t, plain.Stdout.String(), "cannot be undone", "all the money in its accounts", "0 transactions in doubt:", "start it again instead",
		`TXBUS~B has \d+ entries in \S+B, and was last written at `+log.LastTime.UTC().Format(time.RFC3339)+`, \S+s ago`)
	piped.Refuses("nothing has changed", "--yes")
	type result struct {
		Forgotten, Durable bool
		Log                struct{ Entries, Bytes uint64 }
	}
	if got := decode[result](t, piped.Stdout.String()); got.Forgotten || !got.Durable || got.Log.Entries != log.Msgs || got.Log.Bytes != log.Bytes {
		t.Errorf("it says %+v of a log with %+v", got, log)
	}
	b := serveB(s)
	s.Shows("BALANCE B.y", "B.y = 70")
	b.Stop()

	entries := s.Info("TXBUS~B").State.Msgs
	if got := decode[result](t, s.Run("forget", "B", "--yes", "--json").Succeeds()); !got.Forgotten {
		t.Errorf("with --yes: %+v", got)
	}
	s.AwaitStatus(true)
	if left := s.Info("TXBUS~B").State.Msgs; left != entries {
		t.Errorf("%d of the log's %d entries are left", left, entries)
	}
	again := s.Run("forget", "B")
	again.Refuses("nothing has changed")
	matchesAll(t, again.Stdout.String(), "forgotten already")
	s.Delete("TXBUS~B")
	matchesAll(t, s.Run("forget", "B", "--yes").Succeeds(), "^forgot branch B", `TXBUS~B cannot be read \(this JetStream has no such stream\)`)
}

func TestForgetAsksForTheName(t *testing.T) {
	t.Parallel()
	s := stoppedBranch(t)
	const endOfInput = "\x04"
	for _, wrong := range []string{"\n", "yes\n", "A\n", endOfInput} {
		p, answer := askedToForget(t, s)
		answer(wrong)
		p.Fails("was not forgotten")
	}
	p, _ := askedToForget(t, s)
	p.Signal(syscall.SIGINT)
	p.Fails("was not forgotten")

	// The branch comes back while two people think, and stops again before the second answers.
	first, answerFirst := askedToForget(t, s)
	second, answerSecond := askedToForget(t, s)
	b := serveB(s)
	s.Shows("BALANCE B.y", "B.y = 70")
	answerFirst("B\n")
	first.Fails("has not gone")
	b.Stop()
	answerSecond("B\n")
	second.Fails("has changed since the question")
	s.AwaitStatus(false, "branch B has no owner")

	p, answer := askedToForget(t, s)
	answer(" b\n")
	if out := p.Succeeds(); out != "forgot branch B\n" || !strings.Contains(p.Stderr.String(), "all the money") {
		t.Errorf("it asks %q, and prints %q", p.Stderr.String(), out)
	}
	s.AwaitStatus(true)
	s.Run("serve", "B", "--durable").Fails("forg")
}

func TestUpSaysHowToGoOnWithoutAForgottenBranch(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	both, _ := harness.Up(t, "--data", dir, "--branches", "A,B")
	both.Stop()
	one, url := harness.Up(t, "--data", dir, "--branches", "A")
	harness.Start(t, "txbus", "forget", "B", "--yes", "--nats", url).Succeeds()
	one.Stop()
	harness.Start(t, "txbus", "up", "--listen", "127.0.0.1:0", "--http", "off", "--data", dir, "--branches", "A,B").Refuses("txbus forget", "leave it out of --branches")
}
