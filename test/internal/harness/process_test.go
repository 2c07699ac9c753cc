package harness

import (
	"fmt"
	"io"
	"testing"

	"github.com/txbus/txbus/internal/invariant"
)

// The linker ignores an -X whose variable does not exist, so only a running program can show that the flag works.
func TestAChildIsStrictIfItsTestIs(t *testing.T) {
	defer invariant.SetStrict(false)
	for _, strict := range []bool{false, true} {
		invariant.SetStrict(strict)
		for _, program := range []string{"crasher", "crasher" + NoRace} {
			if got, want := Start(t, program, "success").Succeeds(), fmt.Sprintln("strict:", strict); got != want {
				t.Errorf("%s says %q, want %q", program, got, want)
			}
		}
	}
}

// recorder is a test that keeps its errors, and does not fail for them.
type recorder struct {
	testing.TB
	errors []string
}

func (r *recorder) Errorf(format string, args ...any) {
	r.errors = append(r.errors, fmt.Sprintf(format, args...))
}

func TestAChildThatCrashesFailsItsTest(t *testing.T) {
	for _, c := range []struct {
		end             string
		unread, crashes bool // unread: the test takes stderr for itself
	}{
		{end: "success"},
		{end: "refusal"},
		{end: "refusal", unread: true},
		{end: "invariant", crashes: true},
		{end: "invariant", unread: true, crashes: true},
		{end: "fatal", crashes: true},
		{end: "handler", crashes: true},
	} {
		var r recorder
		t.Run(fmt.Sprint(c.end, " unread ", c.unread), func(t *testing.T) {
			r.TB = t
			p := Command(&r, "crasher", c.end)
			if c.unread {
				p.Cmd.Stderr = io.Discard
			}
			p.Start().Wait() // as a test does that expects a death, and accepts any status
		})
		if r.TB != nil && (len(r.errors) > 0) != c.crashes {
			t.Errorf("%+v gives its test the errors %q", c, r.errors)
		}
	}
}
