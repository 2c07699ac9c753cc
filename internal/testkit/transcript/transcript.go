// Package transcript runs scripted tests. A script opens with its story in # comments. Each line that starts
// with "> " is a command, and the lines up to the next command, comment or blank line are what it must print.
//
// After a deliberate change, `go test -update` rewrites the expected lines. Read the diff before committing it.
//
// Only tests may import it, and it imports nothing of this module.
package transcript

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

var update = flag.Bool("update", false, "rewrite the expected output of scripts, and add to the records of promises")

// Updating reports whether the test runs with -update.
func Updating() bool { return *update }

// Run plays each script in testdata as a subtest. Start returns the function that runs one script's commands.
func Run(t *testing.T, start func(t *testing.T) func(command string) (output []string)) {
	t.Helper()
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no scripts in testdata: %v", err)
	}
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txt"), func(t *testing.T) { play(t, path, start(t)) })
	}
}

func play(t *testing.T, path string, run func(string) []string) {
	t.Helper()
	script, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	want := strings.Split(strings.TrimSuffix(string(script), "\n"), "\n")
	var got []string
	for _, line := range want {
		if command, ok := strings.CutPrefix(line, "> "); ok {
			got = append(append(got, line), run(command)...)
		} else if line == "" || line[0] == '#' {
			got = append(got, line)
		}
	}
	if *update {
		if err := os.WriteFile(path, []byte(strings.Join(got, "\n")+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	} else if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", path, diff)
	}
}
