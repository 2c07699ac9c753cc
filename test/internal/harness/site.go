package harness

import (
	"context"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
)

// Site is a place to run txbus from: one NATS server or cluster, and the settings to reach it with.
type Site struct {
	*NATS
	// Program is the txbus to run.
	Program string

	t   testing.TB
	env []string
}

// At returns a Site. Env is settings of the form NAME=value.
func At(t testing.TB, n *NATS, env ...string) *Site {
	return &Site{NATS: n, Program: "txbus", t: t, env: append([]string{"NATS_URL=" + n.URL()}, env...)}
}

// With returns the same Site with more settings.
func (s *Site) With(env ...string) *Site {
	other := *s
	other.env = slices.Concat(s.env, env)
	return &other
}

// Run starts a command of txbus.
func (s *Site) Run(args ...string) *Process {
	s.t.Helper()
	return Start(s.t, s.Program, slices.Concat(s.env, args)...)
}

// Serve starts `txbus serve`, and returns when it is ready.
func (s *Site) Serve(args ...string) *Process {
	s.t.Helper()
	p := s.Run(append([]string{"serve"}, args...)...)
	Eventually(s.t, "txbus to be ready", func() bool { return p.Exited() || strings.Contains(p.Stderr.String(), "msg=ready") })
	if p.Exited() {
		s.t.Fatalf("%v: %s", p.Cmd.Args[1:], p.Stderr.String())
	}
	return p
}

// Try runs a transaction of lines that are apart by "; ", from BEGIN to COMMIT. It returns the replies in the same
// form, and then any remarks.
func (s *Site) Try(lines string) string {
	s.t.Helper()
	p := Feed(s.t, strings.ReplaceAll(lines, "; ", "\n")+"\n", s.Program, append(slices.Clone(s.env), "shell")...)
	p.Wait()
	return strings.Join(slices.Concat(p.Stdout.Lines(), p.Stderr.Lines()), "; ")
}

// Commits checks that a transaction of these lines commits.
func (s *Site) Commits(lines string) {
	s.t.Helper()
	if got := s.Try("BEGIN; " + lines + "; COMMIT"); !strings.HasSuffix(got, "COMMIT OK") {
		s.t.Fatalf("%.80s: %s", lines, got)
	}
}

// Shows checks the first answer that a read gets, once its branch serves.
func (s *Site) Shows(read, want string) {
	s.t.Helper()
	var got string
	Eventually(s.t, "an answer to "+read, func() bool {
		got = s.Try("BEGIN; " + read + "; COMMIT")
		return strings.Contains(got, "COMMIT OK") || strings.Contains(got, "NOT FOUND")
	})
	if !strings.HasPrefix(got, "OK; "+want+";") {
		s.t.Errorf("%s: got %.200q, want %.200q", read, got, want)
	}
}

// AwaitStatus waits until `txbus status` has this verdict and shows all these words, and returns what it printed.
func (s *Site) AwaitStatus(healthy bool, words ...string) (out string) {
	s.t.Helper()
	defer func() {
		if s.t.Failed() {
			s.t.Log(out)
		}
	}()
	Eventually(s.t, "a status with "+strings.Join(words, " and "), func() bool {
		p := s.Run("status")
		succeeded := p.Wait() == 0
		out = p.Stdout.String()
		return succeeded == healthy && !slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(out, w) })
	})
	return out
}

// Manage calls f with the site's JetStream, until it succeeds. The site must need no credentials.
func (s *Site) Manage(f func(context.Context, jetstream.JetStream) error) {
	s.t.Helper()
	conn := Connect(s.t, s.URL())
	defer conn.Close()
	js, err := jetstream.New(conn)
	if err != nil {
		s.t.Fatal(err)
	}
	Insist(s.t, "a call to JetStream", func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, Patience/30)
		defer cancel()
		return f(ctx, js)
	})
}

// Stream calls f with a stream, until it succeeds.
func (s *Site) Stream(name string, f func(context.Context, jetstream.Stream) error) {
	s.t.Helper()
	s.Manage(func(ctx context.Context, js jetstream.JetStream) error {
		stream, err := js.Stream(ctx, name)
		if err != nil {
			return err
		}
		return f(ctx, stream)
	})
}

// Info returns a stream's settings and state.
func (s *Site) Info(name string) (info *jetstream.StreamInfo) {
	s.t.Helper()
	s.Stream(name, func(_ context.Context, stream jetstream.Stream) error {
		info = stream.CachedInfo()
		return nil
	})
	return info
}

// Put creates a stream, or changes it.
func (s *Site) Put(cfg jetstream.StreamConfig) {
	s.t.Helper()
	s.Manage(func(ctx context.Context, js jetstream.JetStream) error {
		_, err := js.CreateOrUpdateStream(ctx, cfg)
		return err
	})
}

// Delete removes streams.
func (s *Site) Delete(names ...string) {
	s.t.Helper()
	for _, name := range names {
		s.Manage(func(ctx context.Context, js jetstream.JetStream) error { return js.DeleteStream(ctx, name) })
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
