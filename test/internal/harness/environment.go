package harness

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
)

// Environment runs the commands of txbus against one NATS server or cluster, with the variables that lead them there.
type Environment struct {
	*NATS
	// Program is the txbus to run.
	Program string

	t         testing.TB
	variables []string
}

// At returns an Environment for a NATS. Env is further variables, of the form NAME=value.
func At(t testing.TB, n *NATS, env ...string) *Environment {
	return &Environment{NATS: n, Program: "txbus", t: t, variables: append([]string{"NATS_URL=" + n.URL()}, env...)}
}

// With returns the same Environment with more variables.
func (e *Environment) With(env ...string) *Environment {
	other := *e
	other.variables = slices.Concat(e.variables, env)
	return &other
}

// Run starts a command of txbus.
func (e *Environment) Run(args ...string) *Process {
	e.t.Helper()
	return Start(e.t, e.Program, slices.Concat(e.variables, args)...)
}

// Serve starts `txbus serve`, and returns when it is ready.
func (e *Environment) Serve(args ...string) *Process {
	e.t.Helper()
	p := e.Run(append([]string{"serve"}, args...)...)
	Eventually(e.t, "txbus to be ready", func() bool { return p.Exited() || strings.Contains(p.Stderr.String(), "msg=ready") })
	if p.Exited() {
		e.t.Fatalf("%v: %s", p.Cmd.Args[1:], p.Stderr.String())
	}
	return p
}

// Try runs a transaction, from BEGIN to COMMIT, with "; " between its lines. It returns the replies in the same
// form, and then the lines of stderr.
func (e *Environment) Try(lines string) string {
	e.t.Helper()
	p := Feed(e.t, strings.ReplaceAll(lines, "; ", "\n")+"\n", e.Program, append(slices.Clone(e.variables), "shell")...)
	p.Wait()
	return strings.Join(slices.Concat(p.Stdout.Lines(), p.Stderr.Lines()), "; ")
}

// Commits checks that a transaction of these lines commits.
func (e *Environment) Commits(lines string) {
	e.t.Helper()
	if got := e.Try("BEGIN; " + lines + "; COMMIT"); !strings.HasSuffix(got, "COMMIT OK") {
		e.t.Fatalf("%.80s: %s", lines, got)
	}
}

// Shows checks the first answer that a read gets, once its branch serves.
func (e *Environment) Shows(read, want string) {
	e.t.Helper()
	var got string
	Eventually(e.t, "an answer to "+read, func() bool {
		got = e.Try("BEGIN; " + read + "; COMMIT")
		return strings.Contains(got, "COMMIT OK") || strings.Contains(got, "NOT FOUND")
	})
	if !strings.HasPrefix(got, "OK; "+want+";") {
		e.t.Errorf("%s: got %.200q, want %.200q", read, got, want)
	}
}

// AwaitStatus waits until `txbus status` has this verdict and shows all these words, and returns what it printed.
func (e *Environment) AwaitStatus(healthy bool, words ...string) (out string) {
	e.t.Helper()
	defer func() {
		if e.t.Failed() {
			e.t.Log(out)
		}
	}()
	Eventually(e.t, "a status with "+strings.Join(words, " and "), func() bool {
		p := e.Run("status")
		succeeded := p.Wait() == 0
		out = p.Stdout.String()
		return succeeded == healthy && !slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(out, w) })
	})
	return out
}

// Manage calls f with JetStream, until it succeeds. NATS must need no credentials.
func (e *Environment) Manage(f func(context.Context, jetstream.JetStream) error) {
	e.t.Helper()
	conn := Connect(e.t, e.URL())
	defer conn.Close()
	js, err := jetstream.New(conn)
	if err != nil {
		e.t.Fatal(err)
	}
	Insist(e.t, "a call to JetStream", func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, Patience/30)
		defer cancel()
		return f(ctx, js)
	})
}

// Stream calls f with a stream, until it succeeds.
func (e *Environment) Stream(name string, f func(context.Context, jetstream.Stream) error) {
	e.t.Helper()
	e.Manage(func(ctx context.Context, js jetstream.JetStream) error {
		stream, err := js.Stream(ctx, name)
		if err != nil {
			return err
		}
		return f(ctx, stream)
	})
}

// Info returns a stream's settings and state.
func (e *Environment) Info(name string) (info *jetstream.StreamInfo) {
	e.t.Helper()
	e.Stream(name, func(_ context.Context, stream jetstream.Stream) error {
		info = stream.CachedInfo()
		return nil
	})
	return info
}

// Put creates a stream, or changes it.
func (e *Environment) Put(cfg jetstream.StreamConfig) {
	e.t.Helper()
	e.Manage(func(ctx context.Context, js jetstream.JetStream) error {
		_, err := js.CreateOrUpdateStream(ctx, cfg)
		return err
	})
}

// Delete removes streams.
func (e *Environment) Delete(names ...string) {
	e.t.Helper()
	for _, name := range names {
		e.Manage(func(ctx context.Context, js jetstream.JetStream) error { return js.DeleteStream(ctx, name) })
	}
}
