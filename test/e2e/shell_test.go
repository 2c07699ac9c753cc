package e2e

import (
	"io"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"

	"github.com/txbus/txbus/test/internal/harness"
)

func TestShellRunsAFile(t *testing.T) {
	t.Parallel()
	says(t, harness.Start(t, "txbus", "TXBUS_DEADLOCK=", "shell", "--embedded", harness.Root()+"/examples/transfer.txt"),
		"OK; OK; COMMIT OK; OK; OK; OK; A.alice = 70; B.bob = 30; COMMIT OK")

	for _, step := range []string{"--step=false", "--step=true"} {
		run := func(lines string) *harness.Process {
			return harness.Start(t, "txbus", "shell", "--embedded", step, harness.File(t, "script.txt", unfold(lines)))
		}
		run("BEGIN; DEPOSIT A.x 1; WITHDRAW A.x 2; COMMIT").Refuses("aborted: negative balance: A.x")
		if p := run("BEGIN; BALANCE A.x; DEPOSIT A.x 1; COMMIT"); p.Wait() == 0 || !strings.Contains(p.Stderr.String(), "line 3: ignored") {
			t.Errorf("a transaction that could not reach its COMMIT: status %d, stderr %q", p.Wait(), p.Stderr.String())
		}
		run("SUM A.; COMMIT").Refuses("line 1: ignored")
		run("BEGN; DEPOSIT A.x 1; COMMIT").Refuses("line 1: ignored")
		if p := run("BEGIN; DEPOSIT A.x 1"); p.Succeeds() != "OK\nOK\n" || !strings.Contains(p.Stderr.String(), "ended before COMMIT") {
			t.Errorf("a transaction left open: stderr %q", p.Stderr.String())
		}
		run("BEGIN; BALANCE A.x; ABORT").Succeeds() // it did not ask to commit
	}
}

// terminal is a program on a real pseudo-terminal.
type terminal struct {
	*harness.Process
	t      *testing.T
	keys   *os.File
	screen harness.Output
	seen   int
}

func onTerminal(t *testing.T, program string, args ...string) *terminal {
	t.Helper()
	keys, tty, err := pty.Open()
	if err == nil {
		err = pty.Setsize(keys, &pty.Winsize{Rows: 40, Cols: 200})
	}
	if err != nil {
		t.Fatal(err)
	}
	defer tty.Close()
	term := &terminal{Process: harness.Command(t, program, args...), t: t, keys: keys}
	term.Cmd.Stdin, term.Cmd.Stdout, term.Cmd.Stderr = tty, tty, tty
	term.Cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	t.Cleanup(func() {
		keys.Close()
		if t.Failed() || harness.ShowsCrash(term.screen.String()) {
			t.Errorf("screen: %q", term.screen.String())
		}
	})
	term.Start()
	go func() { _, _ = io.Copy(&term.screen, keys) }()
	return term
}

// press types keys, and waits for the screen to show each pattern in turn.
func (term *terminal) press(keys string, patterns ...string) {
	term.t.Helper()
	if _, err := term.keys.WriteString(keys); err != nil {
		term.t.Fatal(err)
	}
	for _, pattern := range patterns {
		harness.Eventually(term.t, "the screen to show "+pattern, func() bool {
			at := regexp.MustCompile(pattern).FindStringIndex(term.screen.String()[term.seen:])
			if at != nil {
				term.seen += at[1]
			}
			return at != nil
		})
	}
}

func TestShellOnATerminal(t *testing.T) {
	t.Parallel()
	c := up(t)
	history := "TXBUS_HISTORY=" + t.TempDir() + "/history"
	older, holder := c.begin(t), c.begin(t)
	holder.Ask("DEPOSIT B.held 1", "OK")
	term := onTerminal(t, "txbus", c.env[0], history, "shell")
	term.press("", "branches A, B, C, D, E", "txbus> ")
	term.press("help\r", "WITHDRAW A.foo 10")
	term.press("deposit A.x 1\r", "no transaction is open")
	term.press("BALANCE B.held\r", "NOT FOUND\r\n", "txbus> ") // at once, though it is locked
	term.press("SCAN B.\r", "OK\r\n", "txbus> ")
	term.press("GET Z.x\r", "unknown branch Z", "txbus> ")
	term.press("beg\t\r", `txbus tx5@\S+> `, "OK\r\n")
	term.press("de\t", "DELETE +DEPOSIT")
	term.press("p\ta\tx 1.5\r", `bad amount "1.5"`)
	term.press("\x1b[A\x1b[D\x7f\r", "OK\r\n") // up, left, backspace: 15
	term.press("BALANCE A.x\r", "A.x = 15")

	term.press("BALANCE B.held\r", `waiting for tx2@\S+ on B.held`)
	term.press("\x03", "ABORTED\r\n", "txbus> ")

	term.press("BEGIN\r", "OK\r\n")
	term.press("SET C.t mine\r", "OK\r\n")
	older.Ask("SET C.t theirs", "OK")
	term.press("", "ABORTED\r\n", `aborted: wounded by tx1@\S+ on C.t`, "txbus> ")
	older.Ask("DEPOSIT C.n 7", "OK")
	older.Ask("COMMIT", "COMMIT OK")
	term.press("SUM C.\r", "C. = 7\r\n", "txbus> ")
	term.press("\x04")
	term.Succeeds()

	term = onTerminal(t, "txbus", c.env[0], history, "shell")
	term.press("", "txbus> ")
	term.press("\x1b[A", "SUM C.")
	term.press("\x03quit\r")
	term.Succeeds()
}

func TestClientOnATerminal(t *testing.T) {
	t.Parallel()
	c := up(t)
	tap := onTerminal(t, "txbus", c.env[0], "NO_COLOR=", "tap")
	tap.press("", "listening")
	term := onTerminal(t, "client", c.env[0], "c", c.config)
	term.press("GET A.x\nBEGIN\nDEPOSIT A.x -5\nDEPOSIT Z.x 5\nDEPOSIT A.x 5\nCOMMIT\n", `bad amount "-5"`, "unknown branch Z", "OK\r\nCOMMIT OK")
	term.Succeeds()
	if strings.Contains(term.screen.String(), "NOT FOUND") {
		t.Error("the course's client has answered a read outside a transaction")
	}
	tap.press("", "\x1b\\[32mCOMMIT OK")
}
