package harness

import (
	"bytes"
	"context"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Patience bounds every wait. It is no speed target: it only turns a hang into a failure.
const Patience = 60 * time.Second

// Eventually waits for a condition.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	within(t, Patience, what, holds)
}

func within(t testing.TB, patience time.Duration, what string, holds func() bool) {
	t.Helper()
	for deadline, pause := time.Now().Add(patience), time.Millisecond; !holds(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
		time.Sleep(pause)
	}
}

// Output is what a process has written so far.
type Output struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (o *Output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.Write(p)
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.String()
}

// Lines returns the complete lines.
func (o *Output) Lines() []string {
	lines := strings.Split(o.String(), "\n")
	return lines[:len(lines)-1]
}

// Await waits until the output has text in it.
func (o *Output) Await(t testing.TB, text string) {
	t.Helper()
	Eventually(t, "output with "+text, func() bool { return strings.Contains(o.String(), text) })
}

// Process is a running program.
type Process struct {
	Stdout, Stderr Output
	Cmd            *exec.Cmd

	t     testing.TB
	stdin io.WriteCloser
	done  chan struct{}
	read  int // lines of stdout that Next has returned
}

// Defaults is the settings that leave a program's storage as a user finds it.
var Defaults = []string{"TXBUS_MEMORY=", "TXBUS_NATS_SYNC="}

var asksForDisk = regexp.MustCompile(`^(--durable|--data|TXBUS_DURABLE|TXBUS_DATA)(=|$)`)

// Command prepares a program. Leading arguments of the form NAME=value go into its environment, which is otherwise
// free of the developer's own NATS and txbus settings. It runs in an empty directory.
//
// A test asks for the storage that it needs: nodes are in memory without --durable or --data, and take NATS to sync.
// The arguments in Defaults undo both.
func Command(t testing.TB, program string, args ...string) *Process {
	t.Helper()
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "NATS_") || strings.HasPrefix(v, "TXBUS_") })
	env = append(env, "GORACE=atexit_sleep_ms=0", "XDG_CONFIG_HOME="+t.TempDir(), "TXBUS_HISTORY="+os.DevNull, "TXBUS_HTTP=off")
	env = append(env, "TXBUS_NATS_SYNC=always")
	if !slices.ContainsFunc(args, asksForDisk.MatchString) {
		env = append(env, "TXBUS_MEMORY=true")
	}
	for len(args) > 0 && strings.Contains(args[0], "=") && args[0][0] >= 'A' && args[0][0] <= 'Z' {
		env, args = append(env, args[0]), args[1:]
	}
	if !strings.Contains(program, "/") {
		program = Binary(t, program)
	}
	p := &Process{t: t, done: make(chan struct{}), Cmd: exec.CommandContext(context.Background(), program, args...)}
	p.Cmd.Dir, p.Cmd.Env, p.Cmd.Stdout, p.Cmd.Stderr = t.TempDir(), env, &p.Stdout, &p.Stderr
	return p
}

var crashReport = regexp.MustCompile(`DATA RACE|panic:|fatal error:|http: panic serving`)

// ShowsCrash reports whether a program's output tells of a data race, a panic or a fatal error of Go's runtime.
func ShowsCrash(output string) bool { return crashReport.MatchString(output) }

// crashed judges a process that has ended. If the test has taken stderr for itself, it goes by the exit status that Go gives
// a panic, which is also that of a bad command line.
func (p *Process) crashed() bool {
	const panicStatus = 2
	if p.Cmd.Stderr != &p.Stderr {
		return p.Cmd.ProcessState.ExitCode() == panicStatus
	}
	return ShowsCrash(p.Stderr.String())
}

// Start runs a prepared program. Unless it has a stdin, it gets a pipe for Send. If it crashes, the test fails as it ends,
// even if it has expected the program to die, or has started another in its place.
func (p *Process) Start() *Process {
	p.t.Helper()
	var err error
	if p.Cmd.Stdin == nil {
		p.stdin, err = p.Cmd.StdinPipe()
	}
	if err == nil {
		err = p.Cmd.Start()
	}
	if err != nil {
		p.t.Fatal(err)
	}
	go func() {
		_ = p.Cmd.Wait() // the status is in ProcessState
		close(p.done)
	}()
	p.t.Cleanup(func() {
		p.Kill()
		stderr := p.Stderr.String()
		if p.crashed() {
			p.t.Errorf("%v has crashed, and ends with %v:\n%s", p.Cmd.Args, p.Cmd.ProcessState, stderr)
		} else if p.t.Failed() && stderr != "" && !strings.HasSuffix(p.Cmd.Path, "nats-server") {
			p.t.Logf("%v wrote: %s", p.Cmd.Args, stderr[max(len(stderr)-1000, 0):])
		}
	})
	return p
}

// Start runs a program.
func Start(t testing.TB, program string, args ...string) *Process {
	t.Helper()
	return Command(t, program, args...).Start()
}

// Feed runs a program with input already waiting on its stdin, which then ends.
func Feed(t testing.TB, input, program string, args ...string) *Process {
	t.Helper()
	p := Command(t, program, args...)
	f, err := os.Open(File(t, "stdin", input))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = f.Close() }()
	p.Cmd.Stdin = f
	return p.Start()
}

// File writes a temporary file, and returns its path.
func File(t testing.TB, name, content string) string {
	t.Helper()
	path := t.TempDir() + "/" + name
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Send writes lines to stdin, in one write.
func (p *Process) Send(lines ...string) {
	p.t.Helper()
	if _, err := io.WriteString(p.stdin, strings.Join(lines, "\n")+"\n"); err != nil {
		p.t.Fatalf("writing to %v: %v", p.Cmd.Args, err)
	}
}

// CloseStdin ends the input.
func (p *Process) CloseStdin() { _ = p.stdin.Close() }

// Next returns the next line of stdout.
func (p *Process) Next() string {
	p.t.Helper()
	Eventually(p.t, "a line from "+p.Cmd.Path, func() bool { return p.Exited() || len(p.Stdout.Lines()) > p.read })
	if len(p.Stdout.Lines()) <= p.read {
		p.t.Fatalf("%v has exited with nothing more to say", p.Cmd.Args)
	}
	p.read++
	return p.Stdout.Lines()[p.read-1]
}

// Expect checks the next lines of stdout.
func (p *Process) Expect(lines ...string) {
	p.t.Helper()
	for _, want := range lines {
		if got := p.Next(); got != want {
			p.t.Fatalf("got %q, want %q", got, want)
		}
	}
}

// Ask sends a line and checks its reply.
func (p *Process) Ask(line, reply string) {
	p.t.Helper()
	p.Send(line)
	p.Expect(reply)
}

// Signal sends a signal, unless the process has exited.
func (p *Process) Signal(s syscall.Signal) { _ = p.Cmd.Process.Signal(s) }

// Pause sends SIGSTOP, and returns when the process has stopped. Until then some of its threads run on.
func (p *Process) Pause() {
	p.t.Helper()
	p.Signal(syscall.SIGSTOP)
	Eventually(p.t, p.Cmd.Path+" to stop", func() bool {
		var status syscall.WaitStatus
		pid, _ := syscall.Wait4(p.Cmd.Process.Pid, &status, syscall.WUNTRACED|syscall.WNOHANG, nil)
		return pid > 0 && status.Stopped()
	})
}

// Kill sends SIGKILL, and returns when the process is gone.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Wait returns the exit status.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(Patience):
		p.t.Fatalf("%v does not exit", p.Cmd.Args)
	}
	return p.Cmd.ProcessState.ExitCode()
}

// Succeeds checks that the process exits with status 0, and returns its stdout.
func (p *Process) Succeeds() string {
	p.t.Helper()
	if status := p.Wait(); status != 0 {
		p.t.Fatalf("%v: status %d: %s", p.Cmd.Args, status, p.Stderr.String())
	}
	return p.Stdout.String()
}

// Refuses checks that the process fails with one line on stderr, which has all of these words.
func (p *Process) Refuses(words ...string) {
	p.t.Helper()
	status, lines := p.Wait(), p.Stderr.Lines()
	if status <= 0 || len(lines) != 1 || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(lines[0], w) }) {
		p.t.Errorf("%v: status %d and stderr %q, want a failure and one line with %q", p.Cmd.Args[1:], status, lines[:min(len(lines), 5)], words)
	}
}

// Stop sends SIGTERM, and checks that the process ends well.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	p.Succeeds()
}

// Fails checks that the process fails, and that its last line on stderr has all of these words.
func (p *Process) Fails(words ...string) {
	p.t.Helper()
	status, lines := p.Wait(), p.Stderr.Lines()
	if status <= 0 || len(lines) == 0 || slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(lines[len(lines)-1], w) }) {
		p.t.Errorf("%v: status %d and stderr %q, want a failure that ends with %q", p.Cmd.Args[1:], status, lines, words)
	}
}

// Resume ends a Pause.
func (p *Process) Resume() { p.Signal(syscall.SIGCONT) }
